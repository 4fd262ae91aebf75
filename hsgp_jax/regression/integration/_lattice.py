"""Tabulate a term whose shape has few coordinates, such as ρ and a steepness, on a lattice.

The lattice is flooded from the mode, the neighbors of the likeliest shapes first, until all that
is left lies far below the best. So it follows a curved ridge, and crosses to other modes.
"""

import heapq

import numpy as np
from scipy.special import softmax

from ...inference._mode import HyperMode
from ...reporting._progress import report
from ._cavity import Cavity, ShapeRow
from ._table import TermTable

# A third axis would multiply the shapes by some twenty, which is more than a chain needs.
MOST_LATTICE_AXES = 2
# A step is at most this many sds of the prior, which a weak term's posterior resembles.
_STEP_IN_PRIOR_SDS = 0.4
# It is also at most this many sds at the mode, at which a sum still has a Gaussian's moments.
_STEP_IN_POSTERIOR_SDS = 1.8
# A flat prior counts as one of this sd in u, which is that of the default prior of log ρ.
_WIDEST_PRIOR_SD = 1.5
# The flood ends this far below the best shape, which is deep enough to cross between modes.
_DEPTH_IN_NATS = 9.0
# Each shape costs an eigendecomposition. A lattice that needs more is made coarser.
_MOST_SHAPES = 600


def prior_sds(prior_curvature: np.ndarray) -> np.ndarray:
    """The width of each coordinate's prior, from the curvature of minus its log."""
    return np.maximum(prior_curvature, _WIDEST_PRIOR_SD**-2) ** -0.5


def tabulate_on_lattice(cavity: Cavity, mode: HyperMode, prior_curvature: np.ndarray) -> TermTable:
    """The table of a cavity. `prior_curvature` is that of minus the log prior along all of u."""
    axes = cavity.shape_axes
    origin = mode.point.u[axes]
    posterior_sds = np.linalg.norm(mode.root[axes], axis=1)
    widest_steps = _STEP_IN_PRIOR_SDS * prior_sds(prior_curvature)[axes]
    steps = np.minimum(widest_steps, _STEP_IN_POSTERIOR_SDS * posterior_sds)

    rows_by_node = _flood(cavity, origin, steps)
    while len(rows_by_node) == _MOST_SHAPES and np.any(steps < widest_steps):
        # The mode is far narrower than the rest of the posterior.
        steps = np.minimum(2 * steps, widest_steps)
        rows_by_node = _flood(cavity, origin, steps)

    nodes = sorted(rows_by_node)
    shapes = origin + steps * np.reshape(nodes, (len(nodes), len(axes)))
    rows = [rows_by_node[node] for node in nodes]
    masses = softmax([row.log_density for row in rows])
    return TermTable.of(cavity, shapes, steps, rows, masses)


def _flood(
    cavity: Cavity, origin: np.ndarray, steps: np.ndarray
) -> dict[tuple[int, ...], ShapeRow]:
    """The row of each node that is reached. A node's shape is origin + steps · node."""
    unit_moves = np.eye(len(origin), dtype=int)
    moves = np.vstack([unit_moves, -unit_moves])
    start = (0,) * len(origin)

    # A node waits with minus the log mass of the neighbor that led to it.
    waiting = [(-np.inf, start)]
    met = {start}
    rows: dict[tuple[int, ...], ShapeRow] = {}
    best_log_mass = -np.inf
    while waiting and len(rows) < _MOST_SHAPES:
        report()
        priority, node = heapq.heappop(waiting)
        if -priority < best_log_mass - _DEPTH_IN_NATS:
            break

        row = cavity.row(origin + steps * node)
        if row is None:
            continue
        rows[node] = row
        log_mass = np.logaddexp.reduce(row.log_density)
        best_log_mass = max(best_log_mass, log_mass)

        neighbors = {tuple(neighbor) for neighbor in node + moves}
        for neighbor in neighbors - met:
            met.add(neighbor)
            heapq.heappush(waiting, (-log_mass, neighbor))
    return rows
