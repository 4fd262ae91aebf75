"""The hyperparameters of several predictors as one unconstrained vector u.

Those of layer k have a pure fit's names and priors, after the prefix "k.". The likelihood's follow.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._arrays import Params, dot, to_float
from ..conditioning._data import Data
from ..conditioning._hyper import as_given, in_units, input_spreads, kernel_starts, start_at
from ..gp._hsgp import HSGP, expansion_of, with_kernel
from ..inference._newton import SHORTEST, SHRINK
from ..likelihoods._base import Likelihood
from ..priors._defaults import GivenPriors, Priors, kind_of, resolve
from ..priors._densities import Density
from ..priors._hyperparameters import LENGTHS, KernelParameters, Slots, coefficient_width, kernel_at
from ..priors._space import Space
from ._rows import JointResponses

# Newton's steps to the best constant predictors of a user's likelihood. A log sd gains half a unit
# in each, so this reaches responses of any size.
_LEVEL_STEPS = 100


def _prefixed(index: int, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{index}.{name}": value for name, value in values.items()}


def _default_priors(gps: tuple[HSGP, ...], likelihood: Likelihood) -> Priors:
    """For data whose sds are all 1."""
    priors: Priors = {}
    with jax.ensure_compile_time_eval():
        for index, gp in enumerate(gps):
            sds = [np.ones(width) for width in expansion_of(gp).widths]
            own = KernelParameters.of(gp.kernel, sds).kernel_priors(1.0, None)
            priors |= _prefixed(index, own | {"intercept": dist.Normal()})
        for name, value in likelihood._parameters().items():
            priors[name] = dist.ImproperUniform(dist.constraints.real, value.shape, ())
    return priors


def chosen_priors(gps: tuple[HSGP, ...], likelihood: Likelihood, priors: GivenPriors) -> Priors:
    """The caller's `priors`, checked, by the full name of each parameter that they cover."""
    defaults = _default_priors(gps, likelihood)
    resolved = resolve(defaults, priors)
    chosen = {name: prior for name, prior in resolved.items() if prior is not defaults[name]}
    for index in range(len(gps)):
        intercept = f"{index}.intercept"
        given = chosen.get(intercept)
        if isinstance(given, dist.Distribution) and type(given) is not dist.Normal:
            raise ValueError(f"The prior of {intercept} must be a Normal, or a number.")
        if likelihood._has_outputs:
            own = [name for name in defaults if name.startswith(f"{index}.")]
            alphas = [name for name in own if kind_of(name) == "alpha"]
            chosen = dict.fromkeys(alphas[:1], 1.0) | {intercept: 0.0} | chosen
    # As arrays, so that other numbers need no other program.
    return jax.tree.map(lambda a: to_float(a) if isinstance(a, float | np.ndarray) else a, chosen)


def levels(responses: JointResponses) -> tuple[Array, Array]:
    """Each predictor's center and scale.

    Unless the likelihood knows them, they are the constants that fit best, and the sds of the
    working residuals there.
    """
    offset = responses.offset
    known = responses.likelihood._levels(responses.y, offset, responses.weights)
    if known is not None:
        return known

    def at(level: Array) -> Array:
        return offset + level[None]

    def step(_: Array, level: Array) -> Array:
        slope, _, precision = responses.slopes(at(level))
        information = jnp.diagonal(precision.sum(axis=0))
        move = jnp.where(
            information > 0, slope.sum(axis=0) / jnp.where(information > 0, information, 1), 0
        )
        value = responses.terms(at(level)).sum()
        size = jax.lax.while_loop(
            lambda size: (
                (size > SHORTEST) & ~(responses.terms(at(level + size * move)).sum() >= value)
            ),
            lambda size: size / SHRINK,
            jnp.ones_like(value),
        )
        return jnp.where(size > SHORTEST, level + size * move, level)

    held = jax.lax.stop_gradient
    responses = jax.tree.map(lambda a: held(a) if isinstance(a, jax.Array) else a, responses)
    offset = responses.offset
    center = jax.lax.fori_loop(0, _LEVEL_STEPS, step, jnp.zeros_like(offset[0]))
    slope, _, precision = responses.slopes(at(center))
    weights = responses.weights
    squares = dot(1 / jnp.where(weights > 0, weights, 1), slope**2) * weights.sum()
    scale = jnp.sqrt(squares) / jnp.diagonal(precision.sum(axis=0))
    return center, jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def shared_spreads(data: Data, scales: Array, intercepts: Array) -> Array:
    """(K, p + 1): the prior sds of the standardized coefficients, and those of the `intercepts`."""
    count = 0 if data.covariates is None else data.covariates.shape[1]
    spreads = jnp.broadcast_to(coefficient_width(False) * scales[:, None], (len(scales), count))
    return jnp.concatenate([spreads, intercepts[:, None]], axis=1)


