"""The posterior of the exact GP, which is held in terms of its rows and has no basis.

Each row enters as a *site*: a Gaussian factor exp(bf - wf²/2) in the predictor f there. For
Gaussian noise that is the likelihood itself, and otherwise it is Laplace's approximation of it.
With K the prior covariance of the predictor at the rows, W = diag(w) and B = I + √W K √W,

    mean(x) = level + k(x)ᵀa,    var(x) = k(x, x) - k(x)ᵀ √W B⁻¹ √W k(x),

where (I + WK)a = b (Rasmussen and Williams 2006, section 3.4).

Only vectors are kept, so whatever needs B factors it again, in O(n³). All of this is meant to run
within `in_double`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PyTree

from .._arrays import dot, to_float
from .._devices import chunk_entries
from .._memory import fits_in_memory
from ..bases._rows import map_rows
from ..bases._waves import Harmonic, Sine
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import Tables
from ..kernels._base import Kernel, Located
from ..kernels._stack import take
from ._data import Places, count_groups
from ._double import has_double
from .designs._blocks import CHUNK_ENTRIES
from .designs._linalg import cholesky, epsilon

# A row with less precision than this over the prior's variance is given that much, which changes
# nothing and lets its root be divided by.
_LEAST_PRECISION = 1e-12
# The exact GP takes at most this many rows, since its time grows with their cube.
MOST_ROWS = 8192

# The numbers of some terms of a kernel's sum, or None for all.
Terms: TypeAlias = tuple[int, ...] | None


def affords_exact(n: int) -> bool:
    """Whether the exact GP of n rows fits in time and memory, and has the float64 that it needs."""
    # It holds about this many n × n matrices of float64 at once.
    matrices = 8
    needed_bytes = matrices * 8 * n**2
    return has_double() and n <= MOST_ROWS and fits_in_memory(needed_bytes)


def jitter(n: int) -> float:
    """The share of each variance that is added to the diagonal of n rows' covariance."""
    return 8 * math.sqrt(n) * epsilon()


def layer_values(gp: HSGP, at: Places, tolerance: float | None = None) -> Array:
    """The layer's own function at these places, (n,), without the covariates and the intercept."""
    expansion = expansion_of(gp)
    tables = Tables.build(None, expansion, at.rows, "auto", tolerance=tolerance)
    return tables.total(gp.kernel, expansion, gp.scales() * gp.beta, at.group)


def _kernel_inputs(gp: HSGP, rows: PyTree) -> tuple[list[Array], Array]:
    """From located rows back to each factor's inputs, up to a shift.

    Returns:
        An (n, inputs) array for each factor; and an (n,) gain that is NaN where a code was invalid.
    """
    inputs = []
    gain = to_float(jnp.ones(len(jax.tree.leaves(rows)[0])))
    for factor, bases in zip(rows, expansion_of(gp).bases, strict=True):
        if not isinstance(factor, Located):
            inputs.append(factor)
            continue

        columns = []
        for basis, values in zip(bases, factor.axes, strict=True):
            # A wave holds its input as a phase, in turns. The domain of a sine is half a turn.
            if isinstance(basis, Sine):
                values = values * (4 * basis.half_length)
            elif isinstance(basis, Harmonic):
                values = values * basis.period
            columns.append(to_float(values))
        inputs.append(jnp.stack(columns, axis=1))

        if factor.gain is not None:
            gain = gain * factor.gain
    return inputs, gain


