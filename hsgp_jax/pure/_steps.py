"""One step of the ladder: a posterior with its check, and what the caller is told of the last."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import dot, float_dtype, frozen, is_traced
from ..conditioning._data import Data, count_groups
from ..conditioning._resolution import BasisShortfall, assess_basis, sampled
from ..conditioning._responses import TracedResponses
from ..conditioning._sites import GaussianSites, jitter, layer_values
from ..conditioning.matrix_free._precision import Precision
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of
from ..gp._nested import embed
from ..posterior._row_laplace import RowGaussian
from ..posterior._single import SinglePosterior
from ..reporting._warnings import BasisWarning, warn

# The exact GP's jitter acts as further noise, so it may be only this share of a row's own.
_JITTER_SHARE = 0.1
# The check is rough, so a larger basis is tried unless the errors are below this share of their
# limits.
_COMFORTABLE_RATIO = 0.5
# Rounding may move a mean by this many of its sds, as the functions that a basis lacks may.
_ROUNDING_SDS = 0.25
# Subtracting the level of y is a remedy only if that level is this many times the range of y.
_HIGH_LEVEL_RANGES = 10


class LadderStep(NamedTuple):
    """The outcome on one basis, or with the exact GP."""

    posterior: SinglePosterior
    shortfall: BasisShortfall
    u: Array  # the coordinates of any hyperparameters that were fitted
    is_final: Array  # whether nothing would be gained by a larger basis
    is_doubtful: Array  # whether a larger basis may have its mode somewhere else
    loses_digits: Array  # whether the level of y leaves the means too few digits


def _loses_digits(
    posterior: SinglePosterior, least_std: Array, data: Data, dtype: DTypeLike
) -> Array:
    """Whether the level of y leaves means of that `dtype` too few digits for their sds."""
    if posterior.likelihood._link != "identity":
        return jnp.array(False)

    # Cleaning gave the rows without weight the largest y.
    y_range = jnp.max(data.y) - jnp.min(jnp.where(data.weights > 0, data.y, jnp.inf))
    level = jnp.abs(posterior._level)
    half_spacing = float(jnp.finfo(dtype).eps) / 2 * jnp.exp2(jnp.floor(jnp.log2(level)))
    return (half_spacing > _ROUNDING_SDS * least_std) & (level > _HIGH_LEVEL_RANGES * y_range)


def _judge(
    posterior: SinglePosterior, shortfall: BasisShortfall, data: Data, u: Array, dtype: DTypeLike
) -> LadderStep:
    """Record the `shortfall` in the posterior's flags, and decide whether the ladder ends here."""
    found_mode = posterior.converged
    loses_digits = _loses_digits(frozen(posterior), shortfall.least_std, frozen(data), dtype)
    posterior = replace(posterior, converged=found_mode & ~loses_digits)

    # No basis would mend an invalid row, or the rounding of the level.
    is_hopeless = data.bad.any() | loses_digits
    is_comfortable = found_mode & (shortfall.ratio <= _COMFORTABLE_RATIO)
    return LadderStep(
        posterior=posterior._with_verdict(shortfall.ratio <= 1),
        shortfall=shortfall,
        u=u,
        is_final=is_hopeless | is_comfortable,
        is_doubtful=shortfall.signal | ~found_mode,
        loses_digits=loses_digits,
    )


def check_basis(
    posterior: SinglePosterior,
    data: Data,
    u: Array,
    origin: Array | float,
    fitted: Sequence[int] = (),
) -> LadderStep:
    """The step for a posterior on a basis.

    Args:
        u: the hyperparameters that were fitted.
        origin: what was taken from the responses in `data`.
        fitted: the terms whose ρ was fitted.
    """
    held, data, origin = frozen((posterior, data, origin))
    places = data.places

    shared = held._basis_mean.shared.at[-1].add(-origin)
    eta = data.offset + dot(places.columns, shared) + layer_values(held.gp, places)
    responses = TracedResponses(
        held.likelihood, data.y, data.offset, data.weights, data.known, eta, data.others
    )
    slope, _, precision = responses.slopes(eta)

    if isinstance(held._root, Precision):
        variances = held._root.typical_variance()
    else:
        variances = held._basis_covariance.variances(sampled(places))
    shortfall = assess_basis(held.gp, places, data.weights > 0, slope, precision, variances, fitted)
    return _judge(posterior, shortfall, data, u, float_dtype())


