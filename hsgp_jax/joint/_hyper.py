"""The hyperparameters of several predictors as one unconstrained vector u.

Those of layer k have a pure fit's names and priors, after the prefix "k.". The likelihood's follow.
An intercept has a prior here too, but is one of the weights.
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
from ..conditioning._hyper import (
    as_given,
    in_units,
    input_spreads,
    kernel_starts,
    log_prior_at,
    params_at,
    start_at,
)
from ..gp._hsgp import HSGP, expansion_of, with_kernel
from ..inference._newton import SHORTEST, SHRINK
from ..likelihoods._base import Likelihood
from ..priors._defaults import GivenPriors, Priors, kind_of, resolve
from ..priors._densities import Density
from ..priors._hyperparameters import LENGTHS, KernelParameters, Slots, coefficient_width, kernel_at
from ..priors._space import Space
from ._rows import JointResponses

# Newton's steps to the best constant predictors of a user's likelihood. A log sd gains half a unit
# in each, so this reaches responses as large as e⁵⁰.
_LEVEL_STEPS = 100


def _prefixed(index: int, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{index}.{name}": value for name, value in values.items()}


def _default_priors(gps: tuple[HSGP, ...], likelihood: Likelihood) -> Priors:
    """Return the default prior of every parameter, for data whose sds are all 1."""
    priors: Priors = {}
    with jax.ensure_compile_time_eval():
        for index, gp in enumerate(gps):
            unit_sds = [np.ones(width) for width in expansion_of(gp).widths]
            layer_priors = KernelParameters.of(gp.kernel, unit_sds).kernel_priors(1.0, None)
            layer_priors["intercept"] = dist.Normal()
            priors |= _prefixed(index, layer_priors)

        for name, value in likelihood._parameters().items():
            priors[name] = dist.ImproperUniform(dist.constraints.real, value.shape, ())
    return priors


def _fixed_scale_and_level(index: int, defaults: Priors) -> Priors:
    """Return priors that fix a layer's first α at 1 and its intercept at 0."""
    fixed: Priors = {}
    for name in defaults:
        if name.startswith(f"{index}.") and kind_of(name) == "alpha":
            fixed[name] = 1.0
            break
    fixed[f"{index}.intercept"] = 0.0
    return fixed


def _as_array(leaf: Any) -> Any:
    return to_float(leaf) if isinstance(leaf, float | np.ndarray) else leaf


def chosen_priors(gps: tuple[HSGP, ...], likelihood: Likelihood, priors: GivenPriors) -> Priors:
    """Return the caller's `priors`, checked, by the full name of each parameter that they cover."""
    defaults = _default_priors(gps, likelihood)
    resolved = resolve(defaults, priors)
    chosen = {name: prior for name, prior in resolved.items() if prior is not defaults[name]}

    for index in range(len(gps)):
        intercept = f"{index}.intercept"
        given = chosen.get(intercept)
        if isinstance(given, dist.Distribution) and type(given) is not dist.Normal:
            raise ValueError(f"The prior of {intercept} must be a Normal, or a number.")

        if likelihood._has_outputs:
            # The likelihood's own parameters carry each output's scale and level.
            chosen = _fixed_scale_and_level(index, defaults) | chosen

    # As arrays, so that other numbers need no other program.
    return jax.tree.map(_as_array, chosen)


def levels(responses: JointResponses) -> tuple[Array, Array]:
    """Return each predictor's center and its scale, both (K,).

    Unless the likelihood knows them, they are the constants that fit best, and the sds of the
    working residuals there.
    """
    known = responses.likelihood._levels(responses.y, responses.offset, responses.weights)
    if known is not None:
        return known

    responses = jax.tree.map(_without_derivative, responses)
    center = _best_constants(responses)

    slope, _, precision = responses.derivatives(responses.offset + center[None])
    information = jnp.diagonal(precision.sum(axis=0))
    # The slopes include the rows' weights, so their squares include them twice.
    weights = responses.weights
    squared_slopes = dot(1 / jnp.where(weights > 0, weights, 1), slope**2)
    scale = jnp.sqrt(squared_slopes * weights.sum()) / information

    is_usable = jnp.isfinite(scale) & (scale > 0)
    return center, jnp.where(is_usable, scale, 1)


