"""NumPyro's NUTS, in coordinates that the Laplace approximation makes nearly standard normal."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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
from ._compile import Bound
from ._coordinates import Coordinates
from ._mode import Mode
from ._posterior import Posterior

# A chain returns to Python about this often, in seconds, so that Ctrl-C is heard; and at least
# once in this many draws.
_RESPONSE = 0.25
_STRIDE = 32
# Of the latent values, this many are checked for convergence.
_WATCHED = 200
# A potential above that of any point, so that the first proposal is accepted.
_UNKNOWN = 1e300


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
    """

    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    target_accept: float = 0.9
    max_depth: int = 10
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 20), ("draws", 10), ("max_depth", 1)):
            whole_number(getattr(self, name), name, least)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, got {self.target_accept!r}.")


Method: TypeAlias = str | NUTS


def method_name(method: Method) -> str:
    if isinstance(method, NUTS):
        return "nuts"
    choose(method, ("map", "nuts", "joint_map"), "method")
    return method


class Draw(NamedTuple):
    latent: Numeric
    mean: Numeric | None  # of the latent vector given u, where that is known
    watched: Numeric  # values whose convergence is to be checked


class Target(Protocol):
    """A pytree: a density over u and `size` more coordinates e, which are near standard normal."""

    @property
    def size(self) -> int: ...

    def potential(self, u: Array, e: Array) -> Array: ...

    def record(self, u: Array, e: Array, key: Array) -> Draw: ...


class _Sampler(eqx.Module):
    target: Target
    center: Numeric
    root: Numeric
    target_accept: float
    warmup: int = eqx.field(static=True)
    max_depth: int = eqx.field(static=True)

    def split(self, position: Array) -> tuple[Array, Array]:
        d = len(self.center)
        return self.center + self.root @ position[:d], position[d:]

    def potential(self, position: Array) -> Array:
        return self.target.potential(*self.split(position))

    def kernel(self, start: ParamInfo, key: Array) -> tuple[HMCState, Callable[..., HMCState]]:
        init, step = hmc(self.potential, algo="NUTS")
        state = init(
            start,
            self.warmup,
            step_size=0.2,
            dense_mass=len(start.z) <= 12,
            target_accept_prob=self.target_accept,
            trajectory_length=None,
            max_tree_depth=self.max_depth,
            rng_key=key,
        )
        return jax.tree.map(_strongly_typed, state), step


def _strongly_typed(leaf: PyTree) -> Array:
    leaf = jnp.asarray(leaf)
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else jnp.asarray(leaf, leaf.dtype)


def _begin(sampler: _Sampler, position: Array, seed: Array) -> HMCState:
    """The sampler's first state. Its potential is a placeholder until `_evaluated` has run."""
    start = ParamInfo(position, jnp.asarray(_UNKNOWN), jnp.zeros_like(position))
    return sampler.kernel(start, jax.random.key(seed))[0]