def exact_posterior(
    prior: SinglePosterior,
    span: Expansion,
    data: Data,
    found: RowGaussian,
    converged: Array,
    bad: Array,
) -> SinglePosterior:
    """The posterior whose sites were `found`. A `bad` row makes its mean and evidence NaN."""
    poison = jnp.where(bad.any(), jnp.nan, 0)
    coefficients = found.coefficients + poison
    sites = GaussianSites.of(data.places, found.precision, found.values, coefficients, prior._level)

    # Only an `update` needs the root, and fills it in.
    k = span.size + len(prior._spreads)
    empty_root = jnp.zeros((count_groups(prior.gp), k, k), found.evidence.dtype)
    return replace(
        prior._with_sites(sites, coefficients),
        _root=empty_root,
        _span=span,
        _evidence=found.evidence + poison,
        converged=converged & jnp.isfinite(found.evidence) & ~bad.any(),
    )


def check_exact(
    posterior: SinglePosterior, data: Data, u: Array, least_std: Array, dtype: DTypeLike
) -> LadderStep:
    """The step for the exact GP, whose results will be rounded to `dtype`.

    It leaves out no function. Only its jitter can hide detail, if the rows have next to no noise.
    """
    held = frozen(posterior)
    sites = held._sites
    assert sites is not None

    variances = held._prior.variances(sites.places)
    jitter_shares = jitter(len(variances)) * variances * sites.precision
    shortfall = BasisShortfall.of_exact(jitter_shares.max() / _JITTER_SHARE, least_std)
    return _judge(posterior, shortfall, data, u, dtype)


def _in_larger_layer(posterior: SinglePosterior, gp: HSGP) -> SinglePosterior:
    """With the same kernel and mean, in the larger basis of `gp`."""
    beta = embed(posterior.gp.beta, expansion_of(posterior.gp), expansion_of(gp))
    return replace(posterior, gp=gp._with(posterior.gp.kernel, beta))


def pad_to_exact(step: LadderStep, gp: HSGP, data: Data) -> LadderStep:
    """A step on a basis, with the structure of an exact one whose layer is `gp`, for a `cond`."""
    posterior = replace(
        _in_larger_layer(step.posterior, gp),
        _sites=GaussianSites.unused(data.places),
        _span=expansion_of(step.posterior.gp),
    )
    return step._replace(posterior=posterior)


def pad_to_larger_basis(step: LadderStep, gp: HSGP) -> LadderStep:
    """A step with the structure of one on the larger layer `gp`. New weights keep their prior."""
    source = expansion_of(step.posterior.gp)
    target = expansion_of(gp)

    def pad_rows(blocks: Array) -> Array:
        """Give each group's matrix a row of zeros for each new weight."""
        rows = jnp.moveaxis(blocks, -2, 0)
        own = embed(rows[: source.size], source, target)
        return jnp.moveaxis(jnp.concatenate([own, rows[source.size :]]), 0, -2)

    root = step.posterior._root
    padded = pad_rows(pad_rows(root).mT).mT
    is_new = 1 - pad_rows(jnp.ones_like(root[:1, :, :1]))
    identity = jnp.eye(is_new.shape[1], dtype=root.dtype)

    posterior = _in_larger_layer(step.posterior, gp)
    return step._replace(posterior=replace(posterior, _root=padded + is_new * identity[None]))


def conclude(step: LadderStep, gp: HSGP) -> SinglePosterior:
    """The last step's posterior. A concrete one may raise, or warn about the caller's `gp`.

    A layer that sizes itself gets no warning, since it has not converged unless it is resolved.
    """
    posterior = step.posterior
    flags = (step.loses_digits, posterior.converged, posterior.resolved)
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
        warn(BasisWarning(step.shortfall.advice(gp)))
    return posterior