class PredictorPrior(eqx.Module):
    """The exact prior of the predictor.

    Attributes:
        gp: the layer, which gives the kernel.
        spreads: the prior sds of the standardized coefficients and of the intercept, (p + 1,).
    """

    gp: HSGP
    spreads: Array

    def covariance(self, first: Places, second: Places, terms: Terms = None) -> Array:
        """The (n1, n2) covariance of the predictor between two sets of places."""
        of_layer = self.of_layer(first, second, terms)
        of_shared = dot(first.columns * self.spreads[None] ** 2, second.columns.T)
        return of_layer + of_shared

    def of_layer(self, first: Places, second: Places, terms: Terms = None) -> Array:
        """The same without the covariates and the intercept."""
        first_inputs, first_gain = _kernel_inputs(self.gp, first.rows)
        second_inputs, second_gain = _kernel_inputs(self.gp, second.rows)
        stack = self.gp._stack(self.gp.kernel)

        def one_row(kernel: Kernel, inputs: list[Array]) -> Array:
            return kernel._combine([x[None] for x in inputs], second_inputs, terms)[0]

        if stack.shape:
            # Each group has a kernel of its own.
            kernels = take(stack.flat(), first.group)
            matrix = eqx.filter_vmap(one_row)(kernels, first_inputs)
        else:
            matrix = self.gp.kernel._combine(first_inputs, second_inputs, terms)

        if first.group is not None and second.group is not None:
            matrix = matrix * to_float(first.group[:, None] == second.group[None])
        return matrix * first_gain[:, None] * second_gain[None]

    def variances(self, places: Places, terms: Terms = None) -> Array:
        """The diagonal of the `covariance`, (n,)."""

        def variance(place: Places) -> Array:
            alone = jax.tree.map(lambda leaf: leaf[None], place)
            return self.covariance(alone, alone, terms)[0, 0]

        return jax.vmap(variance)(places)

    def matrix(self, places: Places) -> Array:
        """K, with the `jitter` that covers its rounding."""
        matrix = self.covariance(places, places)
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return matrix * (1 + jitter(len(matrix)) * identity)

    def weights(self, places: Places, coefficients: Array) -> Array:
        """The `beta` with which the layer follows k(x)ᵀa, as far as its basis can.

        That is √S Φᵀa, where S holds the prior variances of the weights.
        """

        def values(beta: Array) -> Array:
            # The coefficients are large and cancel, so the transform must be right to rounding.
            layer = self.gp._with(self.gp.kernel, beta)
            return layer_values(layer, places, tolerance=64 * epsilon())

        _, pullback = jax.vjp(values, jnp.zeros_like(self.gp.beta))
        return pullback(coefficients)[0]

    def shared_weights(self, places: Places, coefficients: Array) -> Array:
        """The standardized coefficients and the intercept within k(x)ᵀa, (p + 1,)."""
        return self.spreads**2 * dot(coefficients, places.columns)


class SiteFactor(NamedTuple):
    """The Cholesky factorization B = I + √W K √W = LLᵀ."""

    roots: Array  # the diagonal of √W, (n,)
    lower: Array  # L, (n, n)

    @staticmethod
    def unfactored(covariance: Array, precision: Array) -> tuple[Array, Array]:
        """The diagonal of √W, and B."""
        least = _LEAST_PRECISION / jax.lax.stop_gradient(jnp.diagonal(covariance).max())
        roots = jnp.sqrt(jnp.maximum(precision, least))
        identity = jnp.eye(len(roots), dtype=roots.dtype)
        return roots, identity + roots[:, None] * covariance * roots[None]

    @classmethod
    def of(cls, covariance: Array, precision: Array) -> "SiteFactor":
        roots, matrix = cls.unfactored(covariance, precision)
        return cls(roots, cholesky(matrix))

    def solve(self, values: Array) -> Array:
        """(I + WK)⁻¹ values."""
        return self.roots * cho_solve((self.lower, True), values / self.roots)

    def solve_transposed(self, values: Array) -> Array:
        """(I + KW)⁻¹ values."""
        return cho_solve((self.lower, True), values * self.roots) / self.roots

    def whiten(self, covariances: Array) -> Array:
        """L⁻¹√W k for each row k of the (points, n) `covariances`, in the same shape."""
        scaled = covariances * self.roots[None]
        return solve_triangular(self.lower, scaled.T, lower=True).T


def _in_two_parts(values: Array) -> Array:
    """(2, n) numbers that float32 holds, and whose sum has nearly all the digits of `values`."""
    rounded = jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=23)
    return jax.lax.stop_gradient(jnp.stack([rounded, values - rounded]))


def _in_group(places: Places, group: Array) -> Places:
    return places._replace(group=jnp.full(places.size, group))


def _wants_every_group(prior: PredictorPrior, places: Places) -> bool:
    """Whether the layer has groups, and the places name none."""
    return places.group is None and prior.gp.beta.ndim > 1


def _group_numbers(prior: PredictorPrior) -> Array:
    return jnp.arange(count_groups(prior.gp), dtype=jnp.int32)


