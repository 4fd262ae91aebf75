"""A pure fit's hyperparameters as one unconstrained vector u, with `fit`'s names and priors."""

from collections.abc import Callable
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
from ._data import Data, scales_of, sizes_itself
from ._responses import Responses, weighted_deviation
from .designs._linalg import epsilon

# A ρ is short for a basis if it is this many radians of the highest frequency. The basis still
# holds it, and a signal cannot yet be taken for noise.
_SHORT_RADIANS = 10.0
# A restart has these shares of the best mode's ρ and σ.
_RESTART_RHO = 0.4
_RESTART_SIGMA = 0.3


def _names(likelihood: Likelihood, taken: Any) -> dict[str, str]:
    """The name of each of its parameters among the priors → its own."""
    return {f"likelihood_{n}" if n in taken else n: n for n in likelihood._parameters()}


def _default_priors(gp: HSGP, likelihood: Likelihood) -> tuple[dict[str, Any], dict[str, str]]:
    """For data whose sds are all 1, with the likelihood's last; and the `_names` of those."""
    kernel = KernelParameters.of(gp.kernel, [np.ones(len(n)) for n in expansion_of(gp).names])
    with jax.ensure_compile_time_eval():
        priors = kernel.kernel_priors(1.0, None) | {"intercept": dist.Normal()}
        names = _names(likelihood, priors)
        values = likelihood._parameters()
        known = likelihood._priors(1.0, False) if isinstance(likelihood, Family) else {}
        for name, field in names.items():
            flat = dist.ImproperUniform(dist.constraints.real, values[field].shape, ())
            priors[name] = known.get(field, flat)
    return priors, names


def chosen_priors(gp: HSGP, likelihood: Likelihood, priors: GivenPriors, has_se: bool) -> Priors:
    """The caller's `priors`, checked, by the full name of each parameter that they cover."""
    if priors is None:
        return {}
    defaults = _default_priors(gp, likelihood)[0]
    if asks_for_period(priors) and "period" not in defaults:
        raise ValueError(
            "The period is part of the basis, so fit_map cannot fit it. hs.fit takes a prior for "
            "it, and searches among its many modes."
        )
    resolved = resolve(defaults, priors, ("sigma",) if has_se else ())
    chosen = {name: prior for name, prior in resolved.items() if prior is not defaults[name]}
    # As arrays, so that other numbers need no other program.
    return jax.tree.map(lambda a: to_float(a) if isinstance(a, float | np.ndarray) else a, chosen)


def input_spreads(gp: HSGP, located: Any, weights: Array) -> list[Array]:
    """The sd of each factor's inputs. One that happens to be constant gives no unit."""

    def spread(values: Array, unit: float) -> Array:
        deviation = weighted_deviation(to_float(values), weights)
        varies = deviation > 4 * epsilon() * jnp.abs(values).max().astype(deviation.dtype)
        return jnp.where(varies, deviation * unit, 1)

    spreads = []
    for rows, bases in zip(located, expansion_of(gp).bases, strict=True):
        if isinstance(rows, Located):
            # The domain of a sine is half a turn of its phase.
            units = [4 * basis.half_length if isinstance(basis, Sine) else 1.0 for basis in bases]
            spreads.append(jnp.stack(list(map(spread, rows.axes, units))))
        else:
            spreads.append(jnp.stack([spread(column, 1.0) for column in rows.T]))
    return spreads


def in_units(prior: dist.Distribution, unit: Numeric) -> Density:
    """Of a default prior, whose value is then multiplied by `unit`."""
    with jax.ensure_compile_time_eval():
        plain = density(prior) or as_given(prior)
    return Density(
        lambda u: unit * plain.value(u), lambda x: plain.inverse(x / unit), plain.log_density
    )


def as_given(prior: dist.Distribution, step: Numeric = 1.0) -> Density:
    """Of the caller's prior. One unit of its coordinate is a `step` of NumPyro's."""
    return Density(
        lambda u: constrain(prior, u * step)[0],
        lambda x: unconstrain(prior, x) / step,
        lambda u: constrain(prior, u * step)[1],
    )


