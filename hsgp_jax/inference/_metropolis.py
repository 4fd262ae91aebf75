"""Draws of the hyperparameters around a mode, by Metropolis and Hastings's method.

It needs no gradient and compiles nothing. One block moves at a time, to a proposal from a kernel
density of earlier draws, which soon follows the long tail and the wall of a term that may be zero.

Much of a term's posterior variance can come from rare draws, with a large α or a mask that opens
early. So the chain visits those more often than the posterior does, and they weigh less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Params
from .._progress import report
from ._coordinates import Coordinates
from ._mode import Point

# The sweeps between renewals of the proposals, and those dropped at first and at each later mode.
_ROUND, _WARM_UP, _SETTLING = 100, 30, 4
# The density has this many centers. Its kernels have these widths in sds, and these shares.
_CENTERS, _WIDTHS, _SHARES = 100, np.array([0.35, 1.0, 2.5]), np.array([0.75, 0.17, 0.08])
# The most times too often that a point is visited. With no limit, a heavy prior could be improper.
_MOST_TILT = 100.0


class Energy(Protocol):
    """Minus the log likelihood at some hyperparameters."""

    @property
    def value(self) -> float: ...

    def moved(self, changes: Params) -> Self:
        """The same, with new values for some of them."""

    def prior_variances(self) -> np.ndarray:
        """(terms, rows)."""

    def outputs(self) -> np.ndarray:
        """(2, kinds, rows): the conditional means and variances of what a fit reports."""


class Chain(NamedTuple):
    """Draws of u, each with its importance weight and its `Energy.outputs`."""

    u: np.ndarray
    weights: np.ndarray
    outputs: np.ndarray

    @classmethod
    def joined(cls, chains: Sequence["Chain"]) -> Self:
        return cls(*map(np.concatenate, zip(*chains, strict=True)))


class _Proposals:
    """n draws for one block, from a kernel density around some `known` values of u."""

    def __init__(
        self, block: list[int], known: np.ndarray, n: int, of: Coordinates, rng: np.random.Generator
    ) -> None:
        self._block, self._coordinates, self._sds = block, of, known[:, block].std(axis=0) + 1e-9
        self._centers = rng.choice(known[:, block], _CENTERS) / self._sds
        noise = rng.choice(_WIDTHS, (n, 1), p=_SHARES) * rng.normal(size=(n, len(block)))
        self._points = (rng.choice(self._centers, n) + noise) * self._sds
        self._logs: dict[bytes, float] = {}
        self._evaluate(self._points)
        self._where = {name: at for name, at in of.positions.items() if set(at) & set(block)}
        self._scalars = {
            name: of.constrain(name, self._points[:, [block.index(at[0])]])
            for name, at in self._where.items()
            if len(at) == 1
        }

    def _evaluate(self, points: np.ndarray) -> None:
        squares, widths = cdist(points / self._sds, self._centers) ** 2, _WIDTHS[:, None, None]
        kernels = np.exp(-squares / (2 * widths**2)) / widths ** len(self._sds)
        logs = np.log(_SHARES @ kernels.sum(axis=2) + 1e-300)
        self._logs |= zip(map(np.ndarray.tobytes, points), logs, strict=True)

    def log_density(self, u: np.ndarray) -> float:
        if (key := u[self._block].tobytes()) not in self._logs:
            self._evaluate(u[None, self._block])
        return self._logs[key]

    def trial(self, u: np.ndarray, i: int) -> tuple[np.ndarray, Params, dict[str, float]]:
        """u with the ith draw, and the parameters that this changes, with their log priors."""
        u, values, logs = u.copy(), {}, {}
        u[self._block] = self._points[i]
        for name, at in self._where.items():
            j = i if name in self._scalars else 0
            both = self._scalars.get(name) or self._coordinates.constrain(name, u[None, at])
            values[name], logs[name] = both[0][j], both[1][j]
        return u, values, logs


@dataclass(frozen=True)
class Metropolis:
    """A sampler that carries what it has learnt from one mode to the next."""

    energy: Callable[[Params], Energy]
    coordinates: Coordinates
    blocks: Sequence[list[int]]  # coordinates of u that move together
    rng: np.random.Generator
    # Every draw so far, less its mode; and its weight and prior variances.
    _moves: list[np.ndarray] = field(default_factory=list)
    _variances: list[tuple[float, np.ndarray]] = field(default_factory=list)

    def _tilt(self) -> Callable[[Energy], float]:
        """How many times too often to visit a point: more, where its prior variances are large."""
        if not self._variances:
            return lambda energy: 1.0
        weights, variances = zip(*self._variances, strict=True)
        usual = np.average(variances, axis=0, weights=weights)
        usual = np.maximum(usual, usual.max(axis=1, keepdims=True) / 100) + 1e-300
        return lambda energy: min(1 + (energy.prior_variances() / usual).max(), _MOST_TILT)

    def around(self, mode: Point, n: int) -> Chain:
        """A chain of n draws. Coordinates that are in no block stay at the `mode`."""
        rng, moves, of, draws = self.rng, self._moves, self.coordinates, []
        # A short chain from the mode itself would stay too near it.
        u = mode.u + (moves[-1] if moves else 0)
        priors = {name: of.constrain(name, u[None, at])[1][0] for name, at in of.positions.items()}
        energy, dropped = self.energy(of.point(u)), _SETTLING if moves else _WARM_UP
        gaussian = rng.normal(size=(_WARM_UP, len(u))) @ mode.root.T
        for sweeps in np.split(np.arange(-dropped, n), range(dropped, dropped + n, _ROUND)):
            known, tilt = mode.u + np.vstack([gaussian, *moves]), self._tilt()
            proposals = [_Proposals(block, known, len(sweeps), of, rng) for block in self.blocks]
            boost = tilt(energy)
            for i, sweep in enumerate(sweeps):
                report("sampling the hyperparameters")
                for each in proposals:
                    trial, changes, logs = each.trial(u, i)
                    new, gain = energy.moved(changes), each.log_density(u) - each.log_density(trial)
                    gain += energy.value - new.value + sum(logs[k] - priors[k] for k in logs)
                    if gain + np.log((other := tilt(new)) / boost) > -rng.exponential():
                        u, energy, priors, boost = trial, new, priors | logs, other
                moves.append(u - mode.u)
                self._variances.append((1 / boost, energy.prior_variances()))
                draws += [(u, 1 / boost, energy.outputs())] if sweep >= 0 else []
        return Chain(*map(np.array, zip(*draws, strict=True)))