class GaussianSites(eqx.Module):
    """What the rows say of the predictor. With a prior, that makes the posterior.

    Attributes:
        places: where the n rows lie.
        precision: w, (n,).
        natural: b, (n,).
        solved: a, as two parts that add up to it, (2, n). Its entries are large and cancel, so a
            float32 posterior could not hold it in one.
        level: the prior mean of the intercept.
        active: whether the posterior is this one. Otherwise its basis holds it, and the sites are
            there only because both branches of a traced choice must have the same structure.
    """

    places: Places
    precision: Array
    natural: Array
    solved: Array
    level: Array
    active: Array

    @classmethod
    def of(
        cls, places: Places, precision: Array, values: Array, coefficients: Array, level: Array
    ) -> "GaussianSites":
        """From the `coefficients` a, and the `values` Ka."""
        natural = precision * values + coefficients
        solved = _in_two_parts(coefficients)
        return cls(places, precision, natural, solved, level, active=jnp.array(True))

    @classmethod
    def unused(cls, places: Places) -> "GaussianSites":
        """Sites of the right shapes that are not active."""
        zeros = to_float(jnp.zeros(places.size))
        solved = jnp.stack([zeros, zeros])
        return cls(places, zeros, zeros, solved, zeros[0], active=jnp.array(False))

    def coefficients(self, prior: PredictorPrior) -> Array:
        """a, of shape (n,), with its derivatives in the sites and the prior."""
        return _kept_coefficients((self, prior))

    def means(self, prior: PredictorPrior, at: Places, terms: Terms) -> Array:
        """The posterior mean: (points,); or (points, groups), if the points name no groups."""
        coefficients = self.coefficients(prior)

        def mean(chunk: Places) -> Array:
            values = dot(prior.covariance(chunk, self.places, terms), coefficients)
            return values + self.level * chunk.columns[:, -1]

        return self._by_chunks(mean, prior, at)

    def variances(self, prior: PredictorPrior, at: Places, terms: Terms) -> Array:
        """The posterior variance, in the shape of the `means`."""
        factor = self._factor(prior)

        def variance(chunk: Places) -> Array:
            white = factor.whiten(prior.covariance(chunk, self.places, terms))
            return jnp.maximum(prior.variances(chunk, terms) - jnp.sum(white**2, axis=1), 0)

        return self._by_chunks(variance, prior, at)

    def covariance(self, prior: PredictorPrior, first: Places, second: Places) -> Array:
        """The posterior covariance: (n1, n2); or (n1, n2, groups), if the points name no groups."""
        factor = self._factor(prior)

        def between(first: Places, second: Places) -> Array:
            left = factor.whiten(prior.covariance(first, self.places))
            right = factor.whiten(prior.covariance(second, self.places))
            return prior.covariance(first, second) - dot(left, right.T)

        def within(group: Array) -> Array:
            return between(_in_group(first, group), _in_group(second, group))

        if not _wants_every_group(prior, first):
            return between(first, second)
        return jnp.moveaxis(jax.lax.map(within, _group_numbers(prior)), 0, -1)

    def shared_variances(self, prior: PredictorPrior) -> Array:
        """The posterior variances of the standardized coefficients and the intercept, (p + 1,)."""
        with_rows = prior.spreads[:, None] ** 2 * self.places.columns.T
        white = self._factor(prior).whiten(with_rows)
        return prior.spreads**2 - jnp.sum(white**2, axis=1)

    def for_draw(self, prior: PredictorPrior, drawn: Array, noise: Array) -> "GaussianSites":
        """The sites whose mean turns a draw from the prior into one from the posterior.

        This is Matheron's rule. `drawn` is the prior's draw at the rows, and `noise` is standard
        normal, both (n,).
        """
        factor = self._factor(prior)
        natural = self.natural - self.precision * drawn - factor.roots * noise
        return replace(self, natural=natural, solved=_in_two_parts(factor.solve(natural)))

    def _factor(self, prior: PredictorPrior) -> SiteFactor:
        return SiteFactor.of(prior.matrix(self.places), self.precision)

    def _by_chunks(
        self, function: Callable[[Places], Array], prior: PredictorPrior, at: Places
    ) -> Array:
        """`function` of the points, a chunk at a time; and in every group, if they name none."""
        chunk_size = max(chunk_entries(CHUNK_ENTRIES) // self.places.size, 1)
        if not _wants_every_group(prior, at):
            return map_rows(function, at, chunk_size)

        def within(group: Array) -> Array:
            return map_rows(function, _in_group(at, group), chunk_size)

        return jax.lax.map(within, _group_numbers(prior)).T


@eqx.filter_custom_jvp
def _kept_coefficients(posterior: tuple[GaussianSites, PredictorPrior]) -> Array:
    """a, as it was kept. Only its derivative has to factor B."""
    sites, _ = posterior
    return sites.solved.sum(axis=0)


@_kept_coefficients.def_jvp
def _kept_coefficients_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    def solve(posterior: tuple[GaussianSites, PredictorPrior]) -> Array:
        sites, prior = posterior
        return sites._factor(prior).solve(sites.natural)

    return eqx.filter_jvp(solve, primals, tangents)