def _continue(sampler: _Sampler, state: HMCState, count: Array) -> tuple[HMCState, PyTree]:
    """`count` more draws, at the front of arrays of `_STRIDE`."""
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = sampler.kernel(start, state.rng_key)[1]

    def outputs(state: HMCState) -> PyTree:
        u, e = sampler.split(state.z)
        draw = sampler.target.record(u, e, jax.random.fold_in(state.rng_key, 7))
        watched = draw.watched[:: -(-len(draw.watched) // _WATCHED) or 1]
        stats = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
        return u, draw._replace(watched=watched), stats

    def advance(i: Array, carry: tuple[HMCState, PyTree]) -> tuple[HMCState, PyTree]:
        state = step(carry[0])
        return state, jax.tree.map(lambda kept, new: kept.at[i].set(new), carry[1], outputs(state))

    shapes = jax.eval_shape(outputs, state)
    empty = jax.tree.map(lambda a: jnp.zeros((_STRIDE, *a.shape), a.dtype), shapes)
    return jax.lax.fori_loop(0, count, advance, (state, empty))


def _evaluated(sampler: Bound, state: HMCState) -> HMCState:
    """The state with its potential and gradient, found by one draw that is too heavy to move.

    A program of their own would compile the model a second time.
    """
    adapted = state.adapt_state
    still = np.zeros(adapted.inverse_mass_matrix.shape)
    held = state._replace(adapt_state=adapted._replace(inverse_mass_matrix=still))
    found = sampler.device(_continue, held, np.int64(1))[0]
    return state._replace(potential_energy=found.potential_energy, z_grad=found.z_grad)


def _chains(
    target: Target, mode: Mode, options: NUTS, rng: np.random.Generator, heavy: bool
) -> PyTree:
    """u, the `Draw` and the sampler's statistics, each led by (chains, draws)."""
    settings = float(options.target_accept), options.warmup, options.max_depth
    sampler = Bound(_Sampler(target, mode.point.u, mode.root, *settings), quickly=not heavy)
    size = len(mode.point.u) + target.size
    total = options.warmup + options.draws
    stop = Event()
    report("compiling the sampler")
    # Once, here, rather than in every thread.
    center = _evaluated(sampler, sampler.device(_begin, np.zeros(size), np.int64(0)))

    def start() -> HMCState:
        for width in 0.5 ** np.arange(20):
            position = width * rng.normal(size=size)
            seed = np.int64(rng.integers(2**31))
            state = _evaluated(sampler, sampler.device(_begin, position, seed))
            # Far up a wall, a chain would spend its warm-up shrinking the step.
            if float(state.potential_energy) < float(center.potential_energy) + 10 * size + 100:
                break
        return state

    def chain(state: HMCState) -> PyTree:
        parts = []
        done = 0
        stride = 1
        while done < total and not stop.is_set():
            began = time.monotonic()
            count = min(stride, (options.warmup if done < options.warmup else total) - done)
            state, part = sampler.device(_continue, state, np.int64(count))
            part = take(jax.tree.map(np.asarray, part), np.arange(count))
            parts += [part] if done >= options.warmup else []
            done += count
            bar.update(count)
            fitting = int(count * _RESPONSE / (time.monotonic() - began + 1e-9))
            stride = max(1, min(fitting, 2 * stride, _STRIDE))
        return parts and jax.tree.map(lambda *p: np.concatenate(p), *parts)

    states = [start() for _ in range(options.chains)]
    with (
        progress_bar(total * options.chains, "NUTS", options.progress) as bar,
        ThreadPoolExecutor(min(options.chains, os.cpu_count() or 1)) as pool,
    ):
        try:
            chains = list(pool.map(chain, states))
        finally:
            stop.set()
    return jax.tree.map(lambda *c: np.stack(c), *chains)


def sample(
    target: Target,
    mode: Mode,
    latent_at_mode: np.ndarray,
    coordinates: Coordinates,
    method: Method,
    rng: np.random.Generator,
    heavy: bool = False,
) -> Posterior:
    """Run NUTS on `target` from around `mode`, check the chains, and return their posterior.

    A `heavy` target repays a thorough compilation.
    """
    u, draws, statistics = _chains(
        target, mode, method if isinstance(method, NUTS) else NUTS(), rng, heavy
    )
    faults = _faults(np.concatenate([u, draws.watched], axis=2), statistics["diverging"])
    note = (
        f"NUTS is not to be trusted here: {'; '.join(faults)}. Pass method=hs.NUTS(...) with more "
        "draws or a higher target_accept, or give firmer priors."
    )
    shape = u.shape[:2]
    count = u.shape[0] * u.shape[1]
    hyper = coordinates.natural(u.reshape(count, -1))
    return Posterior(
        "nuts",
        not faults,
        mode.point.log_likelihood,
        {name: values.mean(axis=0) for name, values in hyper.items()},
        (coordinates.point(mode.point.u), latent_at_mode),
        {name: values.reshape(*shape, *values.shape[1:]) for name, values in hyper.items()},
        np.full(count, 1 / count),
        hyper,
        draws.latent.reshape(count, -1),
        conditional_means=None if draws.mean is None else draws.mean.reshape(count, -1),
        statistics=statistics,
    ).with_warnings(note if faults else None)


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective sample size of (chains, draws, ...), on ranks for heavy tails."""
    flat = draws.reshape(-1, *draws.shape[2:])
    ranks = np.argsort(np.argsort(flat, axis=0, kind="stable"), axis=0)
    scores = ndtri((ranks + 0.5) / len(flat)).reshape(draws.shape)
    return split_gelman_rubin(scores), np.abs(effective_sample_size(scores))


def _faults(draws: np.ndarray, diverging: np.ndarray) -> list[str]:
    # A value that is known, such as the start of a walk, has nothing to converge.
    known = np.ptp(draws, axis=(0, 1)) == 0
    r_hat, ess = diagnose(draws if known.all() else draws[..., ~known])
    checks = [
        (not r_hat.max() <= 1.05, f"R-hat reaches {r_hat.max():.2f}"),
        (not ess.min() >= 100, f"the effective sample size falls to {ess.min():.0f}"),
        (diverging.mean() > 0.005, f"{diverging.sum()} of {diverging.size} draws diverged"),
    ]
    return [message for failed, message in checks if failed]
