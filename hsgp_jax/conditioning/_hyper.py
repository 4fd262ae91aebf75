"""A pure fit's hyperparameters as one unconstrained vector u, with `fit`'s names and priors.

u holds the kernel's free parameters and then the likelihood's. An intercept with a normal prior, as
it has by default, is not among them: it is one more weight, and is integrated out with the rest.

The default priors depend on the spreads of x and y, which may be traced. So each is built once for
data whose sds are all 1, and its value is then multiplied by the data's unit.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._arrays import Numeric, Params, to_float
from ..bases._waves import Sine
from ..gp._hsgp import HSGP, expansion_of, with_kernel
from ..kernels._base import Located
from ..likelihoods._base import Likelihood
from ..likelihoods._continuous import Gaussian
from ..likelihoods._family import Family
from ..priors._defaults import GivenPriors, Priors, asks_for_period, kind_of, resolve
from ..priors._densities import Density, density
from ..priors._hyperparameters import (
    LENGTHS,
    PLAUSIBLE,
    KernelParameters,
    Slots,
    coefficient_width,
    kernel_at,
)
from ..priors._space import Space, constrain, unconstrain
from ._average_information import NEARBY
from ._covariates import CONSTANT_ROUNDINGS
from ._data import Data, scales_of, sizes_itself
from ._responses import TracedResponses, weighted_deviation
from .designs._linalg import epsilon

# A ρ is short for a basis if it is this many radians of the highest frequency. The basis still
# holds it, and a signal cannot yet be taken for noise.
_SHORT_RADIANS = 10.0
# A restart has this share of the best mode's ρ: a trade between falling back into that mode and
# passing over the next.
_RESTART_RHO_SHARE = 0.4
# It has this share of the σ, since some of that noise may be signal.
_RESTART_SIGMA_SHARE = 0.3
# The coordinates among which a prior's mode is sought: dense near 0, and out to ±27.
_MODE_GRID = np.sinh(np.linspace(-4, 4, 161))


def _likelihood_names(likelihood: Likelihood, taken: Container[str]) -> dict[str, str]:
    """From each parameter's name among the priors to its name in the likelihood."""
    names = {}
    for own_name in likelihood._parameters():
        name = f"likelihood_{own_name}" if own_name in taken else own_name
        names[name] = own_name
    return names


def _default_priors(gp: HSGP, likelihood: Likelihood) -> tuple[dict[str, Any], dict[str, str]]:
    """The priors for data whose sds are all 1, the likelihood's last; and `_likelihood_names`."""
    unit_spreads = [np.ones(len(inputs)) for inputs in expansion_of(gp).names]
    kernel = KernelParameters.of(gp.kernel, unit_spreads)

    with jax.ensure_compile_time_eval():
        priors = kernel.kernel_priors(1.0, None) | {"intercept": dist.Normal()}
        names = _likelihood_names(likelihood, taken=priors)
        values = likelihood._parameters()
        of_family = likelihood._priors(1.0, False) if isinstance(likelihood, Family) else {}
        for name, own_name in names.items():
            flat = dist.ImproperUniform(dist.constraints.real, values[own_name].shape, ())
            priors[name] = of_family.get(own_name, flat)
    return priors, names


def chosen_priors(gp: HSGP, likelihood: Likelihood, priors: GivenPriors, has_se: bool) -> Priors:
    """The caller's `priors`, checked, by the full name of each parameter that they cover."""
    if priors is None:
        return {}

    defaults, _ = _default_priors(gp, likelihood)
    if asks_for_period(priors) and "period" not in defaults:
        raise ValueError(
            "The period is part of the basis, so fit_map cannot fit it. hs.fit takes a prior for "
            "it, and searches among its many modes."
        )
    resolved = resolve(defaults, priors, ("sigma",) if has_se else ())
    chosen = {name: prior for name, prior in resolved.items() if prior is not defaults[name]}

    # As arrays, so that other numbers need no other program.
    def as_array(leaf: Any) -> Any:
        return to_float(leaf) if isinstance(leaf, float | np.ndarray) else leaf

    return jax.tree.map(as_array, chosen)


def input_spreads(gp: HSGP, located: Any, weights: Array) -> list[Array]:
    """The sd of each input of each factor of the kernel, or 1 for an input that is constant."""

    def spread(values: Array, unit: float) -> Array:
        deviation = weighted_deviation(to_float(values), weights)
        size = jnp.abs(values).max().astype(deviation.dtype)
        varies = deviation > CONSTANT_ROUNDINGS * epsilon() * size
        return jnp.where(varies, deviation * unit, 1)

    spreads = []
    for rows, bases in zip(located, expansion_of(gp).bases, strict=True):
        if isinstance(rows, Located):
            # These are phases, and the domain of a sine is half a turn of its phase.
            units = [4 * basis.half_length if isinstance(basis, Sine) else 1.0 for basis in bases]
            of_factor = list(map(spread, rows.axes, units))
        else:
            of_factor = [spread(column, 1.0) for column in rows.T]
        spreads.append(jnp.stack(of_factor))
    return spreads


