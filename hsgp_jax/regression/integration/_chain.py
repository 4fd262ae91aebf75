"""A Metropolis chain on the tables' entries, for terms that trade places with one another.

Weights correct for all the terms at once, so they fail where the posterior lies far from the
tables' product in several of them, as when five terms share fifty rows. A chain gets there one term
at a time, with that term's table as its proposal.
"""

from collections.abc import Callable

import numpy as np

from ._cavity import ALPHA_STEP
from ._draws import Draws, Proposal

# The chain visits the entries that a table favors up to this many times too often.
_MOST_BOOST = 3.0
# The other coordinates take this many random steps a sweep, of this many of their sds in all.
_STEPS_A_SWEEP = 2
_STEP = 1.2
# The sd of a step within a table, in shapes and in values of α.
_ENTRIES_A_STEP = np.array([2.0, 4.0])
_WARM_UP = 15
_SWEEPS_A_BATCH = 20


def evaluations_a_sweep(proposal: Proposal) -> int:
    return 2 * len(proposal.tables) + 2 * _STEPS_A_SWEEP


class Chain:
    """Its state is an entry of each table, and the standard normals of the other coordinates.

    `value` is minus the log posterior of u.
    """

    def __init__(
        self, proposal: Proposal, value: Callable[[np.ndarray], float], rng: np.random.Generator
    ) -> None:
        self._proposal = proposal
        self._value = value
        self._rng = rng
        tables = proposal.tables
        with np.errstate(divide="ignore", invalid="ignore"):
            boosts = [np.log(table.proposal / table.masses.ravel()) for table in tables]
        self._log_boosts = [np.minimum(boost, np.log(_MOST_BOOST)) for boost in boosts]
        # The density with which each entry is proposed, as against the posterior's.
        self._log_offers = [
            boost + table.rows.log_density.ravel()
            for table, boost in zip(tables, boosts, strict=True)
        ]
        self._entries = np.array([np.argmax(table.masses) for table in tables])
        self._normal = np.zeros(len(proposal.others))
        self._score = self._score_at(self._entries, self._normal)
        self._visited: list[tuple[np.ndarray, np.ndarray]] = []
        self.run(_WARM_UP)
        self._visited.clear()

    def _score_at(self, entries: np.ndarray, normal: np.ndarray) -> float:
        u = self._proposal.assembled(entries[:, None], normal[None])[0]
        boosts = [each[entry] for each, entry in zip(self._log_boosts, entries, strict=True)]
        return sum(boosts) - self._value(u)

    def _attempt(self, entries: np.ndarray, normal: np.ndarray, hastings: float = 0.0) -> None:
        score = self._score_at(entries, normal)
        if score - self._score + hastings > -self._rng.exponential():
            self._entries = entries
            self._normal = normal
            self._score = score

    def _with(self, table: int, entry: int) -> np.ndarray:
        entries = self._entries.copy()
        entries[table] = entry
        return entries

    def _jump(self, table: int, entry: int) -> None:
        offers = self._log_offers[table]
        hastings = offers[self._entries[table]] - offers[entry]
        self._attempt(self._with(table, entry), self._normal, hastings)

    def _step(self, table: int) -> None:
        """To an entry nearby, which frees the chain where the table has too little."""
        masses = self._proposal.tables[table].masses
        place = np.unravel_index(self._entries[table], masses.shape)
        scales = _ENTRIES_A_STEP * (np.array(masses.shape) > 1)
        shape, alpha = place + np.round(scales * self._rng.normal(size=2)).astype(int)
        is_inside = 0 <= shape < masses.shape[0] and 0 <= alpha < masses.shape[1]
        if is_inside and masses[shape, alpha] > 0:
            self._attempt(self._with(table, shape * masses.shape[1] + alpha), self._normal)

    def _step_noise(self) -> None:
        """Move σ alone. The tables hold each α relative to it, so all their entries move."""
        proposal = self._proposal
        steps = round(_ENTRIES_A_STEP[1] * self._rng.normal())
        entries = self._entries.copy()
        for i, table in enumerate(proposal.tables):
            shape, alpha = np.unravel_index(entries[i], table.masses.shape)
            alpha -= steps * table.scaled
            if not (0 <= alpha < table.masses.shape[1] and table.masses[shape, alpha] > 0):
                return
            entries[i] -= steps * table.scaled
        u = proposal.assembled(self._entries[:, None], self._normal[None])[0]
        u[proposal.scale_axes[0]] += steps * ALPHA_STEP
        self._attempt(entries, proposal.normal_of(entries, u))

    def run(self, sweeps: int) -> None:
        rng = self._rng
        size = len(self._normal)
        for offered in self._proposal.entries(sweeps, rng).T:
            for table, entry in enumerate(offered):
                self._jump(table, entry)
                self._step(table)
            for _ in range(_STEPS_A_SWEEP if size else 0):
                step = _STEP * rng.normal(size=size) / np.sqrt(size)
                self._attempt(self._entries, self._normal + step)
            for _ in range(_STEPS_A_SWEEP if self._proposal.scale_axes else 0):
                self._step_noise()
            self._visited.append((self._entries, self._normal))

    def results(self) -> tuple[Draws, np.ndarray, np.ndarray, np.ndarray]:
        """The draws so far, their weights, the mean effects, and their errors by batch means."""
        entries, normal = map(np.array, zip(*self._visited, strict=True))
        draws = self._proposal.described(entries.T, normal)
        pairs = zip(self._log_boosts, entries.T, strict=True)
        weights = np.exp(-sum(boosts[chosen] for boosts, chosen in pairs))
        weights /= weights.sum()
        mean = np.tensordot(weights, draws.effects, 1)
        influence = weights[:, None, None] * (draws.effects - mean)
        batches = np.add.reduceat(influence, np.arange(0, len(weights), _SWEEPS_A_BATCH))
        return draws, weights, mean, np.linalg.norm(batches, axis=0)
