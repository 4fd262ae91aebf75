"""NumPyro's NUTS, in coordinates that the Laplace approximation makes nearly standard normal."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from .._arrays import whole_number
from ._compile import Bound, precise
from ._laplace import rescaling
from ._linear import LinearProblem
from ._minimize import progress_bar
from ._search import Mode

_STRIDE = 25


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


class _Target(eqx.Module):
    problem: Any
    center: Any
    spread: Any
    # The mode, its drift with u, the root, the Hessian's diagonal and the log scales; or None, if
    # the weights are integrated out.
    weights: Any
    # In their place for an exact GP, whose weights change their meaning with every length scale.
    # It pays for a factorization at each step anyway.
    pseudo_data: Any
    settings: tuple[int, float, int] = eqx.field(static=True)

    def unpack(self, e: Array) -> tuple[Array, Any, Any]:
        """u, z, and the part of the log Jacobian that varies."""
        step = self.spread @ e[: len(self.center)]
        u = self.center + step
        if self.pseudo_data is not None:
            return u, *self.problem.given_pseudo_data(u, *self.pseudo_data, e[len(u) :])
        if self.weights is None:
            return u, None, 0.0
        mode, drift, root, diagonal, log_scales = self.weights
        mean, sd = rescaling(diagonal, self.problem.log_scales(u) - log_scales)
        noise = root.color(e[len(u) :, None], self.problem.layout)[:, 0]
        return u, mean * (mode + step @ drift) + sd * noise, jnp.sum(jnp.log(sd))

    def potential(self, e: Array) -> Array:
        u, z, log_jacobian = self.unpack(e)
        return (
            self.problem.marginal(u)[0] if z is None else self.problem.energy(u, z) - log_jacobian
        )

    def sampler(self, e: Array, key: Array) -> tuple[Any, Any]:
        warmup, target_accept, max_depth = self.settings
        init, step = hmc(self.potential, algo="NUTS")
        state = init(
            ParamInfo(e, *jax.value_and_grad(self.potential)(e)),
            warmup,
            step_size=0.2,
            dense_mass=len(e) <= 12,
            target_accept_prob=target_accept,
            trajectory_length=None,
            max_tree_depth=max_depth,
            rng_key=key,
        )
        return jax.tree.map(
            lambda a: (
                a
                if jax.dtypes.issubdtype(jnp.asarray(a).dtype, jax.dtypes.prng_key)
                else jnp.asarray(a, jnp.asarray(a).dtype)
            ),
            state,
        ), step


def _begin(target: _Target, e: Array, seed: Array) -> Any:
    return target.sampler(e, jax.random.key(seed))[0]


def _continue(target: _Target, state: Any) -> Any:
    step = target.sampler(state.z, state.rng_key)[1]

    def draw(state: Any, _: None) -> Any:
        state = step(state)
        stats = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
        return state, (*target.unpack(state.z)[:2], stats)

    return jax.lax.scan(draw, state, length=_STRIDE)


def sample(
    problem: Any, mode: Mode, marginal: bool, options: NUTS, rng: np.random.Generator
) -> Any:
    """(u, z, statistics), each led by (chains, draws). z is None if it is integrated out."""
    point, weights, pseudo_data = mode.point, None, None
    if isinstance(problem, LinearProblem) and problem.model.operator.design.anchors is not None:
        pseudo_data = Bound(problem)(LinearProblem.pseudo_data, point.u, point.mode)
    elif not marginal:
        drift = np.zeros((len(point.u), len(point.mode))) if mode.drift is None else mode.drift
        weights = point.mode, drift, point.root, point.diagonal, point.log_scales
    settings = options.warmup, options.target_accept, options.max_depth
    target = Bound(_Target(problem, point.u, mode.spread, weights, pseudo_data, settings))
    size = len(point.u) + (0 if marginal else len(point.mode))
    total, stop = options.warmup + options.draws, Event()

    def start() -> Any:
        for width in 0.5 ** np.arange(20):
            state = target.device(
                _begin, width * rng.normal(size=size), np.int64(rng.integers(2**31))
            )
            # Far up a wall, a chain would spend its warm-up shrinking the step.
            if float(state.potential_energy) < point.value + 10 * size + 1000:
                break
        return state

    def chain(state: Any) -> Any:
        parts = []
        for done in range(0, total, _STRIDE):
            state, part = target.device(_continue, state)
            parts.append(jax.tree.map(np.asarray, part))
            bar.update(min(_STRIDE, total - done))
            if stop.is_set():
                return None
        return jax.tree.map(lambda *p: np.concatenate(p)[options.warmup : total], *parts)

    with precise():
        states = [start() for _ in range(options.chains)]
    # Compiled here once, rather than by every thread.
    target.device(_continue, states[0])
    workers = min(options.chains, os.cpu_count() or 1)
    with (
        progress_bar(total * options.chains, "NUTS", options.progress) as bar,
        ThreadPoolExecutor(workers) as pool,
    ):
        try:
            chains = list(pool.map(chain, states))
        finally:
            stop.set()
    return jax.tree.map(lambda *c: np.stack(c), *chains)