def in_units(prior: dist.Distribution, unit: Numeric) -> Density:
    """The density of a default prior, whose value is then multiplied by `unit`."""
    with jax.ensure_compile_time_eval():
        standard = density(prior) or as_given(prior)
    return Density(
        value=lambda u: unit * standard.value(u),
        inverse=lambda value: standard.inverse(value / unit),
        log_density=standard.log_density,
    )


def as_given(prior: dist.Distribution, step: Numeric = 1.0) -> Density:
    """The density of the caller's prior. One unit of its coordinate is a `step` of NumPyro's."""
    return Density(
        value=lambda u: constrain(prior, u * step)[0],
        inverse=lambda value: unconstrain(prior, value) / step,
        log_density=lambda u: constrain(prior, u * step)[1],
    )


def params_at(space: Space, priors: dict[str, Density], u: Array) -> Params:
    """The fixed parameters, and the free ones at the coordinates `u`."""
    params: Params = {}
    for name, value in space.fixed.items():
        params[name] = jnp.asarray(to_float(value))
    for name, _, coordinates in space.pieces(u):
        params[name] = priors[name].value(coordinates)
    return params


def log_prior_at(space: Space, priors: dict[str, Density], u: Array) -> Array:
    """The log density of `u`, summed over the free parameters."""
    total = jnp.zeros((), u.dtype)
    for name, _, coordinates in space.pieces(u):
        total += priors[name].log_density(coordinates).sum()
    return total


def start_at(prior: Density, shape: tuple[int, ...], value: Numeric | None) -> Array:
    """The coordinates of `value`; or roughly of the prior's mode, if it is None or ruled out."""

    def log_density(u: Array) -> Array:
        return prior.log_density(jnp.broadcast_to(u, shape)).sum()

    grid = jnp.asarray(to_float(_MODE_GRID))
    on_grid = jax.vmap(log_density)(grid)
    mode = grid[jnp.argmax(jnp.where(jnp.isfinite(on_grid), on_grid, -jnp.inf))]

    u = jnp.nan if value is None else prior.inverse(jnp.broadcast_to(value, shape))
    return jnp.where(jnp.isfinite(u), u, mode)


def kernel_starts(
    kernel: KernelParameters, scale: Array, free: tuple[str, ...]
) -> tuple[list[Params], Array]:
    """The kernel's starting values: a few usual length scales, and the kernel's own.

    Args:
        scale: the spread of the responses.
        free: the names of the parameters that are not fixed.

    Returns:
        The starts, and a flag for each that says whether it is to be tried. The last has the
        shortest length scales, and always is.
    """
    starts = [kernel.start(scale, length) for length in LENGTHS]
    own_lengths = {name: jnp.exp(log) for name, log in kernel.guess.items() if name in free}
    if not own_lengths:
        return starts[-1:], jnp.array([True])

    in_sds = jnp.hstack([rho / kernel.units.get(name, 1.0) for name, rho in own_lengths.items()])
    shortest, longest = PLAUSIBLE
    tries_own = jnp.all((shortest < in_sds) & (in_sds < longest))
    if len(in_sds) == 1:
        distances = jnp.abs(jnp.log(in_sds[0] / to_float(np.array(LENGTHS))))
        tries_own &= distances.min() > NEARBY

    # Where terms could swap roles, the kernel's own length scales say which is which. They then
    # come first, since an earlier start wins a tie.
    own_index = 0 if len(own_lengths) > 1 else len(starts) - 1
    starts.insert(own_index, starts[0] | own_lengths)
    return starts, tries_own | (np.arange(len(starts)) != own_index)


def _coefficient_spread(likelihood: Likelihood, scale: Array) -> Array:
    """The default prior sd of the intercept and of each standardized coefficient."""
    return coefficient_width(type(likelihood) is Gaussian) * scale


def _covariate_spreads(data: Data, likelihood: Likelihood, scale: Array) -> Array:
    """The prior sds of the standardized coefficients, (p,)."""
    count = 0 if data.covariates is None else data.covariates.shape[1]
    return jnp.full(count, _coefficient_spread(likelihood, scale))


