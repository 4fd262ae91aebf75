"""What `condition` and `fit_map` share: a step's outcome, and what the caller is told of it."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import float_dtype, frozen, is_traced, warn
from ..conditioning._data import Data
from ..conditioning._laplace import Gaussian
from ..conditioning._posterior import Posterior, blank_root
from ..conditioning._resolution import Shortfall, assess
from ..conditioning._sites import Places, Prior, Sites, jitter
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of
from ..gp._nested import embed
from ._ladder import Step
from ._row_laplace import RowGaussian

# The exact GP's jitter may be this share of a row's noise variance.
_JITTER_SHARE = 0.1
# A larger basis is tried unless the errors are below this share of their limits.
_COMFORT = 0.5
# Rounding may move a mean by this many of its sds.
_ROUNDING_SDS = 0.25
# It is the level of y that costs the digits if that is this many times the range of y.
_HIGH_LEVEL = 10


def _loses_digits(posterior: Posterior, least_std: Array, data: Data, dtype: DTypeLike) -> Array:
    """Whether the level of y leaves means of that `dtype` too few digits for their sds."""
    if posterior.likelihood._link != "identity":
        return jnp.array(False)
    seen = data.weights > 0
    extent = jnp.max(data.y) - jnp.min(jnp.where(seen, data.y, jnp.inf))
    level = jnp.abs(posterior.intercept)
    rounding = float(jnp.finfo(dtype).eps) / 2 * jnp.exp2(jnp.floor(jnp.log2(level)))
    return (rounding > _ROUNDING_SDS * least_std) & (level > _HIGH_LEVEL * extent)


def _step(
    posterior: Posterior, shortfall: Shortfall, data: Data, u: Array, dtype: DTypeLike
) -> Step:
    found = posterior.converged
    lost = _loses_digits(frozen(posterior), shortfall.least_std, frozen(data), dtype)
    judged = replace(posterior, converged=found & ~lost)._judged(shortfall.ratio <= 1)
    # No basis would mend an invalid row.
    is_final = data.bad.any() | lost | (found & (shortfall.ratio <= _COMFORT))
    return Step(judged, shortfall, u, is_final, shortfall.signal | ~found, lost)


def step_on_basis(
    posterior: Posterior, data: Data, u: Array, origin: Array | float, fitted: Sequence[int] = ()
) -> Step:
    """With the check of its basis. `origin` was taken from the responses."""
    held, data, origin = frozen((posterior, data, origin))
    variances = None if held._is_large else held._variances
    shortfall = assess(held.gp, held.intercept - origin, held.likelihood, data, variances, fitted)
    return _step(posterior, shortfall, data, u, float_dtype())


def posterior_on_rows(
    before: Posterior, span: Expansion, data: Data, found: RowGaussian, converged: Array, bad: Array
) -> Posterior:
    """From the prior, `before`, whose layer is to follow the exact mean as well as it can."""
    places = Places(data.rows, data.group)
    weights = Prior(before.gp, before._spread).weights(places, found.coefficients)
    weights = weights.reshape(len(weights), -1).T
    intercept = before._spread * found.coefficients.sum()
    z = jnp.concatenate([weights, jnp.full_like(weights[:, :1], intercept)], axis=1)
    root = blank_root(before.gp, span)
    after = before._after(Gaussian(z, root, found.evidence), converged, bad)
    level = before.intercept + jnp.where(bad.any(), jnp.nan, 0)
    sites = Sites.of(places, found.precision, found.values, found.coefficients, level)
    return replace(after, _sites=sites, _span=span)


def step_on_rows(
    posterior: Posterior, data: Data, u: Array, least_std: Array, dtype: DTypeLike
) -> Step:
    """Only rounding can keep the rows from showing all, where the device has no float64.

    `dtype` is that of the caller's results.
    """
    held = frozen(posterior)
    assert held._sites is not None
    variances = Prior(held.gp, held._spread).variances(held._sites.places)
    added = jitter(len(variances)) * variances * held._sites.precision
    shortfall = Shortfall.of_exact(added.max() / _JITTER_SHARE, least_std)
    return _step(posterior, shortfall, data, u, dtype)


def _with_layer(posterior: Posterior, gp: HSGP) -> Posterior:
    """With its kernel and its weights in the larger layer `gp`."""
    beta = embed(posterior.gp.beta, expansion_of(posterior.gp), expansion_of(gp))
    return replace(posterior, gp=gp._with(posterior.gp.kernel, beta))


def kept_beside_rows(step: Step, gp: HSGP, data: Data) -> Step:
    """A step on a basis, in the form of one on the rows whose layer is `gp`."""
    span = expansion_of(step.posterior.gp)
    sites = Sites.unused(Places(data.rows, data.group))
    posterior = replace(_with_layer(step.posterior, gp), _sites=sites, _span=span)
    return step._replace(posterior=posterior)


def kept_in_larger(step: Step, gp: HSGP) -> Step:
    """A step in the form of one on the larger layer `gp`. The new weights keep their prior."""
    source = expansion_of(step.posterior.gp)
    target = expansion_of(gp)

    def widen(matrix: Array) -> Array:
        """Along the last axis but one, at whose end stands the intercept."""
        first = jnp.moveaxis(matrix, -2, 0)
        wider = jnp.concatenate([embed(first[:-1], source, target), first[-1:]])
        return jnp.moveaxis(wider, 0, -2)

    root = step.posterior._root
    held = widen(jnp.ones_like(root[:1, :, :1]))
    root = widen(widen(root).mT).mT + (1 - held) * jnp.eye(target.size + 1, dtype=root.dtype)[None]
    return step._replace(posterior=replace(_with_layer(step.posterior, gp), _root=root))


def conclude(step: Step, gp: HSGP) -> Posterior:
    """Its posterior. A concrete one may be refused, or bring a warning about the caller's `gp`."""
    posterior = step.posterior
    flags = step.loses_digits, posterior.converged, posterior.resolved
    if is_traced(flags):
        return posterior
    loses_digits, converged, resolved = map(np.asarray, flags)
    if loses_digits:
        level, std = frozen((posterior.intercept, step.shortfall.least_std))
        raise ValueError(
            f"y lies near {float(level):.7g}, where {level.dtype} cannot hold means that are known "
            f"to {float(std):.2g}. Subtract that level from y, give it as offset=, or use float64."
        )
    if converged and not resolved:
        wanted = np.asarray(gp.m) * int(frozen(step.shortfall.factor))
        m = tuple(wanted.tolist()) if wanted.ndim else wanted
        warn(
            f"The rows show more detail than this basis (m={gp.m}) holds, so the means or the sds "
            f"are not the Gaussian process's. Use m={m}, or give the HSGP neither m nor c."
        )
    return posterior
