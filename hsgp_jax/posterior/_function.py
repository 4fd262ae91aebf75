"""A posterior's mean, or a draw from it, as a function of new points.

Usually that is a layer with fitted weights, plus the intercept and the covariates' effects. If the
fit took the exact GP, the function is k(x)ᵀa from its sites instead. Under a trace it may not be
known which of the two holds, so both are kept, and the sites say whether they are `active`.

A draw from the exact GP follows Matheron's rule: a draw from the prior, which comes from the
layer's basis, plus the exact posterior mean of what that draw leaves of the data.
"""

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
from ..conditioning._sites import GaussianSites, PredictorPrior, Terms, layer_values
from ..gp._base import shaped
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike
from ..kernels._inputs import Shape
from ._base import at_origin, chosen_terms


class PosteriorQuery(NamedTuple):
    """The checked arguments of `mean` or `std`: where a posterior is asked, and for what."""

    places: Places
    terms: Terms
    shape: Shape  # of the points
    guard: Numeric | None  # a factor for each point, which is NaN if its traced group is invalid

    @classmethod
    def of(
        cls,
        gp: HSGP,
        scaling: Scaling | None,
        x: InputsLike,
        group: Values | None,
        covariates: Values | None,
        term: int | None = None,
    ) -> "PosteriorQuery":
        terms = chosen_terms(gp, term, covariates)
        rows, shape = locate(gp, x)
        group_index, guard = gp._group(group, shape)

        any_input = jax.tree.leaves(rows)[0]
        if terms is None:
            columns = shared_columns(at_points(scaling, covariates, shape), like=any_input)
        else:
            shared = 1 if scaling is None else len(scaling.unit) + 1
            columns = to_float(np.zeros((len(any_input), shared)))
        return cls(Places(rows, group_index, columns), terms, shape, guard)


def term_mask(gp: HSGP, terms: tuple[int, ...]) -> np.ndarray:
    """1 for each basis function of those terms, and 0 for the others: (m,)."""
    expansion = expansion_of(gp)
    mask = np.zeros(expansion.size)
    for term in terms:
        mask[expansion.slices[term]] = 1
    return to_float(mask)


def exact_or_basis(
    sites: GaussianSites | None, exact: Callable[[], Array], in_basis: Callable[[], Array]
) -> Array:
    """`exact()` if the `sites` are active, and otherwise `in_basis()`."""
    if sites is None:
        return in_basis()
    if is_traced(sites.active):
        # Both are traced, but for sites that are not active `exact` does nothing.
        return jnp.where(sites.active, exact(), in_basis())
    return exact() if sites.active else in_basis()


@quick_jit
def call_if_active(
    method: Callable[..., PyTree],
    sites: GaussianSites,
    prior: PredictorPrior,
    arguments: tuple[PyTree, ...],
) -> PyTree:
    """`method(sites, prior, *arguments)` in float64, or zeros for sites that are not active."""

    def run(
        posterior: tuple[GaussianSites, PredictorPrior], arguments: tuple[PyTree, ...]
    ) -> PyTree:
        sites, prior = posterior
        # Jitted, so that the two branches share one trace.
        compute = jax.jit(partial(method, sites, prior, *arguments))

        def skip() -> PyTree:
            return jax.tree.map(jnp.zeros_like, compute.eval_shape())

        return jax.lax.cond(sites.active, compute, skip)

    return in_double(run, (sites, prior), arguments)


def answer_by_sites(
    method: Callable[..., Array],
    sites: GaussianSites | None,
    prior: PredictorPrior,
    query: PosteriorQuery,
) -> Array:
    """`method(sites, prior, places, terms)` in the points' shape, with NaN at invalid ones."""

    def run(places: Places, posterior: tuple[GaussianSites, PredictorPrior]) -> Array:
        places, is_valid = without_strays(places)
        values = call_if_active(method, *posterior, (places, query.terms))
        if is_valid is None:
            return values
        # The points lie along the first axis.
        return poisoned(values, jnp.broadcast_to(is_valid, values.T.shape).T)

    values = by_rows(run, query.places, (sites, prior))
    return shaped(values, query.shape, query.guard)


