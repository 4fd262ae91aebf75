"""NumPyro's NUTS, in coordinates that the Laplace approximation makes nearly standard normal.

The sampler's position is (v, e). The hyperparameters are u = mode + root · v, for a root of their
covariance at the mode, and the model's own coordinates e give the latent vector.

Each chain runs on a thread of its own. It advances by short compiled runs that are driven from
Python, so that a progress bar can move and Ctrl-C is heard.
"""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from scipy.special import ndtri

from .._arrays import Numeric, choose, take, whole_number
from ..reporting._progress import progress_bar, report
from ..reporting._warnings import ConvergenceWarning
from ._compile import Bound
from ._coordinates import Coordinates
from ._mode import HyperMode
from ._posterior import MixturePosterior

# A compiled run has room for this many draws. More would take memory, and save few calls.
_MOST_DRAWS_A_RUN = 32
# Only this many of the latent values are checked for convergence, to bound the cost of that.
_WATCHED_VALUES = 200
# A dense mass matrix follows correlations, but its estimate gets noisier with each coordinate.
_MOST_DENSE_COORDINATES = 12

# Chains whose split R-hat is above this disagree with each other, or with themselves.
_MOST_R_HAT = 1.05
# Fewer effective draws than this leave a mean an error of over 0.1 sd.
_LEAST_EFFECTIVE_DRAWS = 100
# The share of draws that may diverge: a trade between false alarms and a region that was missed.
_MOST_DIVERGING_SHARE = 0.005


@dataclass(frozen=True)
class NUTS:
    """Settings for the sampler, to pass as `method=`; the string "nuts" means these defaults.

    Attributes:
        chains: independent chains, run on as many cores as there are.
        warmup: adaptation steps per chain, which are discarded.
        draws: draws kept per chain.
        target_accept: raise it toward 1 to remove divergences, at the cost of time.
        max_depth: a draw takes at most 2 ** max_depth gradients.
        progress: True or False shows or hides a progress bar; by default long runs have one.

    Raises:
        ValueError: if a count is too small, or `target_accept` does not lie between 0 and 1.

    Example:
        x = np.linspace(0, 10, 30)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=30)
        method = hs.NUTS(chains=2, warmup=300, draws=500)
        fit = hs.fit(hs.Matern52(), x, y, method=method)
        print(fit.draws["rho"].shape)
    """

    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    target_accept: float = 0.9
    max_depth: int = 10
    progress: bool | None = None

    def __post_init__(self) -> None:
        whole_number(self.chains, "chains", 1)
        whole_number(self.warmup, "warmup", 20)
        whole_number(self.draws, "draws", 10)
        whole_number(self.max_depth, "max_depth", 1)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, got {self.target_accept!r}.")


Method: TypeAlias = str | NUTS


def method_name(method: Method) -> str:
    """The caller's `method`, checked, as one of "map", "nuts" and "joint_map"."""
    if isinstance(method, NUTS):
        return "nuts"
    choose(method, ("map", "nuts", "joint_map"), "method")
    return method


class Draw(NamedTuple):
    """What a model keeps of one position of the sampler."""

    latent: Numeric
    mean: Numeric | None  # of the latent vector given u, where that is known
    watched: Numeric  # values whose convergence is to be checked


class NutsTarget(Protocol):
    """A pytree: a density over u and `size` more coordinates e, which are near standard normal."""

    @property
    def size(self) -> int: ...

    def potential(self, u: Array, e: Array) -> Array:
        """Minus the log density."""

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        """What to keep of this position. The key is for any part that is drawn exactly."""


class _NutsSampler(eqx.Module):
    target: NutsTarget
    center: Numeric  # the mode of u
    root: Numeric  # of the covariance of u
    target_accept: float
    warmup: int = eqx.field(static=True)
    max_depth: int = eqx.field(static=True)

    def split(self, position: Array) -> tuple[Array, Array]:
        """u and e."""
        d = len(self.center)
        return self.center + self.root @ position[:d], position[d:]

    def potential(self, position: Array) -> Array:
        return self.target.potential(*self.split(position))

    def kernel(self, start: ParamInfo, key: Array) -> tuple[HMCState, Callable[..., HMCState]]:
        """NumPyro's first state and its transition, which works only once that has been made."""
        init, step = hmc(self.potential, algo="NUTS")
        state = init(
            start,
            self.warmup,
            step_size=0.2,
            dense_mass=len(start.z) <= _MOST_DENSE_COORDINATES,
            target_accept_prob=self.target_accept,
            trajectory_length=None,
            max_tree_depth=self.max_depth,
            rng_key=key,
        )
        return jax.tree.map(_strongly_typed, state), step


