"""A posterior in terms of its rows: the exact GP, with no basis.

Each row is a Gaussian site with the precision w, which is Laplace's for other likelihoods. With K
the prior covariance of the predictor at the rows, and B = I + √W K √W,

    mean(x) = level + k(x)ᵀa,    var(x) = k(x, x) - k(x)ᵀ √W B⁻¹ √W k(x),

where (I + WK)a = b (Rasmussen and Williams 2006, section 3.4). Only vectors are kept, so what needs
B factors it again. All of this is meant to run `in_double`.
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
from ._data import Places
from ._double import has_double
from .designs._linalg import cholesky, epsilon

# A row with less precision than this over the prior's variance is given that much, which changes
# nothing and lets its root be divided by.
_LEAST_PRECISION = 1e-12
# The covariances between new and old rows that a CPU or a TPU makes at once.
_CHUNK_ENTRIES = 2**21
# The exact GP takes at most this many rows, and holds about this many of their matrices at once.
MOST_ROWS = 8192
_ROW_MATRICES = 8


# Some terms of a kernel's sum, or None for all.
Terms: TypeAlias = tuple[int, ...] | None


def takes_rows(n: int) -> bool:
    """Whether the exact GP of n rows is affordable, and can be factored."""
    return has_double() and n <= MOST_ROWS and fits_in_memory(_ROW_MATRICES * 8 * n**2)


def _inputs(gp: HSGP, rows: PyTree) -> tuple[list[Array], Array]:
    """Each factor's inputs, up to a shift; and a factor that is NaN where a code was invalid."""
    inputs = []
    gain = to_float(jnp.ones(len(jax.tree.leaves(rows)[0])))
    for factor, bases in zip(rows, expansion_of(gp).bases, strict=True):
        if not isinstance(factor, Located):
            inputs.append(factor)
            continue
        columns = []
        for basis, at in zip(bases, factor.axes, strict=True):
            if isinstance(basis, Sine):
                at = at * (4 * basis.half_length)
            elif isinstance(basis, Harmonic):
                at = at * basis.period
            columns.append(to_float(at))
        inputs.append(jnp.stack(columns, axis=1))
        gain = gain if factor.gain is None else gain * factor.gain
    return inputs, gain


class Prior(eqx.Module):
    """That of the predictor: the layer's kernel, and shared weights with the sds `spreads`."""

    gp: HSGP
    spreads: Array

    def covariance(self, first: Places, second: Places, terms: Terms = None) -> Array:
        return self.of_layer(first, second, terms) + dot(
            first.columns * self.spreads[None] ** 2, second.columns.T
        )

    def of_layer(self, first: Places, second: Places, terms: Terms = None) -> Array:
        """The covariance without the shared weights."""
        inputs, gain = _inputs(self.gp, first.rows)
        others, other_gain = _inputs(self.gp, second.rows)
        stack = self.gp._stack(self.gp.kernel)

        def line(kernel: Kernel, row: list[Array]) -> Array:
            return kernel._combine([x[None] for x in row], others, terms)[0]

        if stack.shape:
            matrix = eqx.filter_vmap(line)(take(stack.flat(), first.group), inputs)
        else:
            matrix = self.gp.kernel._combine(inputs, others, terms)
        if first.group is not None and second.group is not None:
            matrix = matrix * to_float(first.group[:, None] == second.group[None])
        return matrix * gain[:, None] * other_gain[None]

    def variances(self, places: Places, terms: Terms = None) -> Array:
        def one(place: Places) -> Array:
            place = jax.tree.map(lambda a: a[None], place)
            return self.covariance(place, place, terms)[0, 0]

        return jax.vmap(one)(places)

    def matrix(self, places: Places) -> Array:
        """K, with the `jitter` that covers its rounding."""
        matrix = self.covariance(places, places)
        return matrix * (1 + jitter(len(matrix)) * jnp.eye(len(matrix), dtype=matrix.dtype))

    def weights(self, places: Places, coefficients: Array) -> Array:
        """√S Φᵀa: the `beta` with which the layer follows k(x)ᵀa, as far as its basis can."""

        def values(beta: Array) -> Array:
            # The coefficients are large and cancel, so the transform must be right to rounding.
            return layer_values(self.gp._with(self.gp.kernel, beta), places, 64 * epsilon())

        return jax.vjp(values, jnp.zeros_like(self.gp.beta))[1](coefficients)[0]


def layer_values(gp: HSGP, at: Places, tolerance: float | None = None) -> Array:
    """The layer alone."""
    expansion = expansion_of(gp)
    tables = Tables.build(None, expansion, at.rows, "auto", tolerance=tolerance)
    return tables.total(gp.kernel, expansion, gp.scales() * gp.beta, at.group)


def jitter(n: int) -> float:
    """The share of each variance that is added to the diagonal of n rows' covariance."""
    return 8 * math.sqrt(n) * epsilon()