def start_at(prior: Density, shape: tuple[int, ...], value: Numeric | None) -> Array:
    """The coordinates of a value; or roughly of the mode, if the prior rules that value out."""
    grid = jnp.asarray(to_float(np.sinh(np.linspace(-4, 4, 161))))
    logs = jax.vmap(lambda u: prior.log_density(jnp.broadcast_to(u, shape)).sum())(grid)
    mode = grid[jnp.argmax(jnp.where(jnp.isfinite(logs), logs, -jnp.inf))]
    u = jnp.nan if value is None else prior.inverse(jnp.broadcast_to(value, shape))
    return jnp.where(jnp.isfinite(u), u, mode)


def kernel_starts(
    kernel: KernelParameters, scale: Array, free: tuple[str, ...]
) -> tuple[list[Params], Array]:
    """With whether each is to be tried. The last has the shortest length scales, and always is."""
    starts = [kernel.start(scale, length) for length in LENGTHS]
    guess = {name: jnp.exp(log) for name, log in kernel.guess.items() if name in free}
    if not guess:
        return starts[-1:], jnp.array([True])
    ratios = jnp.hstack([rho / kernel.units.get(name, 1.0) for name, rho in guess.items()])
    plausible = jnp.all((PLAUSIBLE[0] < ratios) & (ratios < PLAUSIBLE[1]))
    if len(ratios) == 1:
        plausible &= jnp.abs(jnp.log(ratios[0] / to_float(np.array(LENGTHS)))).min() > NEARBY
    # Where terms could swap roles, the kernel's own length scales say which is which.
    place = 0 if len(guess) > 1 else len(starts) - 1
    starts.insert(place, starts[0] | guess)
    return starts, plausible | (np.arange(len(starts)) != place)


def _coefficient_spreads(data: Data, likelihood: Likelihood, scale: Array) -> Array:
    count = 0 if data.covariates is None else data.covariates.shape[1]
    return jnp.full(count, coefficient_width(type(likelihood) is Gaussian) * scale)


def spreads_without_intercept(data: Data, responses: Responses) -> Array:
    """The prior sds of the shared weights in `condition`."""
    if data.covariates is None:
        return to_float(jnp.zeros(1))
    scale = responses.level()[1]
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.append(_coefficient_spreads(data, responses.likelihood, scale), 0)


class Setting(NamedTuple):
    """The model at one u."""

    gp: HSGP
    likelihood: Likelihood
    scales: Array  # the prior sd of each weight, the intercept's last
    mean: Array  # of the intercept's prior, from the center of the responses


