"""Draws from a density that is roughly standard normal, by many short Hamiltonian chains at once.

For a density ∝ exp(-qᵀq / 2 - V(q)) and a momentum p, the Hamiltonian is split in two:

    H = (qᵀq + pᵀp) / 2 + V(q).

The first part rotates q and p, which is followed exactly, and the second pushes p. So only V limits
the size of a step (Shahbaba, Lan, Johnson and Neal 2014). All of it runs in NumPy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..reporting._progress import report

# Trajectories that adapt the step and are discarded. The chains start at the mode, so few will do.
_WARMUP_DRAWS = 14
# There is a chain for each this many draws, so that warm-up is about half of the work.
_DRAWS_A_CHAIN = 12
# The step is adapted to the chains' mean acceptance, which fewer chains would make noisy.
_LEAST_CHAINS = 8
# The chains advance together, so each one more takes memory.
_MOST_CHAINS = 32
# The longest trajectory. A typical one is 0.7 of this: the quarter turn that forgets its start.
_TRAJECTORY_RADIANS = 2.2
# A trajectory is cut short at this many steps, which bounds the cost of a hard density.
_MOST_STEPS = 64
# The step is adapted to accept this share of trajectories. More would need shorter steps.
_TARGET_ACCEPTANCE = 0.8
# Chains have mixed if successive draws are less correlated than this, at which nine are worth one.
_MOST_CORRELATION = 0.8


class Potential(NamedTuple):
    """V: minus the log density, less the standard normal's. Both take (chains, size) positions."""

    value: Callable[[np.ndarray], np.ndarray]
    gradient: Callable[[np.ndarray], np.ndarray]
    size: int


def _energy(potential: Potential, position: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    """H for each chain."""
    return potential.value(position) + np.sum(position**2 + momentum**2, axis=1) / 2


def _advance(
    potential: Potential, states: np.ndarray, step: float, rng: np.random.Generator
) -> np.ndarray:
    """Move the chains' (chains, size) `states` in place, and return each one's chance to move."""
    # A chain that is stuck at a wall is freed by a shorter step.
    angles = step * rng.uniform(0.4, 1.0, (len(states), 1))
    cos = np.cos(angles)
    sin = np.sin(angles)

    position = states
    momentum = rng.normal(size=states.shape)
    energy_before = _energy(potential, position, momentum)

    half_kick = angles / 2 * potential.gradient(position)
    for _ in range(min(math.ceil(_TRAJECTORY_RADIANS / step), _MOST_STEPS)):
        momentum = momentum - half_kick
        rotated_position = cos * position + sin * momentum
        rotated_momentum = cos * momentum - sin * position
        position = rotated_position
        half_kick = angles / 2 * potential.gradient(position)
        momentum = rotated_momentum - half_kick

    rise = _energy(potential, position, momentum) - energy_before
    acceptance = np.where(np.isfinite(rise), np.exp(-np.maximum(rise, 0)), 0.0)
    is_accepted = rng.random(len(states)) < acceptance
    states[is_accepted] = position[is_accepted]
    return acceptance


def _have_mixed(draws: np.ndarray) -> bool:
    """Whether successive (draws, chains, size) draws differ enough in every coordinate."""
    # With a correlation r, a mean squared jump is 2 (1 - r) times the variance.
    squared_jumps = np.mean(np.diff(draws, axis=0) ** 2, axis=(0, 1))
    return bool(np.all(squared_jumps > 2 * (1 - _MOST_CORRELATION) * draws.var(axis=(0, 1))))


def hamiltonian_draws(
    potential: Potential, n: int, rng: np.random.Generator, chains: int | None = None
) -> tuple[np.ndarray, bool]:
    """(n, size) draws, and whether their chains mixed. The chains start at zero."""
    if chains is None:
        chains = int(np.clip(n // _DRAWS_A_CHAIN, _LEAST_CHAINS, _MOST_CHAINS))
    # It takes a few draws to tell whether a chain has mixed.
    draws_a_chain = max(math.ceil(n / chains), 4)

    states = np.zeros((chains, potential.size))
    # In radians. It is only a start, which the warm-up adapts.
    step = 0.3
    draws = np.empty((draws_a_chain, chains, potential.size))
    with np.errstate(all="ignore"):
        for index in range(_WARMUP_DRAWS):
            report()
            acceptance = _advance(potential, states, step, rng).mean()
            adaptation_rate = 2 - index / _WARMUP_DRAWS
            step *= math.exp((acceptance - _TARGET_ACCEPTANCE) * adaptation_rate)
            step = min(step, _TRAJECTORY_RADIANS / 3)

        for index in range(draws_a_chain):
            report()
            _advance(potential, states, step, rng)
            draws[index] = states

    return draws.reshape(draws_a_chain * chains, potential.size)[-n:], _have_mixed(draws)
