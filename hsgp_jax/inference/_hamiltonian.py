"""Draws from a density that is roughly standard normal, by many short Hamiltonian chains at once.

The normal part of the motion is a rotation and is followed exactly, so only the rest limits the
step (Shahbaba, Lan, Johnson and Neal 2014).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..reporting._progress import report

_WARMUP = 14
_KEPT_A_CHAIN = 12
_CHAINS = (8, 32)
# The longest trajectory, in radians of the rotation, and the most steps that it may take.
_TURN = 2.2
_MOST_STEPS = 64
_ACCEPTANCE = 0.8
# Chains have mixed if successive draws are less correlated than this.
_STICKY = 0.8


class Potential(NamedTuple):
    """Minus the log density, less the standard normal's. Both take (chains, size) positions."""

    value: Callable[[np.ndarray], np.ndarray]
    gradient: Callable[[np.ndarray], np.ndarray]
    size: int


def _move(potential: Potential, e: np.ndarray, step: float, rng: np.random.Generator) -> np.ndarray:
    """Advance each chain in place, and return the probability with which it moved."""
    # A chain that is stuck at a wall is freed by a shorter step.
    h = step * rng.uniform(0.4, 1.0, (len(e), 1))
    cos = np.cos(h)
    sin = np.sin(h)
    q = e
    p = rng.normal(size=e.shape)
    before = potential.value(q) + np.sum(q**2 + p**2, axis=1) / 2
    kick = h / 2 * potential.gradient(q)
    for _ in range(min(math.ceil(_TURN / step), _MOST_STEPS)):
        p = p - kick
        q, p = cos * q + sin * p, cos * p - sin * q
        kick = h / 2 * potential.gradient(q)
        p = p - kick
    rise = potential.value(q) + np.sum(q**2 + p**2, axis=1) / 2 - before
    chance = np.where(np.isfinite(rise), np.exp(-np.maximum(rise, 0)), 0.0)
    moved = rng.random(len(e)) < chance
    e[moved] = q[moved]
    return chance


def hamiltonian_draws(
    potential: Potential, n: int, rng: np.random.Generator, chains: int | None = None
) -> tuple[np.ndarray, bool]:
    """(n, size) draws, and whether their chains mixed. The chains start at zero."""
    chains = chains or int(np.clip(n // _KEPT_A_CHAIN, *_CHAINS))
    e = np.zeros((chains, potential.size))
    step = 0.3
    kept = []
    with np.errstate(all="ignore"):
        for i in range(_WARMUP + max(-(-n // chains), 4)):
            report()
            chance = _move(potential, e, step, rng).mean()
            if i < _WARMUP:
                step = min(step * math.exp((chance - _ACCEPTANCE) * (2 - i / _WARMUP)), _TURN / 3)
            else:
                kept.append(e.copy())
    draws = np.array(kept)
    jumps = np.mean(np.diff(draws, axis=0) ** 2, axis=(0, 1))
    mixed = np.all(jumps > 2 * (1 - _STICKY) * draws.var(axis=(0, 1)))
    return draws.reshape(len(draws) * chains, potential.size)[-n:], bool(mixed)