@dataclass(frozen=True)
class Hyperparameters:
    gp: HSGP
    likelihood: Likelihood
    slots: Slots
    noise: dict[str, str]  # the likelihood's `_names`
    space: Space
    priors: dict[str, Density]  # of the free parameters
    starts: Array  # (starts, coordinates), with NaN in any that is not to be tried
    # The center of the responses, as they are held and as they were given, and their spread.
    center: Array
    level: Array
    scale: Array
    # The mean of the intercept's prior, from that center, if it is normal.
    mean: Array
    # The prior sds of the standardized coefficients, and that of the intercept.
    spreads: Array
    # Whether the responses are all the same, and nothing else gives their noise.
    constant: Array

    @classmethod
    def of(
        cls, gp: HSGP, data: Data, responses: Responses, chosen: dict[str, Any], origin: Array
    ) -> "Hyperparameters":
        """`origin` was taken from the responses, so the intercept's prior lies that far off."""
        likelihood = responses.likelihood
        (center, scale) = responses.level()
        constant = ~(scale > 4 * epsilon() * jnp.abs(center)) & (likelihood._link == "identity")
        level = origin + center
        scale = jnp.where(constant, jnp.maximum(jnp.abs(level), 1), scale)
        constant &= "sigma" not in chosen and "se" not in data.known

        defaults, noise = _default_priors(gp, likelihood)
        entries = defaults | chosen
        width = coefficient_width(type(likelihood) is Gaussian)
        mean = jnp.zeros_like(scale)
        spread = jnp.zeros_like(scale)
        if "intercept" not in chosen:
            spread = width * scale
        elif type(intercept := chosen["intercept"]) is dist.Normal:
            mean = to_float(intercept.loc) - level
            spread = spread + to_float(intercept.scale)
        if type(entries["intercept"]) is dist.Normal:
            del entries["intercept"]
        space = Space.of(entries)

        kernel = KernelParameters.of(gp.kernel, input_spreads(gp, data.rows, responses.weights))
        units = kernel.prior_units(scale) | ({"sigma": scale} if likelihood._link else {})
        priors = {
            name: as_given(prior) if name in chosen else in_units(prior, units.get(name, 1.0))
            for name, prior in zip(space.names, space.priors, strict=True)
        }
        if "intercept" in priors:
            # On the whole line its coordinate would have the units of y.
            slope = jax.grad(priors["intercept"].value)(start_at(priors["intercept"], (), level))
            step = jnp.where(slope == 1, scale, jnp.minimum(scale / slope, 1))
            priors["intercept"] = as_given(chosen["intercept"], jax.lax.stop_gradient(step))

        def coordinates(values: Params) -> Array:
            found = {
                name: priors[name].inverse(values[name])
                if name in values and name not in chosen
                else start_at(priors[name], shape, values.get(name))
                for name, shape in zip(space.names, space.shapes, strict=True)
            }
            return space.flatten(found, 0.0)

        given = likelihood._parameters()
        given |= likelihood._start(scale, level) if isinstance(likelihood, Family) else {}
        rest = {name: given[field] for name, field in noise.items()} | {"intercept": level}
        values, tried = kernel_starts(kernel, scale, space.names)
        stacked = jax.tree.map(lambda *a: jnp.array(a), *(start | rest for start in values))
        starts = jnp.where(tried[:, None], jax.vmap(coordinates)(stacked), jnp.nan)
        spreads = jnp.append(_coefficient_spreads(data, likelihood, scale), spread)
        numbers = center, level, scale, mean, spreads, constant
        return cls(gp, likelihood, kernel.slots, noise, space, priors, starts, *numbers)

    def positions(self, *names: str) -> np.ndarray:
        """The coordinates of those of these parameters that are free."""
        return np.array([i for name in names for i in self.space.positions.get(name, ())], int)

    @property
    def noise_positions(self) -> np.ndarray:
        return self.positions(*self.noise)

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
            lengths = np.array([_SHORT_RADIANS / wave.rate for wave in waves])
            places = self.positions(name)
            lengths = lengths if len(places) > 1 else np.exp(np.log(lengths).mean())
            short = jnp.ravel(self.priors[name].inverse(jnp.asarray(to_float(lengths))))
            short = jnp.where(jnp.isfinite(short), short, u[places])
            u = u.at[places].set(short, unique_indices=True)
        return u

    def shortened(self, u: Array, rho: float, sigma: float) -> Array:
        """`u` with each ρ and any σ multiplied by these, as far as their priors allow."""
        for name, _, free in self.space.pieces(u):
            factor = {"rho": rho, "sigma": sigma}.get(kind_of(name))
            if factor is not None:
                moved = self.priors[name].inverse(factor * self.priors[name].value(free))
                moved = jnp.where(jnp.isfinite(moved), moved, free)
                u = u.at[self.positions(name)].set(jnp.ravel(moved), unique_indices=True)
        return u

    @property
    def restart(self) -> Callable[[Array], Array] | None:
        """A strong trend draws every start to a long ρ, whose noise may hide a better mode."""
        return (
            partial(self.shortened, rho=_RESTART_RHO, sigma=_RESTART_SIGMA)
            if sizes_itself(self.gp)
            else None
        )

    @property
    def terms_with_free_rho(self) -> tuple[int, ...]:
        free = [dict(slots).get("rho") in self.priors for slots in self.slots]
        terms = enumerate(expansion_of(self.gp).terms)
        return tuple(term for term, factors in terms if any(free[i] for i in factors))

    def log_prior(self, u: Array) -> Array:
        logs = (self.priors[name].log_density(free).sum() for name, _, free in self.space.pieces(u))
        return sum(logs, jnp.zeros((), u.dtype))

    def at(self, u: Array) -> Setting:
        params: Params = {
            name: jnp.asarray(to_float(value)) for name, value in self.space.fixed.items()
        }
        params |= {name: self.priors[name].value(free) for name, _, free in self.space.pieces(u)}
        kernel = kernel_at(self.gp.kernel, self.slots, params)
        gp = with_kernel(self.gp, kernel)
        likelihood = self.likelihood._at({field: params[n] for n, field in self.noise.items()})
        mean = params["intercept"] - self.level if "intercept" in params else self.mean
        return Setting(gp, likelihood, scales_of(gp, self.spreads), mean)
