"""A table of one term's posterior, over its shapes and its α, given the rest at the mode.

A shape of up to two coordinates, such as ρ and a steepness, is laid on a lattice. The shapes of a
term with more are the states of a Metropolis chain, which runs until the term's moments are steady.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...inference._mode import Mode
from ...reporting._progress import report
from ._cavity import ALPHA_STEP, Cavity, Row

_LATTICE_AXES = 2
# A lattice's step is at most these shares of the prior's sd, and of the sd at the mode.
_STEP_IN_PRIOR_SDS = 0.4
_STEP_IN_SDS = 1.8
# A flat prior counts as one of this sd in u.
_WIDEST_PRIOR = 1.5
# A lattice ends this many nats below its best shape, which is deep enough to cross between modes.
_DEPTH = 9.0
_MOST_SHAPES = 600
# A chain tunes its steps for this many sweeps, and is then judged after each run of as many.
_SWEEPS_A_RUN = 100
_FEWEST_RUNS = 2
_MOST_RUNS = 20
# Nor does it take more operations than this, which is some ten seconds.
_MOST_WORK = 4e11
_SWEEPS_A_BATCH = 10
_ACCEPTANCE = 0.35
# The standard error at which a chain ends: of a mean in sds, and of an sd as a share.
_STEADY = 0.07
# The share of draws that come from the root of the posterior, for when the other terms move.
_DEFENSIVE = 0.15


@dataclass(frozen=True, eq=False)
class Table:
    """A term's posterior on (shapes, alphas) entries.

    Attributes:
        axes: The coordinates of u that it covers: the shape's, and then α's.
        scaled: Whether the last of those is α's.
        points: (shapes, alphas, axes): their values in each entry.
        spacing: (axes,): the width of an entry.
        rows: The `Row` of each shape, stacked.
        masses: The probability of each entry.
        chained: Whether the shapes are the successive states of a chain.
    """

    axes: list[int]
    scaled: bool
    points: np.ndarray
    spacing: np.ndarray
    rows: Row
    masses: np.ndarray
    chained: bool

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each output's mean and variance, and the variance by which its errors are measured."""
        means = self.rows.moments[:, :, 0]
        mean = np.tensordot(self.masses, means, 2)
        variance = np.tensordot(self.masses, self.rows.moments[:, :, 1] + (means - mean) ** 2, 2)
        # Long before its event, a masked term is all but zero.
        halves = variance.reshape(2, -1)
        floored = np.maximum(halves, halves.max(axis=1, keepdims=True) / 100)
        return mean, variance, floored.ravel() + 1e-300

    def effects(self, entries: np.ndarray | slice) -> np.ndarray:
        """(entries, 2, outputs): how each moves every mean, in sds, and every sd, as a share."""
        mean, variance, unit = self._moments
        moments = self.rows.moments.reshape(-1, 2, len(mean))[entries]
        apart = moments[:, 0] - mean
        excess = apart**2 + moments[:, 1] - variance
        return np.stack([apart / np.sqrt(unit), excess / (2 * unit)], axis=1)

    @cached_property
    def proposal(self) -> np.ndarray:
        """How likely each entry is to be drawn, flattened.

        Rare entries with a large variance make up much of a term's sd, so they are drawn more
        often than the posterior has them, and weigh less.
        """
        masses = self.masses.ravel()
        tilted = masses * (1 + np.maximum(self.effects(slice(None))[:, 1].max(axis=1), 0))
        flattened = np.sqrt(masses)
        return (1 - _DEFENSIVE) * tilted / tilted.sum() + _DEFENSIVE * flattened / flattened.sum()

    @cached_property
    def relevance(self) -> np.ndarray:
        """The mean square of each entry's centered means, over that of all; flattened."""
        centered = np.split(self.rows.moments[:, :, 0], 2, axis=2)[1]
        squares = np.mean(centered**2, axis=2).ravel() + 1e-300
        return squares / (self.masses.ravel() @ squares)

    def standard_errors(self) -> np.ndarray:
        """(2, outputs): those that a chain leaves in each mean and sd, by batch means."""
        if not self.chained:
            return np.zeros(self.rows.moments.shape[2:])
        weighted = self.masses.reshape(-1, 1, 1) * self.effects(slice(None))
        batches = weighted.reshape(len(self.masses) // _SWEEPS_A_BATCH, -1, *weighted.shape[1:])
        return np.linalg.norm(batches.sum(axis=1), axis=0)

    def sway(self) -> np.ndarray:
        """(2,): the largest rms effect of the term's hyperparameters on its centered outputs."""
        centered = np.split(self.effects(slice(None)), 2, axis=2)[1]
        return np.sqrt(np.tensordot(self.masses.ravel(), centered**2, 1).max(axis=1))

    def best(self) -> tuple[np.ndarray, float, float]:
        """The likeliest entry's coordinates, its overall log scale, and its nats above the mode."""
        entry = np.unravel_index(np.argmax(self.rows.log_density), self.masses.shape)
        return self.points[entry], self.rows.log_scale[entry], self.rows.log_density[entry]

    def spread(self, count: int) -> np.ndarray:
        """(count, axes): shapes from all over the table, each with the rms of its own α."""
        by_shape = self.masses.sum(axis=1)
        chosen = stratified(np.sqrt(by_shape), count, 0.5)
        shares = self.masses[chosen] / by_shape[chosen, None]
        points = self.points[chosen, 0]
        if self.scaled:
            squares = np.exp(2 * self.points[chosen, :, -1])
            points[:, -1] = np.log(np.sum(shares * squares, axis=1)) / 2
        return points


def stratified(masses: np.ndarray, count: int, offset: float) -> np.ndarray:
    """`count` indices, in order, at even steps of probability from an `offset` in (0, 1)."""
    cumulative = np.cumsum(masses)
    return np.searchsorted(cumulative, (np.arange(count) + offset) / count * cumulative[-1])


def prior_sds(curvature: np.ndarray) -> np.ndarray:
    """The width of each coordinate's prior, from the curvature of minus its log."""
    return np.maximum(curvature, _WIDEST_PRIOR**-2) ** -0.5


def tabulate(
    cavity: Cavity, mode: Mode, prior_curvature: np.ndarray, rng: np.random.Generator
) -> Table:
    """The `Table` of a cavity. `prior_curvature` is that of minus the log prior, in u."""
    axes = cavity.shape_axes
    sds = np.linalg.norm(mode.root[axes], axis=1)
    with np.errstate(all="ignore"):
        if len(axes) > _LATTICE_AXES:
            return _from_chain(cavity, mode, rng)
        widest = _STEP_IN_PRIOR_SDS * prior_sds(prior_curvature)[axes]
        steps = np.minimum(widest, _STEP_IN_SDS * sds)
        table = _from_lattice(cavity, mode.point.u[axes], steps)
        while len(table.masses) == _MOST_SHAPES and np.any(steps < widest):
            # The mode is far narrower than the rest.
            steps = np.minimum(2 * steps, widest)
            table = _from_lattice(cavity, mode.point.u[axes], steps)
        return table


def _table(cavity: Cavity, shapes: np.ndarray, rows: list[Row], steps: np.ndarray | None) -> Table:
    """From the rows of a lattice with these `steps`, or else of a chain."""
    stacked = Row(*(np.array(field) for field in zip(*rows, strict=True)))
    if steps is None:
        masses = softmax(stacked.log_density, axis=1) / len(rows)
    else:
        masses = softmax(stacked.log_density)
    stacked.moments[masses == 0] = 0
    repeated = np.repeat(shapes[:, None], len(cavity.alphas), axis=1)
    alphas = np.broadcast_to(cavity.alphas, (len(shapes), *cavity.alphas.shape))
    widths = np.zeros(shapes.shape[1]) if steps is None else steps
    return Table(
        axes=cavity.shape_axes + cavity.alpha_axes,
        scaled=bool(cavity.alpha_axes),
        points=np.concatenate([repeated, alphas], axis=2),
        spacing=np.append(widths, [ALPHA_STEP] * len(cavity.alpha_axes)),
        rows=stacked,
        masses=masses,
        chained=steps is None,
    )


def _from_lattice(cavity: Cavity, origin: np.ndarray, steps: np.ndarray) -> Table:
    """Flood the lattice from the mode, the neighbors of the likeliest shapes first."""
    start = (0,) * len(origin)
    moves = np.vstack([np.eye(len(origin), dtype=int), -np.eye(len(origin), dtype=int)])
    waiting = [(-np.inf, start)]
    met = {start}
    rows: dict[tuple[int, ...], Row] = {}
    best = -np.inf
    while waiting and len(rows) < _MOST_SHAPES:
        report()
        priority, node = heapq.heappop(waiting)
        if -priority < best - _DEPTH:
            break
        row = cavity.row(origin + steps * node)
        if row is None:
            continue
        rows[node] = row
        log_mass = np.logaddexp.reduce(row.log_density)
        best = max(best, log_mass)
        for neighbor in set(map(tuple, node + moves)) - met:
            met.add(neighbor)
            heapq.heappush(waiting, (-log_mass, neighbor))
    nodes = sorted(rows)
    shapes = origin + steps * np.reshape(nodes, (len(nodes), len(origin)))
    return _table(cavity, shapes, [rows[node] for node in nodes], steps)


class _Chain:
    """Metropolis's method on one coordinate of the shape at a time, and Gibbs's on α."""

    def __init__(self, cavity: Cavity, mode: Mode, rng: np.random.Generator) -> None:
        self._cavity = cavity
        self._rng = rng
        self._u = mode.point.u.copy()
        self._log_density = 0.0
        self._steps = 2 * np.linalg.norm(mode.root, axis=1)

    def sweep(self, tuning: float) -> tuple[np.ndarray, Row]:
        """The next shape and its row. Steps are adjusted at the rate `tuning`."""
        cavity = self._cavity
        for axis in cavity.shape_axes:
            trial = self._u.copy()
            # Heavy tails let it cross between modes.
            trial[axis] += self._steps[axis] * self._rng.standard_t(3)
            log_density = cavity.log_density(trial)
            accepted = log_density - self._log_density > -self._rng.exponential()
            if accepted:
                self._u = trial
                self._log_density = log_density
            self._steps[axis] *= np.exp(tuning * (accepted - _ACCEPTANCE))
        shape = self._u[cavity.shape_axes]
        row = cavity.row(shape)
        assert row is not None
        column = stratified(softmax(row.log_density), 1, self._rng.random())[0]
        self._u[cavity.alpha_axes] = cavity.alphas[column]
        self._log_density = row.log_density[column]
        return shape, row


def _from_chain(cavity: Cavity, mode: Mode, rng: np.random.Generator) -> Table:
    chain = _Chain(cavity, mode, rng)
    for sweep in range(_SWEEPS_A_RUN // 2):
        chain.sweep(tuning=(1 + sweep) ** -0.5)
    shapes = []
    rows = []
    affordable = _MOST_WORK / (cavity.work * len(cavity.shape_axes) * _SWEEPS_A_RUN)
    for run in range(1, int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS)) + 1):
        for _ in range(_SWEEPS_A_RUN):
            report()
            shape, row = chain.sweep(tuning=0.0)
            shapes.append(shape)
            rows.append(row)
        table = _table(cavity, np.array(shapes), rows, None)
        if run >= _FEWEST_RUNS and table.standard_errors().max() < _STEADY:
            break
    return table