def spreads_without_intercept(data: Data, responses: TracedResponses) -> Array:
    """The prior sds of the shared weights in `condition`, (p + 1,). The intercept's is 0."""
    if data.covariates is None:
        return to_float(jnp.zeros(1))

    _, scale = responses.level()
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.append(_covariate_spreads(data, responses.likelihood, scale), 0)


def _intercept_as_weight(
    chosen: Any, likelihood: Likelihood, level: Array, scale: Array
) -> tuple[Array, Array]:
    """The prior mean of the intercept's weight, measured from `level`, and its sd.

    `chosen` is the caller's prior, or None. If it is not normal, the intercept is a hyperparameter,
    and its weight is held at zero.
    """
    zero = jnp.zeros_like(scale)
    if chosen is None:
        return zero, _coefficient_spread(likelihood, scale)
    if type(chosen) is dist.Normal:
        return to_float(chosen.loc) - level, zero + to_float(chosen.scale)
    return zero, zero


def _intercept_density(prior: dist.Distribution, level: Array, scale: Array) -> Density:
    """For an intercept that is a hyperparameter, in a coordinate that is free of the units of y.

    One unit of it moves the intercept by at most `scale`; on the whole line, by exactly that.
    """
    plain = as_given(prior)
    slope = jax.grad(plain.value)(start_at(plain, (), level))
    step = jnp.where(slope == 1, scale, jnp.minimum(scale / slope, 1))
    return as_given(prior, jax.lax.stop_gradient(step))


def _start_coordinates(
    space: Space, priors: dict[str, Density], chosen: Container[str], values: Params
) -> Array:
    """u for these starting values. Only a prior that the caller has `chosen` can rule one out."""
    coordinates = {}
    for name, shape in zip(space.names, space.shapes, strict=True):
        if name in values and name not in chosen:
            coordinates[name] = priors[name].inverse(values[name])
        else:
            coordinates[name] = start_at(priors[name], shape, values.get(name))
    return space.flatten(coordinates, 0.0)


class HyperSetting(NamedTuple):
    """The model at one u."""

    gp: HSGP
    likelihood: Likelihood
    scales: Array  # the prior sd of each weight, (groups, k), with the intercept's last
    mean: Array  # of the intercept's prior, measured from the center of the responses


