"""The covariance of one factor of a kernel, on the host: exact, or that of its basis expansion.

The usual kernels have formulas in NumPy, so that a fit compiles nothing. Any other kernel runs its
own JAX code on tiles of one size. That compiles once for each kind of kernel, whatever the data and
the model.

Throughout, `leaves` holds a factor's parameters by kind, with α, ρ and the steepness as logs.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.spatial.distance import cdist
from scipy.special import i0e, i1e

from ..._arrays import Numeric, Params, namespace
from ..._memory import require_memory
from ...inference._compile import Bound
from ...kernels._base import Basis, Factor
from ...kernels._closed_forms import ClosedForm
from ...kernels._formula import SlopeLoading, loading
from ...kernels._parts import Part
from ...kernels._periodic import Periodic

# The side of a tile. A larger one needs fewer calls, but wastes more on a small matrix.
_TILE_POINTS = 128
# The diagonal blocks that one compiled call evaluates, with the same trade-off.
_BLOCKS_PER_CALL = 256

# From a factor's leaves and two sets of prepared points, to the covariance between them.
Covariance: TypeAlias = Callable[[Params, Numeric, Numeric], Numeric]


class FactorCovariance:
    """Evaluates the covariance of one factor.

    This base class serves functions that NumPy can run as they are, and whose only parameter is α.

    Attributes:
        function: the covariance as a pytree, for a caller that traces it.
    """

    def __init__(self, function: Covariance) -> None:
        self.function = function

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Return whatever can be worked out of (n, D) points in advance, a row for each."""
        return x

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the (n, m) covariance between two sets of prepared points."""
        return self.function(leaves, a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        """Return the derivative of `matrix(leaves, a, a)` along `tangent`.

        The tangent is 1 at a single entry, which is not α, and 0 elsewhere.
        """
        raise NotImplementedError

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        """Return the (cells, k, k) covariances within (cells, k, ...) sets of prepared points."""
        return self.function(leaves, cells, cells)


def _distances(a: Numeric, b: Numeric) -> Numeric:
    """Return the (..., n, m) distances between (..., n, D) and (..., m, D) points."""
    xp = namespace(a, b)
    if a.shape[-1] == 1:
        return abs(a - b.mT)
    if xp is np and a.ndim == 2:
        return cdist(a, b)

    a_by_axis = xp.moveaxis(a, -1, 0).copy()
    b_by_axis = xp.moveaxis(b, -1, 0).copy()
    squares = sum(
        (a_values[..., :, None] - b_values[..., None, :]) ** 2
        for a_values, b_values in zip(a_by_axis, b_by_axis, strict=True)
    )
    if xp is np:
        return np.sqrt(squares)
    # The root has no derivative at 0, so JAX is kept from it.
    return jnp.sqrt(jnp.maximum(squares, 1e-300))


def _default_leaves(part: Part) -> Params:
    """Return the factor's own parameters in float64, with α = 1 if it has none."""
    own = {kind: np.asarray(value, np.float64) for kind, value in part.parameters.items()}
    return {"alpha": np.zeros(())} | own


def _level_covariance(
    log_alpha: Numeric, correlation: float, leaves: Params, a: Numeric, b: Numeric
) -> Numeric:
    """Return α² for equal levels and α² · `correlation` otherwise. With no column, α²."""
    log_alpha = leaves.get("alpha", log_alpha)
    xp = namespace(a, log_alpha)
    same_level = (a[..., :, None, :] == b[..., None, :, :]).all(axis=-1)
    return xp.exp(2 * log_alpha) * xp.where(same_level, 1.0, correlation)


def _exact_covariance(factor: Factor, leaves: Params, a: Array, b: Array) -> Array:
    return Part(factor).at(leaves).covariance(a, b)


def _tile(function: Covariance, leaves: Params, a: Array, b: Array) -> Array:
    return function(leaves, a, b)


def _tile_slope(function: Covariance, leaves: Params, tangent: Params, a: Array, b: Array) -> Array:
    _, slope = jax.jvp(lambda leaves: function(leaves, a, b), (leaves,), (tangent,))
    return slope