class PosteriorFunction(eqx.Module):
    """The function intercept + covariates · coefficients + gp(x).

    Attributes:
        gp: the layer, with the function's weights.
        coefficients: the covariates' effects in their own units, (p,); or None.
    """

    gp: HSGP
    coefficients: Array | None
    # The intercept at the center of the covariates.
    _level: Array
    _scaling: Scaling | None
    # If these sites are active, the function is their mean instead, plus any `_unconditional` draw.
    _kriging: tuple[GaussianSites, PredictorPrior] | None = eqx.field(default=None, repr=False)
    _unconditional: "PosteriorFunction | None" = eqx.field(default=None, repr=False)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        """Its values, with the arguments and the shape of `Posterior.mean`."""
        in_basis = partial(self._in_basis, x, group, covariates, term)
        if self._kriging is None:
            return in_basis()
        sites, prior = self._kriging

        def exact() -> Array:
            query = PosteriorQuery.of(self.gp, self._scaling, x, group, covariates, term)
            values = answer_by_sites(GaussianSites.means, sites, prior, query)
            if self._unconditional is None:
                return values
            return values + self._unconditional(x, group, covariates=covariates, term=term)

        return exact_or_basis(sites, exact, in_basis)

    @property
    def intercept(self) -> Array:
        """The intercept, where the covariates are zero."""
        return at_origin(self._level, self.coefficients, self._scaling)

    @property
    def shared(self) -> Array:
        """The standardized coefficients, and then the intercept at their center: (p + 1,)."""
        if self._scaling is None:
            return self._level[None]
        return jnp.append(self.coefficients * self._scaling.unit, self._level)

    def with_weights(self, beta: Array, shared: Array) -> "PosteriorFunction":
        """The function in the same basis that has this `beta` and these `shared` weights."""
        gp = self.gp._with(self.gp.kernel, beta)
        coefficients = None if self._scaling is None else shared[:-1] / self._scaling.unit
        return PosteriorFunction(gp, coefficients, shared[-1], self._scaling)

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

        effects = dot(standardized, self.coefficients * self._scaling.unit).reshape(shape)
        if has_group_axis:
            effects = effects[..., None]
        return values + effects


def _condition_draw(
    sites: GaussianSites, prior: PredictorPrior, beta: Array, shared: Array, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """Matheron's rule, for the draw from the prior that has the weights `beta` and `shared`.

    Returns:
        The `natural` and the `solved` vectors of the sites that correct the draw; and the `beta`
        and the `shared` weights of the corrected draw, as far as the basis holds it.
    """
    places = sites.places
    layer = prior.gp._with(prior.gp.kernel, beta)
    at_rows = layer_values(layer, places) + dot(places.columns, shared)

    correction = sites.for_draw(prior, at_rows, noise)
    coefficients = correction.coefficients(prior)
    beta = beta + prior.weights(places, coefficients)
    shared = shared + prior.shared_weights(places, coefficients)
    return correction.natural, correction.solved, beta, shared.at[-1].add(sites.level)


@quick_jit
def exact_draw(
    sites: GaussianSites, prior: PredictorPrior, in_basis: PosteriorFunction, key: PRNGKeyArray
) -> PosteriorFunction:
    """A draw by the `sites` if they are active, and otherwise the draw `in_basis`."""
    dtype = prior.gp.beta.dtype
    beta_key, shared_key, noise_key = jax.random.split(key, 3)
    prior_beta = jax.random.normal(beta_key, prior.gp.beta.shape, dtype)
    prior_shared = prior.spreads * jax.random.normal(shared_key, prior.spreads.shape, dtype)
    noise = jax.random.normal(noise_key, sites.precision.shape, dtype)

    drawn = (prior_beta, prior_shared, noise)
    natural, solved, beta, shared = call_if_active(_condition_draw, sites, prior, drawn)
    beta = jnp.where(sites.active, beta, in_basis.gp.beta)
    shared = jnp.where(sites.active, shared, in_basis.shared)

    return replace(
        in_basis.with_weights(beta, shared),
        _kriging=(replace(sites, natural=natural, solved=solved), prior),
        _unconditional=in_basis.with_weights(prior_beta, prior_shared),
    )
