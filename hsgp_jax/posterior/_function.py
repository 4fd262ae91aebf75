"""A posterior's mean, or a draw from it, as a function: in a basis, or by the exact GP's sites."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, Values, dot, is_traced, to_float
from .._poison import poisoned, without_strays
from .._programs import quick_jit
from ..bases._rows import by_rows
from ..conditioning._covariates import Scaling, at_points, shared_columns
from ..conditioning._data import Places, locate
from ..conditioning._double import in_double
from ..conditioning._sites import Prior, Sites, Terms, layer_values
from ..gp._base import shaped
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike
from ..kernels._inputs import Shape
from ._base import at_origin, chosen_terms


class Query(NamedTuple):
    """Where a posterior is asked, and for what."""

    places: Places
    terms: Terms
    shape: Shape
    guard: Numeric | None  # NaN for a traced group that is invalid

    @classmethod
    def of(
        cls,
        gp: HSGP,
        scaling: Scaling | None,
        x: InputsLike,
        group: Values | None,
        covariates: Values | None,
        term: int | None = None,
    ) -> "Query":
        terms = chosen_terms(gp, term, covariates)
        rows, shape = locate(gp, x)
        index, guard = gp._group(group, shape)
        first = jax.tree.leaves(rows)[0]
        if terms is None:
            columns = shared_columns(at_points(scaling, covariates, shape), first)
        else:
            count = 1 if scaling is None else len(scaling.unit) + 1
            columns = to_float(np.zeros((len(first), count)))
        return cls(Places(rows, index, columns), terms, shape, guard)


def term_mask(gp: HSGP, terms: tuple[int, ...]) -> np.ndarray:
    """1 for each weight of those terms, and 0 for the others."""
    expansion = expansion_of(gp)
    mask = np.zeros(expansion.size)
    for term in terms:
        mask[expansion.slices[term]] = 1
    return to_float(mask)


def either(sites: Sites | None, exact: Callable[[], Array], in_basis: Callable[[], Array]) -> Array:
    """By the `sites` if they are active, and otherwise by the basis."""
    if sites is None:
        return in_basis()
    if not is_traced(sites.active):
        return exact() if sites.active else in_basis()
    # Both are traced, but for sites that are not active `exact` does nothing.
    return jnp.where(sites.active, exact(), in_basis())


@quick_jit
def by_sites(
    method: Callable[..., PyTree], sites: Sites, prior: Prior, rest: tuple[PyTree, ...]
) -> PyTree:
    """`method(sites, prior, *rest)` in float64, or zeros for sites that are not active."""

    def if_active(held: tuple[Sites, Prior], rest: tuple[PyTree, ...]) -> PyTree:
        compute = jax.jit(partial(method, *held, *rest))

        def skip() -> PyTree:
            return jax.tree.map(jnp.zeros_like, compute.eval_shape())

        return jax.lax.cond(held[0].active, compute, skip)

    return in_double(if_active, (sites, prior), rest)


def kriged(method: Callable[..., Array], sites: Sites | None, prior: Prior, query: Query) -> Array:
    """`method(sites, prior, places, terms)`, in the shape of the points."""

    def run(places: Places, held: tuple[Sites, Prior]) -> Array:
        places, valid = without_strays(places)
        values = by_sites(method, *held, (places, query.terms))
        if valid is None:
            return values
        return poisoned(values, jnp.broadcast_to(valid, values.T.shape).T)

    return shaped(by_rows(run, query.places, (sites, prior)), query.shape, query.guard)


class Function(eqx.Module):
    """intercept + covariates · coefficients + gp(x)."""

    gp: HSGP
    coefficients: Array | None
    _level: Array  # the intercept at the center of the covariates
    _scaling: Scaling | None
    # If these sites are active, the function is their mean instead, plus any `_unconditional` draw.
    _kriging: tuple[Sites, Prior] | None = eqx.field(default=None, repr=False)
    _unconditional: "Function | None" = eqx.field(default=None, repr=False)

    @property
    def intercept(self) -> Array:
        return at_origin(self._level, self.coefficients, self._scaling)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        def exact() -> Array:
            assert self._kriging is not None
            query = Query.of(self.gp, self._scaling, x, group, covariates, term)
            values = kriged(Sites.means, *self._kriging, query)
            if self._unconditional is None:
                return values
            return values + self._unconditional(x, group, covariates=covariates, term=term)

        in_basis = partial(self._in_basis, x, group, covariates, term)
        return either(self._kriging and self._kriging[0], exact, in_basis)

    def _in_basis(
        self, x: InputsLike, group: Values | None, covariates: Values | None, term: int | None
    ) -> Array:
        gp = self.gp
        terms = chosen_terms(gp, term, covariates)
        if terms is not None:
            mask = term_mask(gp, terms).reshape(-1, *[1] * (gp.beta.ndim - 1))
            return gp(x, group, beta=mask * gp.beta)
        values = self._level + gp(x, group)
        has_group_axis = gp.beta.ndim > 1 and group is None
        shape = values.shape[:-1] if has_group_axis else values.shape
        standardized = at_points(self._scaling, covariates, shape)
        if standardized is None or self._scaling is None:
            return values
        effects = dot(standardized, self.coefficients * self._scaling.unit)
        return values + effects.reshape(*shape, *[1] * has_group_axis)

    def with_weights(self, beta: Array, shared: Array) -> "Function":
        """With these weights, and the standardized coefficients and the level in `shared`."""
        coefficients = None if self._scaling is None else shared[:-1] / self._scaling.unit
        return Function(
            self.gp._with(self.gp.kernel, beta), coefficients, shared[-1], self._scaling
        )

    @property
    def shared(self) -> Array:
        """What `with_weights` takes."""
        if self._scaling is None:
            return self._level[None]
        return jnp.append(self.coefficients * self._scaling.unit, self._level)


def _conditional(
    sites: Sites, prior: Prior, beta: Array, shared: Array, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """For a draw from the prior: its sites' b and a, and its weights given them."""
    places = sites.places
    drawn = layer_values(prior.gp._with(prior.gp.kernel, beta), places) + dot(
        places.columns, shared
    )
    given = sites.given(prior, drawn, noise)
    coefficients = given.coefficients(prior)
    beta = beta + prior.weights(places, coefficients)
    shared = shared + prior.spreads**2 * dot(coefficients, places.columns)
    return given.natural, given.solved, beta, shared.at[-1].add(sites.level)


@quick_jit
def exact_draw(sites: Sites, prior: Prior, in_basis: Function, key: PRNGKeyArray) -> Function:
    """A draw by the `sites` if they are active, and otherwise the one `in_basis`."""
    dtype = prior.gp.beta.dtype
    weights_key, shared_key, rows_key = jax.random.split(key, 3)
    beta = jax.random.normal(weights_key, prior.gp.beta.shape, dtype)
    shared = prior.spreads * jax.random.normal(shared_key, prior.spreads.shape, dtype)
    noise = jax.random.normal(rows_key, sites.precision.shape, dtype)
    unconditional = in_basis.with_weights(beta, shared)
    natural, solved, beta, shared = by_sites(_conditional, sites, prior, (beta, shared, noise))
    beta = jnp.where(sites.active, beta, in_basis.gp.beta)
    shared = jnp.where(sites.active, shared, in_basis.shared)
    kriging = replace(sites, natural=natural, solved=solved), prior
    return replace(
        in_basis.with_weights(beta, shared), _kriging=kriging, _unconditional=unconditional
    )