def _tile_blocks(function: Covariance, leaves: Params, cells: Array) -> Array:
    return jax.vmap(lambda points: function(leaves, points, points))(cells)


def _in_batches(x: np.ndarray, size: int) -> np.ndarray:
    """Return the rows of `x` as (batches, size, ...), with the last repeated to fill its batch."""
    batch_count = math.ceil(len(x) / size)
    index = np.minimum(np.arange(batch_count * size), len(x) - 1)
    return x[index].reshape(-1, size, *x.shape[1:])


class TiledCovariance(FactorCovariance):
    """Any covariance that JAX can trace."""

    def __init__(self, function: Covariance) -> None:
        super().__init__(function)
        self._bound = Bound(function)

    def _assemble(
        self, tile: Callable[..., Array], args: tuple[Params, ...], a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """Return the (n, m) matrix whose tiles are `tile(function, *args, rows, columns)`."""
        program = self._bound.program(tile)
        symmetric = a is b
        b_batches = _in_batches(b, _TILE_POINTS)
        matrix = np.empty((len(a), len(b)))

        for i, a_batch in enumerate(_in_batches(a, _TILE_POINTS)):
            rows = slice(i * _TILE_POINTS, (i + 1) * _TILE_POINTS)
            needed = b_batches[: i + 1] if symmetric else b_batches
            # A whole row of tiles is under way before the first is waited for.
            tiles = [program(*args, a_batch, b_batch) for b_batch in needed]

            for j, padded in enumerate(tiles):
                columns = slice(j * _TILE_POINTS, (j + 1) * _TILE_POINTS)
                block = np.asarray(padded)[: len(a) - rows.start, : len(b) - columns.start]
                matrix[rows, columns] = block
                if symmetric and j < i:
                    matrix[columns, rows] = block.T

        return matrix

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._assemble(_tile, (leaves,), a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        return self._assemble(_tile_slope, (leaves, tangent), a, a)

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        cell_count, size, _ = cells.shape
        # Blocks are padded to the four nodes and the probe of a cubic cell, so one program serves
        # all.
        points_per_block = 5
        padded_index = np.minimum(np.arange(max(points_per_block, size)), size - 1)
        batches = _in_batches(cells[:, padded_index], _BLOCKS_PER_CALL)

        program = self._bound.program(_tile_blocks)
        padded = np.concatenate([program(leaves, batch) for batch in batches])
        return padded[:cell_count, :size, :size]


def _in_units_of_rho(leaves: Params, a: Numeric, b: Numeric) -> tuple[Numeric, Numeric]:
    """Return both sets of points over ρ, measured from the first of `b` to keep their digits."""
    xp = namespace(leaves["rho"])
    inverse_rho = xp.exp(-leaves["rho"]).reshape((1,) * (a.ndim - 1) + (-1,))
    origin = b[..., :1, :]
    return (a - origin) * inverse_rho, (b - origin) * inverse_rho


def _closed_form_covariance(
    factor: Factor, defaults: Params, leaves: Params, a: Numeric, b: Numeric
) -> Numeric:
    """Return α² · correlation(distance / ρ), with the `defaults` where `leaves` has none."""
    leaves = defaults | leaves
    form = Part(factor).closed_form
    assert form is not None

    distances = _distances(*_in_units_of_rho(leaves, a, b))
    xp = namespace(distances)
    correlation, _ = form(distances, xp)
    return xp.exp(2 * leaves["alpha"]) * correlation


class ClosedFormCovariance(FactorCovariance):
    """A stationary kernel with a closed form, in NumPy."""

    def __init__(self, part: Part, form: ClosedForm) -> None:
        self._form = form
        self._defaults = _default_leaves(part)
        super().__init__(Partial(_closed_form_covariance, part.factor, self._defaults))

    def _assemble(
        self, leaves: Params, a: np.ndarray, b: np.ndarray, strip: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return α² times the (n, m) matrix that `strip` gives for points in units of ρ."""
        leaves = self._defaults | leaves
        variance = np.exp(2 * leaves["alpha"])
        symmetric = a is b
        matrix = np.empty((len(a), len(b)))
        a, b = _in_units_of_rho(leaves, a, b)

        # A strip at a time stays in the cache, and half of a symmetric matrix is skipped.
        height = max(16, _TILE_POINTS**2 // len(b))
        for start in range(0, len(a), height):
            rows = slice(start, start + height)
            end = rows.stop if symmetric else None
            np.multiply(strip(a[rows], b[:end]), variance, out=matrix[rows, :end])
            if symmetric:
                matrix[:start, rows] = matrix[rows, :start].T

        return matrix

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        def strip(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            correlation, _ = self._form(_distances(left, right), np)
            return correlation

        return self._assemble(leaves, a, b, strip)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        dimensions = a.shape[1]
        axes = np.flatnonzero(np.broadcast_to(tangent["rho"], dimensions))

        def strip(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            distances = _distances(left, right)
            _, slope_in_log_rho = self._form(distances, np)
            if len(axes) == dimensions:
                return slope_in_log_rho()

            # One axis's ρ acts through that axis's share of the squared distance.
            along_axes = _distances(left[:, axes], right[:, axes])
            return slope_in_log_rho() * (along_axes / (distances + 1e-300)) ** 2

        return self._assemble(leaves, a, a, strip)


def _periodic_covariance(
    removed: Numeric, defaults: Params, leaves: Params, a: Numeric, b: Numeric
) -> Numeric:
    """Return α² (exp(-chord² / 2ρ²) - `removed` · its mean), for points on the unit circle."""
    leaves = defaults | leaves
    xp = namespace(a, leaves["rho"])
    scaled_bessel = i0e if xp is np else jax.scipy.special.i0e

    rate = namespace(leaves["rho"]).exp(-2 * leaves["rho"])
    mean = removed * scaled_bessel(rate)
    variance = xp.exp(2 * leaves["alpha"])
    return variance * (xp.exp(-rate * _distances(a, b) ** 2 / 2) - mean)


class PeriodicCovariance(FactorCovariance):
    """A periodic kernel whose period is fixed, in NumPy."""

    def __init__(self, part: Part, kernel: Periodic) -> None:
        self._kernel = kernel
        self._defaults = _default_leaves(part)
        removed = 0.0 if kernel.constant else 1.0
        super().__init__(Partial(_periodic_covariance, removed, self._defaults))

    def prepare(self, x: np.ndarray) -> np.ndarray:
        period = self._kernel.period
        angle = 2 * np.pi * (x % period / period)
        return np.hstack([np.cos(angle), np.sin(angle)])

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        leaves = self._defaults | leaves
        variance = np.exp(2 * leaves["alpha"])
        rate = np.exp(-2 * leaves["rho"])

        squares = rate * _distances(a, a) ** 2
        slope_of_mean = 0 if self._kernel.constant else 2 * rate * (i0e(rate) - i1e(rate))
        return variance * (squares * np.exp(-squares / 2) - slope_of_mean)


def _slopes_covariance(column: int, leaves: Params, a: Numeric, b: Numeric) -> Numeric:
    """Return the rank-one covariance from one `column` of the root of the slopes' covariance."""
    weights = loading(leaves["sd"], leaves.get("corr"), column)
    return (a @ weights)[..., :, None] * (b @ weights)[..., None, :]


class SlopesCovariance(FactorCovariance):
    """One part of some random slopes, in NumPy."""

    def __init__(self, slopes: SlopeLoading) -> None:
        super().__init__(Partial(_slopes_covariance, slopes.column))
        self._slopes = slopes

    def prepare(self, x: np.ndarray) -> np.ndarray:
        return self._slopes.covariates(x)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        # A complex step has no cancellation, so it can be far below rounding.
        length = 1e-30
        step = length * 1j
        moved = {kind: value + step * tangent[kind] for kind, value in leaves.items()}
        return self.function(moved, a, a).imag / length


def _weight_variances(factor: Factor, bases: Sequence[Basis], leaves: Params) -> Array:
    """Return the diagonal of S, the prior variance of each basis weight."""
    return Part(factor).at(leaves).scales(bases) ** 2


def _from_features(variances: Numeric, a: Numeric, b: Numeric) -> Numeric:
    """Return Φ_a S Φ_bᵀ.

    Either of `a` and `b` may be a vector of indices in place of (n, m) features. It then stands for
    those weights themselves.
    """
    if b.ndim == 2:
        return a @ (b * variances[None]).T

    features = a[:, None] == b[None] if a.ndim == 1 else a[:, b]
    return features * variances[b][None]


def _fixed_basis_covariance(
    factor: Factor, bases: Sequence[Basis], leaves: Params, a: Array, b: Array
) -> Array:
    """Return Φ S Φᵀ from features that were computed in advance."""
    return _from_features(_weight_variances(factor, bases, leaves), a, b)


def _moving_basis_covariance(
    factor: Factor, bases: Sequence[Basis], leaves: Params, a: Array, b: Array
) -> Array:
    """Return Φ S Φᵀ from points, for features that depend on the parameters."""
    part = Part(factor).at(leaves)
    a_features = part.features(bases, a)
    b_features = part.features(bases, b)
    return _fixed_basis_covariance(factor, bases, leaves, a_features, b_features)


def _value_and_slope(
    function: Callable[[Params], Array], leaves: Params, tangent: Params
) -> tuple[Array, Array]:
    return jax.jvp(function, (leaves,), (tangent,))


class BasisCovariance(FactorCovariance):
    """Φ S Φᵀ, for basis functions that no parameter moves."""

    def __init__(self, part: Part, bases: Sequence[Basis]) -> None:
        super().__init__(Partial(_fixed_basis_covariance, part.factor, bases))
        self._part = part
        self._bases = bases
        self._bound = Bound(Partial(_weight_variances, part.factor, bases))
        self.size = math.prod(basis.size for basis in bases)

    def prepare(self, x: np.ndarray) -> np.ndarray:
        # Complex powers and their parts, and copies that are scaled or picked out.
        copies = 6
        require_memory(
            8 * copies * len(x) * self.size,
            f"A fit of {self.size + 1:,} weights at {len(x):,} inputs",
            "Use a smaller m, or give none, so that the data set the detail.",
        )
        return np.ascontiguousarray(self._part.features(self._bases, x))

    def variances(self, leaves: Params) -> np.ndarray:
        """Return the (m,) prior variances of the weights."""
        # With any tangent, so that one compiled program serves `slope` too.
        variances, _ = self._bound(_value_and_slope, leaves, leaves)
        return variances

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _from_features(self.variances(leaves), a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        _, slopes = self._bound(_value_and_slope, leaves, tangent)
        return _from_features(slopes, a, a)

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        return (cells * self.variances(leaves)) @ cells.mT


def factor_covariance(part: Part, bases: Sequence[Basis] | None) -> FactorCovariance:
    """Return a factor's quickest evaluator: of its expansion in `bases`, or exact without them."""
    if bases is not None and part.moves:
        return TiledCovariance(Partial(_moving_basis_covariance, part.factor, bases))
    if bases is not None:
        return BasisCovariance(part, bases)

    if part.closed_form:
        return ClosedFormCovariance(part, part.closed_form)
    if isinstance(part.factor, Periodic):
        return PeriodicCovariance(part, part.factor)
    if isinstance(part.factor, SlopeLoading):
        return SlopesCovariance(part.factor)
    if part.levels:
        log_alpha = np.asarray(part.parameters.get("alpha", 0.0), np.float64)
        correlation = 1 / (1 - part.levels) if part.sums_to_zero else 0.0
        return FactorCovariance(Partial(_level_covariance, log_alpha, correlation))
    return TiledCovariance(Partial(_exact_covariance, part.factor))