def _strongly_typed(leaf: PyTree) -> Array:
    """Without a weak dtype, with which the first state would need a program of its own."""
    leaf = jnp.asarray(leaf)
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else jnp.asarray(leaf, leaf.dtype)


def _unevaluated_state(sampler: _NutsSampler, position: Array, seed: Array) -> HMCState:
    """A first state, whose potential and gradient are placeholders."""
    # A potential above that of any point, so that the first proposal is accepted.
    unknown_potential = 1e300
    start = ParamInfo(position, jnp.asarray(unknown_potential), jnp.zeros_like(position))
    state, _ = sampler.kernel(start, jax.random.key(seed))
    return state


def _record(sampler: _NutsSampler, state: HMCState) -> tuple[Array, Draw, dict[str, Array]]:
    """What is kept of a state: u, the model's `Draw`, and the sampler's statistics."""
    u, e = sampler.split(state.z)
    draw = sampler.target.record(u, e, jax.random.fold_in(state.rng_key, 7))
    stride = max(math.ceil(len(draw.watched) / _WATCHED_VALUES), 1)
    statistics = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
    return u, draw._replace(watched=draw.watched[::stride]), statistics


def _run(sampler: _NutsSampler, state: HMCState, count: Array) -> tuple[HMCState, PyTree]:
    """Take `count` draws. Their records lie at the front of arrays of `_MOST_DRAWS_A_RUN`."""
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = sampler.kernel(start, state.rng_key)

    def take_draw(index: Array, carry: tuple[HMCState, PyTree]) -> tuple[HMCState, PyTree]:
        state, records = carry
        state = transition(state)
        record = _record(sampler, state)
        return state, jax.tree.map(lambda kept, new: kept.at[index].set(new), records, record)

    shapes = jax.eval_shape(partial(_record, sampler), state)
    empty = jax.tree.map(lambda one: jnp.zeros((_MOST_DRAWS_A_RUN, *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(0, count, take_draw, (state, empty))


def _state_at(sampler: Bound, position: np.ndarray, seed: int) -> HMCState:
    """A first state, with its potential and gradient.

    Those come from one draw with an infinite mass, which cannot move. A program of their own would
    compile the model a second time.
    """
    state = sampler.device(_unevaluated_state, position, np.int64(seed))
    adaptation = state.adapt_state
    immovable = adaptation._replace(
        inverse_mass_matrix=np.zeros(adaptation.inverse_mass_matrix.shape)
    )
    evaluated, _ = sampler.device(_run, state._replace(adapt_state=immovable), np.int64(1))
    return state._replace(potential_energy=evaluated.potential_energy, z_grad=evaluated.z_grad)


def _random_start(
    sampler: Bound, size: int, potential_at_mode: float, rng: np.random.Generator
) -> HMCState:
    """A standard normal position, whose sd is halved while its potential is far too high."""
    # Far up a wall, a chain would spend its warm-up shrinking the step.
    highest = potential_at_mode + 10 * size + 100
    for sd in 0.5 ** np.arange(20):
        position = sd * rng.normal(size=size)
        state = _state_at(sampler, position, seed=int(rng.integers(2**31)))
        if float(state.potential_energy) < highest:
            break
    return state


def _run_chain(
    sampler: Bound, options: NUTS, on_draws: Callable[[int], object], stop: Event, state: HMCState
) -> PyTree:
    """One chain's records after warm-up, or None if it was told to `stop` first."""
    total = options.warmup + options.draws
    kept = []
    done = 0
    run_length = 1
    # A chain returns to Python about this often, so that Ctrl-C is heard.
    run_seconds = 0.25
    while done < total:
        if stop.is_set():
            return None
        began = time.monotonic()

        is_warmup = done < options.warmup
        phase_end = options.warmup if is_warmup else total
        count = min(run_length, phase_end - done)
        state, records = sampler.device(_run, state, np.int64(count))
        # The copy to the host waits for the run, so that the time below is its own.
        records = take(jax.tree.map(np.asarray, records), np.arange(count))
        if not is_warmup:
            kept.append(records)
        done += count
        on_draws(count)

        seconds = time.monotonic() - began + 1e-9
        affordable = int(count * run_seconds / seconds)
        run_length = max(1, min(affordable, 2 * run_length, _MOST_DRAWS_A_RUN))
    return jax.tree.map(lambda *runs: np.concatenate(runs), *kept)


def _run_chains(
    target: NutsTarget, mode: HyperMode, options: NUTS, rng: np.random.Generator, heavy: bool
) -> PyTree:
    """u, the `Draw` and the sampler's statistics, each with the leading shape (chains, draws)."""
    unbound = _NutsSampler(
        target=target,
        center=mode.point.u,
        root=mode.root,
        target_accept=float(options.target_accept),
        warmup=options.warmup,
        max_depth=options.max_depth,
    )
    sampler = Bound(unbound, quickly=not heavy)
    size = len(mode.point.u) + target.size

    # This compiles the programs once, and not in every thread.
    report("compiling the sampler")
    potential_at_mode = float(_state_at(sampler, np.zeros(size), seed=0).potential_energy)
    starts = [_random_start(sampler, size, potential_at_mode, rng) for _ in range(options.chains)]

    total_draws = (options.warmup + options.draws) * options.chains
    threads = min(options.chains, os.cpu_count() or 1)
    stop = Event()
    with (
        progress_bar(total_draws, "NUTS", options.progress) as bar,
        ThreadPoolExecutor(threads) as pool,
    ):
        try:
            chains = list(pool.map(partial(_run_chain, sampler, options, bar.update, stop), starts))
        finally:
            # After an error or Ctrl-C, the pool would otherwise wait for every chain to end.
            stop.set()
    return jax.tree.map(lambda *each: np.stack(each), *chains)


def sample(
    target: NutsTarget,
    mode: HyperMode,
    latent_at_mode: np.ndarray,
    coordinates: Coordinates,
    method: Method,
    rng: np.random.Generator,
    heavy: bool = False,
) -> MixturePosterior:
    """Run NUTS on `target` from around `mode`, check the chains, and return their posterior.

    A `heavy` target repays a thorough compilation.
    """
    options = method if isinstance(method, NUTS) else NUTS()
    u, draws, statistics = _run_chains(target, mode, options, rng, heavy)
    watched = np.concatenate([u, draws.watched], axis=2)
    warning = _check_chains(watched, statistics["diverging"])

    shape = u.shape[:2]
    count = math.prod(shape)
    hyper = coordinates.natural(u.reshape(count, -1))
    by_chain = {name: values.reshape(*shape, *values.shape[1:]) for name, values in hyper.items()}
    posterior = MixturePosterior(
        method="nuts",
        converged=warning is None,
        log_marginal_likelihood=mode.point.log_likelihood,
        estimate={name: values.mean(axis=0) for name, values in hyper.items()},
        mode=(coordinates.point(mode.point.u), latent_at_mode),
        hyper_draws=by_chain,
        probabilities=np.full(count, 1 / count),
        hyper=hyper,
        latent=draws.latent.reshape(count, -1),
        conditional_means=None if draws.mean is None else draws.mean.reshape(count, -1),
        statistics=statistics,
    )
    return posterior.with_warnings(warning)


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The split R-hat and the effective sample size of (chains, draws, ...) values.

    Both are found from the normal scores of their ranks, so that heavy tails do no harm.
    """
    pooled = draws.reshape(-1, *draws.shape[2:])
    ranks = np.argsort(np.argsort(pooled, axis=0, kind="stable"), axis=0)
    scores = ndtri((ranks + 0.5) / len(pooled)).reshape(draws.shape)
    return split_gelman_rubin(scores), np.abs(effective_sample_size(scores))


def _check_chains(draws: np.ndarray, diverging: np.ndarray) -> ConvergenceWarning | None:
    """What is wrong with (chains, draws, values) draws, if anything."""
    # A value that is known, such as the start of a walk, has nothing to converge.
    varies = np.ptp(draws, axis=(0, 1)) != 0
    if varies.any():
        draws = draws[..., varies]
    r_hat, effective_draws = diagnose(draws)

    # The comparisons are negated so that NaN fails them.
    faults = []
    if not r_hat.max() <= _MOST_R_HAT:
        faults.append(f"R-hat reaches {r_hat.max():.2f}")
    if not effective_draws.min() >= _LEAST_EFFECTIVE_DRAWS:
        faults.append(f"the effective sample size falls to {effective_draws.min():.0f}")
    if diverging.mean() > _MOST_DIVERGING_SHARE:
        faults.append(f"{diverging.sum()} of {diverging.size} draws diverged")

    if not faults:
        return None
    return ConvergenceWarning(
        f"NUTS is not to be trusted here: {'; '.join(faults)}. Pass method=hs.NUTS(...) with more "
        "draws or a higher target_accept, or give firmer priors."
    )
