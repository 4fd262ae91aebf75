"""The covariance of one factor of a kernel, on the host: exact, or that of its basis expansion.

Where NumPy cannot do, a kernel's own JAX code runs on tiles of one size. That compiles once for
each kind of kernel, whatever the data and the model.
"""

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
from ...kernels._closed import ClosedForm
from ...kernels._formula import Slopes, loading
from ...kernels._parts import Part
from ...kernels._periodic import Periodic

_TILE = 128
# `blocks` runs on this many cells at once, of this many points or more.
_CELLS = 256
_POINTS = 5

# From a factor's parameters (α, ρ and the steepness as logs) and two sets of prepared points.
Covariance: TypeAlias = Callable[[Params, Numeric, Numeric], Numeric]


class FactorCovariance:
    """Evaluates a factor's covariance `function` at parameters `leaves`.

    This base class serves functions that NumPy can run as they are, and whose only parameter is α.
    """

    def __init__(self, function: Covariance) -> None:
        # A pytree, for a caller that traces.
        self.function = function

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Whatever can be worked out of (n, D) points in advance, a row for each."""
        return x

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The (n, m) covariance between two sets of prepared points."""
        return self.function(leaves, a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        """The derivative of `matrix(leaves, a, a)` along `tangent`: one entry, and not of α."""
        raise NotImplementedError

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        """The (cells, k, k) covariance within each of (cells, k, ...) sets of prepared points."""
        return self.function(leaves, cells, cells)


def _exact(factor: Factor, leaves: Params, a: Array, b: Array) -> Array:
    return Part(factor).at(leaves).covariance(a, b)


def _distances(a: Numeric, b: Numeric) -> Numeric:
    """Between (..., n, D) and (..., m, D) points: (..., n, m)."""
    xp = namespace(a, b)
    if a.shape[-1] == 1:
        return abs(a - b.mT)
    if xp is np and a.ndim == 2:
        return cdist(a, b)
    pairs = zip(xp.moveaxis(a, -1, 0).copy(), xp.moveaxis(b, -1, 0).copy(), strict=True)
    squares = sum((x[..., :, None] - y[..., None, :]) ** 2 for x, y in pairs)
    # The root has no derivative at 0, so JAX is kept from it.
    return np.sqrt(squares) if xp is np else jnp.sqrt(jnp.maximum(squares, 1e-300))


def _in_units_of_rho(leaves: Params, a: Numeric, b: Numeric) -> list[Numeric]:
    """Both sets of points, measured from the first of `b` so that they keep their digits."""
    scale = namespace(leaves["rho"]).exp(-leaves["rho"]).reshape((1,) * (a.ndim - 1) + (-1,))
    return [(x - b[..., :1, :]) * scale for x in (a, b)]


def _closed(factor: Factor, held: Params, leaves: Params, a: Numeric, b: Numeric) -> Numeric:
    """α² · correlation(distance / ρ), with the parameters `held` where `leaves` has none."""
    leaves = held | leaves
    form = Part(factor).closed_form
    assert form is not None
    r = _distances(*_in_units_of_rho(leaves, a, b))
    return namespace(r).exp(2 * leaves["alpha"]) * form(r, namespace(r))[0]


def _variances(factor: Factor, bases: Sequence[Basis], leaves: Params) -> Array:
    return Part(factor).at(leaves).scales(bases) ** 2


def _from_features(variances: Numeric, a: Numeric, b: Numeric) -> Numeric:
    """Φ_a S Φ_bᵀ. A vector of indices in place of features stands for those weights themselves."""
    if b.ndim == 2:
        return a @ (b * variances[None]).T
    return (a[:, None] == b[None] if a.ndim == 1 else a[:, b]) * variances[b][None]


def _stored(factor: Factor, bases: Sequence[Basis], leaves: Params, a: Array, b: Array) -> Array:
    return _from_features(_variances(factor, bases, leaves), a, b)


def _moving(factor: Factor, bases: Sequence[Basis], leaves: Params, a: Array, b: Array) -> Array:
    part = Part(factor).at(leaves)
    return _stored(factor, bases, leaves, part.features(bases, a), part.features(bases, b))


def _levels(log_alpha: Numeric, other: float, leaves: Params, a: Numeric, b: Numeric) -> Numeric:
    """α² for equal levels and `other` times that otherwise. With no column, a constant α²."""
    log_alpha = leaves.get("alpha", log_alpha)
    xp = namespace(a, log_alpha)
    same = (a[..., :, None, :] == b[..., None, :, :]).all(axis=-1)
    return xp.exp(2 * log_alpha) * xp.where(same, 1.0, other)


def _tile(function: Covariance, leaves: Params, a: Array, b: Array) -> Array:
    return function(leaves, a, b)


def _tile_slope(function: Covariance, leaves: Params, tangent: Params, a: Array, b: Array) -> Array:
    return jax.jvp(lambda leaves: function(leaves, a, b), (leaves,), (tangent,))[1]


def _tile_blocks(function: Covariance, leaves: Params, cells: Array) -> Array:
    return jax.vmap(lambda x: function(leaves, x, x))(cells)


def _with_slope(
    function: Callable[[Params], Array], leaves: Params, tangent: Params
) -> tuple[Array, Array]:
    return jax.jvp(function, (leaves,), (tangent,))


def _padded(x: np.ndarray, size: int) -> np.ndarray:
    """Rows in equal runs, with the last row repeated to fill the last run."""
    index = np.minimum(np.arange(-(-len(x) // size) * size), len(x) - 1)
    return x[index].reshape(-1, size, *x.shape[1:])


class TiledCovariance(FactorCovariance):
    """Any covariance that JAX can trace."""

    def __init__(self, function: Covariance) -> None:
        self.function = function
        self._bound = Bound(function)

    def _assemble(
        self, tile: Callable[..., Array], args: tuple[Params, ...], a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(a), len(b)))
        columns = _padded(b, _TILE)
        run = self._bound.program(tile)
        for i, rows in enumerate(_padded(a, _TILE)):
            # A whole row of tiles is under way before the first is waited for.
            results = [run(*args, rows, part) for part in columns[: i + 1 if a is b else None]]
            for j, result in enumerate(results):
                down, across = (slice(k * _TILE, (k + 1) * _TILE) for k in (i, j))
                block = np.asarray(result)[: len(a) - down.start, : len(b) - across.start]
                out[down, across] = block
                if a is b and j < i:
                    out[across, down] = block.T
        return out

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._assemble(_tile, (leaves,), a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        return self._assemble(_tile_slope, (leaves, tangent), a, a)

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        (n, k, _) = cells.shape
        run = self._bound.program(_tile_blocks)
        runs = _padded(cells[:, np.minimum(np.arange(max(_POINTS, k)), k - 1)], _CELLS)
        return np.concatenate([run(leaves, part) for part in runs])[:n, :k, :k]


def _held(part: Part) -> Params:
    given = {kind: np.asarray(value, np.float64) for kind, value in part.parameters.items()}
    return {"alpha": np.zeros(())} | given


class ClosedFormCovariance(FactorCovariance):
    """A stationary kernel with a closed form, in NumPy."""

    def __init__(self, part: Part, form: ClosedForm) -> None:
        self._form = form
        self._held = _held(part)
        self.function = Partial(_closed, part.factor, self._held)

    def _assemble(
        self, leaves: Params, a: np.ndarray, b: np.ndarray, strip: Callable[..., np.ndarray]
    ) -> np.ndarray:
        leaves = self._held | leaves
        out = np.empty((len(a), len(b)))
        same = a is b
        a, b = _in_units_of_rho(leaves, a, b)
        # A strip at a time stays in the cache, and half of a symmetric matrix is skipped.
        step = max(16, _TILE**2 // len(b))
        variance = np.exp(2 * leaves["alpha"])
        for start in range(0, len(a), step):
            rows = slice(start, start + step)
            end = start + step if same else None
            np.multiply(strip(a[rows], b[:end]), variance, out=out[rows, :end])
            if same:
                out[:start, rows] = out[rows, :start].T
        return out

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._assemble(leaves, a, b, lambda a, b: self._form(_distances(a, b), np)[0])

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        axes = np.flatnonzero(np.broadcast_to(tangent["rho"], a.shape[1]))

        def strip(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            r = _distances(a, b)
            slope = self._form(r, np)[1]()
            if len(axes) == a.shape[1]:
                return slope
            return slope * (_distances(a[:, axes], b[:, axes]) / (r + 1e-300)) ** 2

        return self._assemble(leaves, a, a, strip)


def _on_circle(share: Numeric, held: Params, leaves: Params, a: Numeric, b: Numeric) -> Numeric:
    """A squared exponential of the chord between points on a circle, less a `share` of its mean."""
    leaves = held | leaves
    xp = namespace(a, leaves["rho"])
    rate = namespace(leaves["rho"]).exp(-2 * leaves["rho"])
    mean = share * (i0e if xp is np else jax.scipy.special.i0e)(rate)
    return xp.exp(2 * leaves["alpha"]) * (xp.exp(-rate * _distances(a, b) ** 2 / 2) - mean)


class PeriodicCovariance(FactorCovariance):
    """A periodic kernel whose period is fixed, in NumPy."""

    def __init__(self, part: Part, kernel: Periodic) -> None:
        self._held = _held(part)
        self._kernel = kernel
        self.function = Partial(_on_circle, float(not kernel.constant), self._held)

    def prepare(self, x: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * (x % self._kernel.period / self._kernel.period)
        return np.hstack([np.cos(angle), np.sin(angle)])

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        leaves = self._held | leaves
        squares = (rate := np.exp(-2 * leaves["rho"])) * _distances(a, a) ** 2
        mean = 0 if self._kernel.constant else 2 * rate * (i0e(rate) - i1e(rate))
        return np.exp(2 * leaves["alpha"]) * (squares * np.exp(-squares / 2) - mean)


def _of_slopes(column: int, leaves: Params, a: Numeric, b: Numeric) -> Numeric:
    weights = loading(leaves["sd"], leaves.get("corr"), column)
    return (a @ weights)[..., :, None] * (b @ weights)[..., None, :]


class SlopesCovariance(FactorCovariance):
    """One part of some random slopes, in NumPy."""

    def __init__(self, slopes: Slopes) -> None:
        self.function = Partial(_of_slopes, slopes.column)
        self._slopes = slopes

    def prepare(self, x: np.ndarray) -> np.ndarray:
        return self._slopes.covariates(x)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        # A step along the imaginary axis loses no digits.
        moved = {kind: value + 1e-30j * tangent[kind] for kind, value in leaves.items()}
        return 1e30 * self.function(moved, a, a).imag


class BasisCovariance(FactorCovariance):
    """Φ S Φᵀ, for basis functions that no parameter moves."""

    def __init__(self, part: Part, bases: Sequence[Basis]) -> None:
        self.function = Partial(_stored, part.factor, bases)
        self._part = part
        self._bases = bases
        self._bound = Bound(Partial(_variances, part.factor, bases))
        self.size = int(np.prod([basis.size for basis in bases]))

    def prepare(self, x: np.ndarray) -> np.ndarray:
        require_memory(
            # Complex powers and their parts, and copies that are scaled or picked out.
            8 * 6 * len(x) * self.size,
            f"A fit of {self.size + 1:,} weights at {len(x):,} inputs",
            "Use a smaller m, or give none, so that the data set the detail.",
        )
        return np.ascontiguousarray(self._part.features(self._bases, x))

    def variances(self, leaves: Params) -> np.ndarray:
        return self._bound(_with_slope, leaves, leaves)[0]

    def matrix(self, leaves: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _from_features(self.variances(leaves), a, b)

    def slope(self, leaves: Params, tangent: Params, a: np.ndarray) -> np.ndarray:
        return _from_features(self._bound(_with_slope, leaves, tangent)[1], a, a)

    def blocks(self, leaves: Params, cells: np.ndarray) -> np.ndarray:
        return (cells * self.variances(leaves)) @ cells.mT


def factor_covariance(part: Part, bases: Sequence[Basis] | None) -> FactorCovariance:
    """The quickest evaluator of a factor: of its expansion in `bases`, or exact if that is None."""
    if bases is not None:
        if part.moves:
            return TiledCovariance(Partial(_moving, part.factor, bases))
        return BasisCovariance(part, bases)
    if part.closed_form:
        return ClosedFormCovariance(part, part.closed_form)
    if isinstance(part.factor, Periodic):
        return PeriodicCovariance(part, part.factor)
    if isinstance(part.factor, Slopes):
        return SlopesCovariance(part.factor)
    if not part.levels:
        return TiledCovariance(Partial(_exact, part.factor))
    log_alpha = np.asarray(part.parameters.get("alpha", 0.0), np.float64)
    return FactorCovariance(
        Partial(_levels, log_alpha, 1 / (1 - part.levels) if part.sums_to_zero else 0.0)
    )