@dataclass(frozen=True)
class Hyperparameters:
    """The map from u to the model, with the prior and the starts of u. It lives within a trace.

    Attributes:
        slots: the names of each kernel factor's parameters.
        likelihood_names: from each likelihood parameter's name among the priors to its own.
        space: which parameters are fixed, and where the others lie in u.
        priors: the density and the transform of each free parameter.
        starts: (starts, d), with NaN in any that is not to be tried.
        center: the center of the responses as they are held, on the scale of the predictor.
        level: the same as they were given, so with any origin added back.
        scale: their spread.
        mean: the mean of the intercept's prior, measured from `level`, if that prior is normal.
        spreads: the prior sds of the standardized coefficients and of the intercept, (p + 1,).
        is_degenerate: whether the responses are all the same, and nothing else gives their noise.
    """

    gp: HSGP
    likelihood: Likelihood
    slots: Slots
    likelihood_names: dict[str, str]
    space: Space
    priors: dict[str, Density]
    starts: Array
    center: Array
    level: Array
    scale: Array
    mean: Array
    spreads: Array
    is_degenerate: Array

    @classmethod
    def of(
        cls, gp: HSGP, data: Data, responses: TracedResponses, chosen: dict[str, Any], origin: Array
    ) -> "Hyperparameters":
        """For the priors that the caller has `chosen`, and responses that have lost an `origin`."""
        likelihood = responses.likelihood
        center, scale = responses.level()
        level = origin + center
        varies = scale > CONSTANT_ROUNDINGS * epsilon() * jnp.abs(center)
        is_constant = ~varies & (likelihood._link == "identity")
        scale = jnp.where(is_constant, jnp.maximum(jnp.abs(level), 1), scale)
        has_default_noise = "sigma" not in chosen and "se" not in data.known

        # Which parameters are in u.
        defaults, likelihood_names = _default_priors(gp, likelihood)
        all_priors = defaults | chosen
        if type(all_priors["intercept"]) is dist.Normal:
            del all_priors["intercept"]
        space = Space.of(all_priors)
        mean, spread = _intercept_as_weight(chosen.get("intercept"), likelihood, level, scale)

        # Their priors, in the units of the data.
        kernel = KernelParameters.of(gp.kernel, input_spreads(gp, data.rows, responses.weights))
        units = kernel.prior_units(scale) | ({"sigma": scale} if likelihood._link else {})
        priors = {}
        for name, prior in zip(space.names, space.priors, strict=True):
            if name == "intercept":
                priors[name] = _intercept_density(prior, level, scale)
            elif name in chosen:
                priors[name] = as_given(prior)
            else:
                priors[name] = in_units(prior, units.get(name, 1.0))

        # Their starts, which differ only in the kernel's length scales.
        of_likelihood = likelihood._parameters()
        if isinstance(likelihood, Family):
            of_likelihood |= likelihood._start(scale, level)
        common = {name: of_likelihood[own_name] for name, own_name in likelihood_names.items()}
        common["intercept"] = level
        of_kernel, is_tried = kernel_starts(kernel, scale, space.names)
        values = [start | common for start in of_kernel]
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *values)
        starts = jax.vmap(partial(_start_coordinates, space, priors, chosen))(stacked)

        return cls(
            gp=gp,
            likelihood=likelihood,
            slots=kernel.slots,
            likelihood_names=likelihood_names,
            space=space,
            priors=priors,
            starts=jnp.where(is_tried[:, None], starts, jnp.nan),
            center=center,
            level=level,
            scale=scale,
            mean=mean,
            spreads=jnp.append(_covariate_spreads(data, likelihood, scale), spread),
            is_degenerate=is_constant & has_default_noise,
        )

    def at(self, u: Array) -> HyperSetting:
        """The layer, the likelihood and the weights' prior at the coordinates `u`."""
        params = params_at(self.space, self.priors, u)
        gp = with_kernel(self.gp, kernel_at(self.gp.kernel, self.slots, params))
        of_likelihood = {own: params[name] for name, own in self.likelihood_names.items()}
        mean = params["intercept"] - self.level if "intercept" in params else self.mean
        return HyperSetting(
            gp, self.likelihood._at(of_likelihood), scales_of(gp, self.spreads), mean
        )

    def log_prior(self, u: Array) -> Array:
        """The log density of u, which includes the Jacobian of its transform."""
        return log_prior_at(self.space, self.priors, u)

    def positions(self, *names: str) -> np.ndarray:
        """The indices in u of these parameters. One that is fixed has none."""
        indices = [index for name in names for index in self.space.positions.get(name, ())]
        return np.array(indices, int)

    @property
    def noise_positions(self) -> np.ndarray:
        """The indices in u of the likelihood's parameters."""
        return self.positions(*self.likelihood_names)

    @property
    def terms_with_free_rho(self) -> tuple[int, ...]:
        """The terms of the kernel's sum in which some length scale is fitted."""
        is_free = [dict(slots).get("rho") in self.priors for slots in self.slots]
        terms = enumerate(expansion_of(self.gp).terms)
        return tuple(term for term, factors in terms if any(is_free[i] for i in factors))

    @property
    def flexible(self) -> Array:
        """The start with the shortest length scales."""
        return self.starts[-1]

    @property
    def short(self) -> Array:
        """The `flexible` start with each ρ short for its basis, unless its prior rules that out."""
        u = self.flexible
        bases: Any = expansion_of(self.gp).bases
        for slots, waves in zip(self.slots, bases, strict=True):
            name = dict(slots).get("rho")
            if name not in self.priors or not all(isinstance(wave, Sine) for wave in waves):
                continue

            positions = self.positions(name)
            lengths = np.array([_SHORT_RADIANS / wave.rate for wave in waves])
            if len(positions) == 1:
                # One ρ serves all the axes.
                lengths = np.exp(np.log(lengths).mean())

            short = jnp.ravel(self.priors[name].inverse(jnp.asarray(to_float(lengths))))
            short = jnp.where(jnp.isfinite(short), short, u[positions])
            u = u.at[positions].set(short, unique_indices=True)
        return u

    def shortened(self, u: Array, rho: float, sigma: float) -> Array:
        """`u` with each ρ and any σ multiplied by these factors, where their priors allow it."""
        factors = {"rho": rho, "sigma": sigma}
        for name, _, coordinates in self.space.pieces(u):
            factor = factors.get(kind_of(name))
            if factor is None:
                continue

            prior = self.priors[name]
            moved = prior.inverse(factor * prior.value(coordinates))
            moved = jnp.where(jnp.isfinite(moved), moved, coordinates)
            u = u.at[self.positions(name)].set(jnp.ravel(moved), unique_indices=True)
        return u

    @property
    def restart(self) -> Callable[[Array], Array] | None:
        """For a layer that sizes itself, the map from the best mode to one more start.

        A strong trend draws every start to a long ρ, whose noise may hide a better mode. So the
        search begins again with a shorter ρ and less noise.
        """
        if not sizes_itself(self.gp):
            return None
        return partial(self.shortened, rho=_RESTART_RHO_SHARE, sigma=_RESTART_SIGMA_SHARE)
