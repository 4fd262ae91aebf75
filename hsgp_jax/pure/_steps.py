"""What `condition` and `fit_map` share: a step's outcome, and what the caller is told of it."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import dot, float_dtype, frozen, is_traced
from ..conditioning._data import Data, count_groups
from ..conditioning._resolution import Shortfall, assess, sampled
from ..conditioning._responses import Responses
from ..conditioning._sites import Sites, jitter, layer_values
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of
from ..gp._nested import embed
from ..posterior._row_laplace import RowGaussian
from ..posterior._single import SinglePosterior
from ..reporting._warnings import warn
from ._ladder import Step

# The exact GP's jitter may be this share of a row's noise variance.
_JITTER_SHARE = 0.1
# A larger basis is tried unless the errors are below this share of their limits.
_COMFORT = 0.5
# Rounding may move a mean by this many of its sds.
_ROUNDING_SDS = 0.25
# It is the level of y that costs the digits if that is this many times the range of y.
_HIGH_LEVEL = 10


def _loses_digits(
    posterior: SinglePosterior, least_std: Array, data: Data, dtype: DTypeLike
) -> Array:
    """Whether the level of y leaves means of that `dtype` too few digits for their sds."""
    if posterior.likelihood._link != "identity":
        return jnp.array(False)
    seen = data.weights > 0
    extent = jnp.max(data.y) - jnp.min(jnp.where(seen, data.y, jnp.inf))
    level = jnp.abs(posterior._level)
    rounding = float(jnp.finfo(dtype).eps) / 2 * jnp.exp2(jnp.floor(jnp.log2(level)))
    return (rounding > _ROUNDING_SDS * least_std) & (level > _HIGH_LEVEL * extent)


def _step(
    posterior: SinglePosterior, shortfall: Shortfall, data: Data, u: Array, dtype: DTypeLike
) -> Step:
    found = posterior.converged
    lost = _loses_digits(frozen(posterior), shortfall.least_std, frozen(data), dtype)
    judged = replace(posterior, converged=found & ~lost)._judged(shortfall.ratio <= 1)
    # No basis would mend an invalid row.
    is_final = data.bad.any() | lost | (found & (shortfall.ratio <= _COMFORT))
    return Step(judged, shortfall, u, is_final, shortfall.signal | ~found, lost)


def step_on_basis(
    posterior: SinglePosterior,
    data: Data,
    u: Array,
    origin: Array | float,
    fitted: Sequence[int] = (),
) -> Step:
    """With the check of its basis. `origin` was taken from the responses."""
    held, data, origin = frozen((posterior, data, origin))
    places = data.places
    shared = held._function.shared.at[-1].add(-origin)
    eta = data.offset + dot(places.columns, shared) + layer_values(held.gp, places)
    responses = Responses(
        held.likelihood, data.y, data.offset, data.weights, data.known, eta, data.others
    )
    slope, _, precision = responses.slopes(eta)
    variances = None if held._is_large else held._variances(sampled(places))
    shortfall = assess(held.gp, places, data.weights > 0, slope, precision, variances, fitted)
    return _step(posterior, shortfall, data, u, float_dtype())


def posterior_on_rows(
    before: SinglePosterior,
    span: Expansion,
    data: Data,
    found: RowGaussian,
    converged: Array,
    bad: Array,
) -> SinglePosterior:
    """From the prior, `before`, whose layer is to follow the exact mean as well as it can."""
    # Only an `update` needs the root, and fills it in.
    size = span.size + len(before._spreads)
    root = jnp.zeros((count_groups(before.gp), size, size), found.evidence.dtype)
    poison = jnp.where(bad.any(), jnp.nan, 0)
    coefficients = found.coefficients + poison
    sites = Sites.of(data.places, found.precision, found.values, coefficients, before._level)
    return replace(
        before._by_rows(sites, coefficients),
        _root=root,
        _span=span,
        log_marginal_likelihood=found.evidence + poison,
        converged=converged & jnp.isfinite(found.evidence) & ~bad.any(),
    )


def step_on_rows(
    posterior: SinglePosterior, data: Data, u: Array, least_std: Array, dtype: DTypeLike
) -> Step:
    """Only rounding can keep the rows from showing all, if they have next to no noise.

    `dtype` is that of the caller's results.
    """
    held = frozen(posterior)
    assert held._sites is not None
    variances = held._prior.variances(held._sites.places)
    added = jitter(len(variances)) * variances * held._sites.precision
    shortfall = Shortfall.of_exact(added.max() / _JITTER_SHARE, least_std)
    return _step(posterior, shortfall, data, u, dtype)


def _with_layer(posterior: SinglePosterior, gp: HSGP) -> SinglePosterior:
    """With its kernel and its weights in the larger layer `gp`."""
    beta = embed(posterior.gp.beta, expansion_of(posterior.gp), expansion_of(gp))
    return replace(posterior, gp=gp._with(posterior.gp.kernel, beta))


def kept_beside_rows(step: Step, gp: HSGP, data: Data) -> Step:
    """A step on a basis, in the form of one on the rows whose layer is `gp`."""
    span = expansion_of(step.posterior.gp)
    sites = Sites.unused(data.places)
    posterior = replace(_with_layer(step.posterior, gp), _sites=sites, _span=span)
    return step._replace(posterior=posterior)


def kept_in_larger(step: Step, gp: HSGP) -> Step:
    """A step in the form of one on the larger layer `gp`. The new weights keep their prior."""
    source = expansion_of(step.posterior.gp)
    target = expansion_of(gp)

    def widen(matrix: Array) -> Array:
        """Along the last axis but one, at whose end stand the shared weights."""
        first = jnp.moveaxis(matrix, -2, 0)
        wider = jnp.concatenate([embed(first[: source.size], source, target), first[source.size :]])
        return jnp.moveaxis(wider, 0, -2)

    root = step.posterior._root
    held = widen(jnp.ones_like(root[:1, :, :1]))
    root = widen(widen(root).mT).mT + (1 - held) * jnp.eye(held.shape[1], dtype=root.dtype)[None]
    return step._replace(posterior=replace(_with_layer(step.posterior, gp), _root=root))


def conclude(step: Step, gp: HSGP) -> SinglePosterior:
    """Its posterior. A concrete one may be refused, or bring a warning about the caller's `gp`."""
    posterior = step.posterior
    flags = step.loses_digits, posterior.converged, posterior.resolved
    if is_traced(flags):
        return posterior
    loses_digits, converged, resolved = map(np.asarray, flags)
    if loses_digits:
        level, std = frozen((posterior._level, step.shortfall.least_std))
        raise ValueError(
            f"y lies near {float(level):.7g}, where {level.dtype} cannot hold means that are known "
            f"to {float(std):.2g}. Subtract that level from y, give it as offset=, or use float64."
        )
    if converged and not resolved:
        warn(step.shortfall.advice(gp))
    return posterior