def _without_derivative(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _best_constants(responses: JointResponses) -> Array:
    """Return the constant predictors that fit best, (K,), by damped diagonal Newton steps."""

    def predictors(level: Array) -> Array:
        return responses.offset + level[None]

    def step(_: Array, level: Array) -> Array:
        slope, _, precision = responses.derivatives(predictors(level))
        information = jnp.diagonal(precision.sum(axis=0))
        is_curved = information > 0
        move = jnp.where(is_curved, slope.sum(axis=0) / jnp.where(is_curved, information, 1), 0)
        value = responses.total(predictors(level))

        def is_too_long(size: Array) -> Array:
            # Written so that a NaN counts as worse.
            is_no_worse = responses.total(predictors(level + size * move)) >= value
            return (size > SHORTEST) & ~is_no_worse

        size = jax.lax.while_loop(is_too_long, lambda size: size / SHRINK, jnp.ones_like(value))
        return jnp.where(size > SHORTEST, level + size * move, level)

    return jax.lax.fori_loop(0, _LEVEL_STEPS, step, jnp.zeros_like(responses.offset[0]))


def shared_spreads(data: Data, scales: Array, intercept_sds: Array) -> Array:
    """Return the prior sds of the standardized coefficients and the intercept, for each predictor.

    The result is (K, covariates + 1), for predictors of these `scales`, (K,).
    """
    covariate_count = 0 if data.covariates is None else data.covariates.shape[1]
    sds = coefficient_width(gaussian=False) * scales[:, None]
    coefficient_sds = jnp.broadcast_to(sds, (len(scales), covariate_count))
    return jnp.concatenate([coefficient_sds, intercept_sds[:, None]], axis=1)


def _intercept_priors(center: Array, scales: Array, chosen: Priors) -> tuple[Array, Array]:
    """Return the prior mean and sd of each intercept, both (K,). A fixed one has the sd 0."""
    means = center
    sds = coefficient_width(gaussian=False) * scales
    for index in range(len(scales)):
        prior = chosen.get(f"{index}.intercept")
        if isinstance(prior, dist.Normal):
            means = means.at[index].set(prior.loc)
            sds = sds.at[index].set(prior.scale)
        elif prior is not None:
            means = means.at[index].set(prior)
            sds = sds.at[index].set(0)
    return means, sds


def _kernel_start(kernel: KernelParameters, scale: Array) -> Params:
    """Return a short ρ, from which a search finds a signal.

    Where several terms could swap roles, the kernel's own length scales say which is which, and so
    are taken if they are plausible.
    """
    short = kernel.start(scale, LENGTHS[1])
    if len(kernel.guess) < 2:
        return short

    starts, is_plausible = kernel_starts(kernel, scale, tuple(kernel.guess))
    own = starts[0]
    return {name: jnp.where(is_plausible[0], own[name], value) for name, value in short.items()}


@dataclass(frozen=True)
class JointHyperparameters:
    """The map from u to the layers and the likelihood, with the prior and the start of u.

    Attributes:
        gps: the layers, whose kernels' parameters are replaced.
        likelihood: the likelihood, likewise.
        slots: for each layer, where the parameters go in its kernel.
        space: the names and the shapes of the parameters, and the values of the fixed ones.
        priors: those of the free parameters.
        start: where the search for u begins.
        center: the prior mean of each intercept, (K,).
        spreads: the `shared_spreads`.
    """

    gps: tuple[HSGP, ...]
    likelihood: Likelihood
    slots: tuple[Slots, ...]
    space: Space
    priors: dict[str, Density]
    start: Array
    center: Array
    spreads: Array

    @classmethod
    def of(
        cls, gps: tuple[HSGP, ...], likelihood: Likelihood, data: Data, chosen: dict[str, Any]
    ) -> "JointHyperparameters":
        """Scale the default priors and the starts to the data. `chosen` is from `chosen_priors`."""
        center, scales = levels(JointResponses.of(likelihood, data))
        center, intercept_sds = _intercept_priors(center, scales, chosen)
        spreads = shared_spreads(data, scales, intercept_sds)

        start_values, likelihood_priors = likelihood._from_data(data.y, data.weights)
        entries = _default_priors(gps, likelihood) | likelihood_priors | chosen
        units: Params = {}
        slots = []
        for index, gp in enumerate(gps):
            del entries[f"{index}.intercept"]
            input_sds = input_spreads(gp, data.rows[index], data.weights)
            kernel = KernelParameters.of(gp.kernel, input_sds)
            slots.append(kernel.slots)
            units |= _prefixed(index, kernel.prior_units(scales[index]))
            start_values = start_values | _prefixed(index, _kernel_start(kernel, scales[index]))

        space = Space.of(entries)
        priors = {}
        start_coordinates = {}
        for name, prior, shape in zip(space.names, space.priors, space.shapes, strict=True):
            is_default = name not in chosen
            if is_default and name in units:
                priors[name] = in_units(prior, units[name])
            else:
                priors[name] = as_given(prior)

            if is_default and name in start_values:
                start_coordinates[name] = priors[name].inverse(start_values[name])
            else:
                # The caller's prior may rule out the usual start.
                start_coordinates[name] = start_at(priors[name], shape, start_values.get(name))

        start = space.flatten(start_coordinates, default=0.0)
        return cls(gps, likelihood, tuple(slots), space, priors, start, center, spreads)

    @property
    def likelihood_names(self) -> list[str]:
        """The likelihood's free parameters, whose coordinates are the last."""
        own = self.likelihood._parameters()
        return [name for name in self.space.names if name in own]

    @property
    def kernel_size(self) -> int:
        """The number of coordinates that the kernels have."""
        positions = self.space.positions
        likelihood_size = sum(len(positions[name]) for name in self.likelihood_names)
        return self.space.size - likelihood_size

    def terms_with_free_rho(self, index: int) -> tuple[int, ...]:
        """Return the terms of layer `index` that have a length scale which is fitted."""
        has_free_rho = []
        for factor_slots in self.slots[index]:
            name = dict(factor_slots).get("rho")
            has_free_rho.append(name is not None and f"{index}.{name}" in self.priors)

        terms = []
        for term, factors in enumerate(expansion_of(self.gps[index]).terms):
            if any(has_free_rho[factor] for factor in factors):
                terms.append(term)
        return tuple(terms)

    def log_prior(self, u: Array) -> Array:
        """Return the log prior density of u."""
        return log_prior_at(self.space, self.priors, u)

    def layers_at(self, u: Array) -> tuple[HSGP, ...]:
        """Return the layers, with their kernels at u."""
        params = params_at(self.space, self.priors, u)
        layers = []
        for index, (gp, slots) in enumerate(zip(self.gps, self.slots, strict=True)):
            names = [name for factor_slots in slots for _, name in factor_slots]
            own_params = {name: params[f"{index}.{name}"] for name in names}
            layers.append(with_kernel(gp, kernel_at(gp.kernel, slots, own_params)))
        return tuple(layers)

    def likelihood_at(self, u: Array) -> Likelihood:
        """Return the likelihood, with its parameters at u."""
        return self.likelihood._at(params_at(self.space, self.priors, u))