@dataclass(frozen=True)
class JointHyperparameters:
    gps: tuple[HSGP, ...]
    likelihood: Likelihood
    slots: tuple[Slots, ...]
    space: Space
    priors: dict[str, Density]  # of the free parameters
    start: Array
    center: Array  # the prior mean of each intercept
    spreads: Array

    @classmethod
    def of(
        cls, gps: tuple[HSGP, ...], likelihood: Likelihood, data: Data, chosen: dict[str, Any]
    ) -> "JointHyperparameters":
        center, scales = levels(JointResponses.of(likelihood, data))
        values, own_priors = likelihood._from_data(data.y, data.weights)
        entries = _default_priors(gps, likelihood) | own_priors | chosen
        intercepts = coefficient_width(False) * scales
        units: Params = {}
        slots = []
        for index, gp in enumerate(gps):
            name = f"{index}.intercept"
            prior = entries.pop(name)
            if name in chosen:
                is_normal = isinstance(prior, dist.Normal)
                center = center.at[index].set(prior.loc if is_normal else prior)
                intercepts = intercepts.at[index].set(prior.scale if is_normal else 0)
            kernel = KernelParameters.of(
                gp.kernel, input_spreads(gp, data.rows[index], data.weights)
            )
            slots.append(kernel.slots)
            units |= _prefixed(index, kernel.prior_units(scales[index]))
            values = values | _prefixed(index, _kernel_start(kernel, scales[index]))

        space = Space.of(entries)
        priors = {
            name: in_units(prior, units[name])
            if name in units and name not in chosen
            else as_given(prior)
            for name, prior in zip(space.names, space.priors, strict=True)
        }
        coordinates = {
            name: start_at(priors[name], shape, values.get(name))
            if name in chosen or name not in values
            else priors[name].inverse(values[name])
            for name, shape in zip(space.names, space.shapes, strict=True)
        }
        start = space.flatten(coordinates, 0.0)
        spreads = shared_spreads(data, scales, intercepts)
        return cls(gps, likelihood, tuple(slots), space, priors, start, center, spreads)

    @property
    def likelihood_names(self) -> list[str]:
        """Those of its parameters that are free, whose coordinates are the last."""
        return [name for name in self.space.names if name in self.likelihood._parameters()]

    @property
    def kernel_size(self) -> int:
        """The number of coordinates that the kernels have."""
        return self.space.size - sum(len(self.space.positions[n]) for n in self.likelihood_names)

    def terms_with_free_rho(self, index: int) -> tuple[int, ...]:
        free = [f"{index}.{dict(slots).get('rho')}" in self.priors for slots in self.slots[index]]
        terms = enumerate(expansion_of(self.gps[index]).terms)
        return tuple(term for term, factors in terms if any(free[i] for i in factors))

    def log_prior(self, u: Array) -> Array:
        logs = (self.priors[name].log_density(free).sum() for name, _, free in self.space.pieces(u))
        return sum(logs, jnp.zeros((), u.dtype))

    def at(self, u: Array) -> tuple[tuple[HSGP, ...], Likelihood]:
        params: Params = {name: jnp.asarray(to_float(a)) for name, a in self.space.fixed.items()}
        params |= {name: self.priors[name].value(free) for name, _, free in self.space.pieces(u)}
        gps = []
        for index, (gp, slots) in enumerate(zip(self.gps, self.slots, strict=True)):
            own = {name: params[f"{index}.{name}"] for factor in slots for _, name in factor}
            gps.append(with_kernel(gp, kernel_at(gp.kernel, slots, own)))
        return tuple(gps), self.likelihood._at(params)


def _kernel_start(kernel: KernelParameters, scale: Array) -> Params:
    """A short ρ, from which a search finds a signal; or the kernel's own, if terms could swap."""
    start = kernel.start(scale, LENGTHS[1])
    if len(kernel.guess) < 2:
        return start
    (own, *_), tried = kernel_starts(kernel, scale, tuple(kernel.guess))
    return {name: jnp.where(tried[0], own[name], value) for name, value in start.items()}
