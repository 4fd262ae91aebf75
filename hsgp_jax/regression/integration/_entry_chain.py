"""A Metropolis chain on the tables' entries, for terms that trade places with one another.

Weights correct for all the terms at once, so they fail where the posterior lies far from the
tables' product in several of them, as when five terms share fifty rows. A chain gets there one term
at a time, with that term's table as its proposal.

Each entry stands for a cell of u, whose volume is its mass over its density in the table. The chain
samples the exact posterior density times those volumes, times a boost for the tails that is
weighed away afterward.
"""

from collections.abc import Callable

import numpy as np

from ._cavity import ALPHA_STEP
from ._draws import Draws, Proposal

# The chain visits the entries that a proposal favors up to this many times too often. The boosts of
# all the tables multiply, so larger ones would leave the weights uneven.
_MOST_BOOST = 3.0
# The coordinates that no table covers take this many random steps a sweep, and so does σ.
_STEPS_A_SWEEP = 2
# The length of such a step, over all those coordinates together. A longer one is refused more.
_STEP_IN_SDS = 1.2
# The sd of a step within a table: in shapes, and in values of α.
_STEP_IN_ENTRIES = np.array([2.0, 4.0])
# Few are needed, since the chain starts at the tables' likeliest entries.
_WARM_UP_SWEEPS = 15
# Errors are judged by the means of batches of this length. Shorter ones would be correlated.
_SWEEPS_A_BATCH = 20


def evaluations_a_sweep(proposal: Proposal) -> int:
    """At most: a jump and a step for each table, and the steps of the rest and of σ."""
    return 2 * len(proposal.tables) + 2 * _STEPS_A_SWEEP


class EntryChain:
    """A chain whose state is an entry of each table, and the normals of the other coordinates.

    Args:
        proposal: The tables.
        value: From u to minus the log posterior.
        rng: The source of all its draws.
    """

    def __init__(
        self, proposal: Proposal, value: Callable[[np.ndarray], float], rng: np.random.Generator
    ) -> None:
        self._proposal = proposal
        self._value = value
        self._rng = rng

        # For each table, (entries,). An entry with no mass is never proposed, and may have NaNs.
        self._log_offers = []
        self._log_boosts = []
        self._log_volumes = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for table, offers in zip(proposal.tables, proposal.offers, strict=True):
                masses = table.masses.ravel()
                self._log_offers.append(np.log(offers))
                self._log_boosts.append(np.log(np.minimum(offers / masses, _MOST_BOOST)))
                self._log_volumes.append(np.log(masses) - table.rows.log_density.ravel())

        self._entries = np.array([np.argmax(table.masses) for table in proposal.tables])
        self._normals = np.zeros(len(proposal.other_axes))
        self._log_target = self._log_target_at(self._entries, self._normals)
        self._visited: list[tuple[np.ndarray, np.ndarray]] = []
        self.run(_WARM_UP_SWEEPS)
        self._visited.clear()

    def run(self, sweeps: int) -> None:
        """Advance the chain, and record its state after each sweep."""
        offered_by_sweep = self._proposal.draw_entries(sweeps, self._rng).T
        for offered in offered_by_sweep:
            for number, entry in enumerate(offered):
                self._jump(number, entry)
                self._step_in_table(number)
            if len(self._normals):
                for _ in range(_STEPS_A_SWEEP):
                    self._step_others()
            if self._proposal.scale_axes:
                for _ in range(_STEPS_A_SWEEP):
                    self._step_noise()
            self._visited.append((self._entries, self._normals))

    def results(self) -> tuple[Draws, np.ndarray, np.ndarray, np.ndarray]:
        """The draws so far, their weights, the (2, outputs) mean effects, and their errors."""
        entries = np.array([entries for entries, _ in self._visited]).T
        normals = np.array([normals for _, normals in self._visited])
        draws = self._proposal.described(entries, normals)

        weights = np.exp(-_sum_over_tables(self._log_boosts, entries))
        weights /= weights.sum()
        mean_effects = np.tensordot(weights, draws.effects, 1)

        influence = weights[:, None, None] * (draws.effects - mean_effects)
        batch_starts = np.arange(0, len(weights), _SWEEPS_A_BATCH)
        batch_sums = np.add.reduceat(influence, batch_starts)
        return draws, weights, mean_effects, np.linalg.norm(batch_sums, axis=0)

    def _u_at(self, entries: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return self._proposal.assembled(entries[:, None], normals[None])[0]

    def _log_target_at(self, entries: np.ndarray, normals: np.ndarray) -> float:
        log_boost = _sum_over_tables(self._log_boosts, entries)
        log_volume = _sum_over_tables(self._log_volumes, entries)
        return float(log_boost + log_volume) - self._value(self._u_at(entries, normals))

    def _attempt(self, entries: np.ndarray, normals: np.ndarray, log_hastings: float = 0.0) -> None:
        """Move to this state with Metropolis and Hastings's probability."""
        log_target = self._log_target_at(entries, normals)
        log_acceptance = log_target - self._log_target + log_hastings
        if log_acceptance > -self._rng.exponential():
            self._entries = entries
            self._normals = normals
            self._log_target = log_target

    def _attempt_entry(self, number: int, entry: int, log_hastings: float = 0.0) -> None:
        entries = self._entries.copy()
        entries[number] = entry
        self._attempt(entries, self._normals, log_hastings)

    def _jump(self, number: int, entry: int) -> None:
        """Try an entry that was drawn afresh from one table."""
        log_offers = self._log_offers[number]
        log_hastings = log_offers[self._entries[number]] - log_offers[entry]
        self._attempt_entry(number, entry, log_hastings)

    def _step_in_table(self, number: int) -> None:
        """Try an entry nearby, which frees the chain where the table has too little mass."""
        masses = self._proposal.tables[number].masses
        place = np.unravel_index(self._entries[number], masses.shape)
        scales = np.where(np.array(masses.shape) > 1, _STEP_IN_ENTRIES, 0.0)
        step = np.round(scales * self._rng.normal(size=2)).astype(int)

        shape, alpha = place + step
        if _has_mass(masses, shape, alpha):
            self._attempt_entry(number, shape * masses.shape[1] + alpha)

    def _step_others(self) -> None:
        size = len(self._normals)
        step = _STEP_IN_SDS * self._rng.normal(size=size) / np.sqrt(size)
        self._attempt(self._entries, self._normals + step)

    def _step_noise(self) -> None:
        """Move σ alone. The tables hold each α relative to it, so all their entries move."""
        proposal = self._proposal
        steps = round(_STEP_IN_ENTRIES[1] * self._rng.normal())

        entries = self._entries.copy()
        for number, table in enumerate(proposal.tables):
            if not table.has_alpha:
                continue
            shape, alpha = divmod(entries[number], table.masses.shape[1])
            if not _has_mass(table.masses, shape, alpha - steps):
                return
            entries[number] -= steps

        u = self._u_at(self._entries, self._normals)
        u[proposal.scale_axes[0]] += steps * ALPHA_STEP
        self._attempt(entries, proposal.normals_of(entries, u))


def _has_mass(masses: np.ndarray, shape: int, alpha: int) -> bool:
    is_inside = 0 <= shape < masses.shape[0] and 0 <= alpha < masses.shape[1]
    return is_inside and masses[shape, alpha] > 0


def _sum_over_tables(by_entry: list[np.ndarray], entries: np.ndarray) -> np.ndarray:
    """Add up a number that each table has for each entry, at (tables, ...) entries."""
    chosen = [values[index] for values, index in zip(by_entry, entries, strict=True)]
    return np.sum(chosen, axis=0)