class Factored(NamedTuple):
    """B = I + √W K √W = LLᵀ."""

    roots: Array  # √W
    lower: Array  # L

    @staticmethod
    def parts(covariance: Array, precision: Array) -> tuple[Array, Array]:
        """√W and B."""
        least = _LEAST_PRECISION / jax.lax.stop_gradient(jnp.diagonal(covariance).max())
        roots = jnp.sqrt(jnp.maximum(precision, least))
        identity = jnp.eye(len(roots), dtype=roots.dtype)
        return roots, identity + roots[:, None] * covariance * roots[None]

    @classmethod
    def of(cls, covariance: Array, precision: Array) -> "Factored":
        roots, matrix = cls.parts(covariance, precision)
        return cls(roots, cholesky(matrix))

    def solve(self, values: Array) -> Array:
        """(I + WK)⁻¹ values."""
        return self.roots * cho_solve((self.lower, True), values / self.roots)

    def solve_transposed(self, values: Array) -> Array:
        """(I + KW)⁻¹ values."""
        return cho_solve((self.lower, True), values * self.roots) / self.roots

    def whiten(self, covariances: Array) -> Array:
        """L⁻¹√W k, for each row k of the `covariances`, as a row."""
        scaled = covariances * self.roots[None]
        return solve_triangular(self.lower, scaled.T, lower=True).T


def _in_two_parts(values: Array) -> Array:
    """(2, n) numbers that float32 holds, and whose sum has nearly all the `values`' digits."""
    high = jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=23)
    return jax.lax.stop_gradient(jnp.stack([high, values - high]))


class Sites(eqx.Module):
    places: Places
    precision: Array  # w
    natural: Array  # b
    solved: Array  # a, `_in_two_parts`
    level: Array  # the prior mean of the intercept
    # Whether the posterior is this one. Otherwise its basis holds it.
    active: Array

    @classmethod
    def of(
        cls, places: Places, precision: Array, values: Array, coefficients: Array, level: Array
    ) -> "Sites":
        """From the `coefficients` a, and the `values` Ka."""
        natural = precision * values + coefficients
        return cls(places, precision, natural, _in_two_parts(coefficients), level, jnp.array(True))

    @classmethod
    def unused(cls, places: Places) -> "Sites":
        zeros = to_float(jnp.zeros(places.size))
        return cls(places, zeros, zeros, jnp.stack([zeros, zeros]), zeros[0], jnp.array(False))

    def _factored(self, prior: Prior) -> Factored:
        return Factored.of(prior.matrix(self.places), self.precision)

    def _each_place(self, function: Callable[[Places], Array], prior: Prior, at: Places) -> Array:
        """`function`, a chunk at a time; and for every group, if the layer's are not given."""
        size = max(chunk_entries(_CHUNK_ENTRIES) // self.places.size, 1)
        if at.group is not None or prior.gp.beta.ndim == 1:
            return map_rows(function, at, size)

        def in_group(group: Array) -> Array:
            return map_rows(function, at._replace(group=jnp.full(at.size, group)), size)

        return jax.lax.map(in_group, jnp.arange(prior.gp.beta.shape[1], dtype=jnp.int32)).T

    def means(self, prior: Prior, at: Places, terms: Terms) -> Array:
        coefficients = _coefficients((self, prior))

        def mean(chunk: Places) -> Array:
            values = dot(prior.covariance(chunk, self.places, terms), coefficients)
            return values + self.level * chunk.columns[:, -1]

        return self._each_place(mean, prior, at)

    def variances(self, prior: Prior, at: Places, terms: Terms) -> Array:
        factored = self._factored(prior)

        def variance(chunk: Places) -> Array:
            white = factored.whiten(prior.covariance(chunk, self.places, terms))
            return jnp.maximum(prior.variances(chunk, terms) - jnp.sum(white**2, axis=1), 0)

        return self._each_place(variance, prior, at)

    def covariance(self, prior: Prior, first: Places, second: Places) -> Array:
        """(n1, n2); or (n1, n2, groups), if the layer's groups are not given."""
        factored = self._factored(prior)

        def between(first: Places, second: Places) -> Array:
            left = factored.whiten(prior.covariance(first, self.places))
            right = factored.whiten(prior.covariance(second, self.places))
            return prior.covariance(first, second) - dot(left, right.T)

        def in_group(group: Array) -> Array:
            return between(*(at._replace(group=jnp.full(at.size, group)) for at in (first, second)))

        if first.group is not None or prior.gp.beta.ndim == 1:
            return between(first, second)
        groups = jnp.arange(prior.gp.beta.shape[1], dtype=jnp.int32)
        return jnp.moveaxis(jax.lax.map(in_group, groups), 0, -1)

    def shared_variances(self, prior: Prior) -> Array:
        """Of the standardized coefficients and the intercept."""
        white = self._factored(prior).whiten(prior.spreads[:, None] ** 2 * self.places.columns.T)
        return prior.spreads**2 - jnp.sum(white**2, axis=1)

    def given(self, prior: Prior, drawn: Array, noise: Array) -> "Sites":
        """The sites whose mean turns a draw from the prior into one from the posterior.

        `drawn` is that draw at the rows, and `noise` is standard normal (Matheron's rule).
        """
        factored = self._factored(prior)
        natural = self.natural - self.precision * drawn - factored.roots * noise
        return replace(self, natural=natural, solved=_in_two_parts(factored.solve(natural)))

    def coefficients(self, prior: Prior) -> Array:
        return _coefficients((self, prior))


@eqx.filter_custom_jvp
def _coefficients(posterior: tuple[Sites, Prior]) -> Array:
    """a, as it was kept. Only its derivative has to factor B."""
    return posterior[0].solved.sum(axis=0)


@_coefficients.def_jvp
def _solving(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    def solve(posterior: tuple[Sites, Prior]) -> Array:
        sites, prior = posterior
        return sites._factored(prior).solve(sites.natural)

    return eqx.filter_jvp(solve, primals, tangents)
