"""The tail between rows that nearly coincide.

The tail is the part of a term that is finer than its basis. It is independent between rows that lie
a few radians of the last sine apart, as most do. The others form small clusters, within each of
which it has its true covariance. That follows from its spectrum, which is taken to fall as a power:
the variance beyond the frequency ω is 1/ω^p of the tail's, where ω = 1 at the last sine.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import j0

from ..._arrays import Params, distinct_rows
from ...bases._sizing import PROFILE_GRID
from ...bases._waves import Sine
from ...gp._sizing import spectra, term_axes
from ..model._design import RegressionDesign, Rows

# Each site is linked to this many of its nearest neighbors. More links make larger clusters.
_LINKS = 3
# Beyond this distance the tail's correlation is weak, and sites are not linked.
_LINK_RADIANS = 1.5
# The most sites in a cluster, whose cost grows as the square of that.
MOST_CLOSE = 16
# The distances at which the correlation is tabulated.
_RADIANS = np.geomspace(1e-5, 10, 400)
# By the number of axes: the mean of a plane wave over all directions, and the radius of a ball that
# has about the frequencies of the unit cube.
_SHELLS = {1: (np.cos, 1.0), 2: (j0, 1.11), 3: (lambda r: np.sinc(r / np.pi), 1.2)}


@lru_cache(maxsize=32)
def _log_variogram(power: float, axes: int) -> np.ndarray:
    """log(1 - correlation) at `_RADIANS`, if the variance beyond ω ≥ 1 is 1 / ω^`power`."""
    shell, radius = _SHELLS[axes]
    edges = np.geomspace(1, 10 ** (7 / power**0.5), 1501)
    omega = radius * np.sqrt(edges[1:] * edges[:-1])
    masses = -np.diff(edges**-power)
    return np.log((1 - shell(np.outer(_RADIANS, omega))) @ masses)


@dataclass(frozen=True)
class TailShape:
    """The correlation of one term's tail."""

    design: RegressionDesign
    term: int
    power: float
    axes: int

    @classmethod
    def of(cls, design: RegressionDesign, term: int, params: Params) -> Self:
        """With the power that the first axis of sines has in the octave beyond its last."""
        along = spectra(design.kernel_at(params), design.expansion)
        waves = [wave for _, _, wave in design.expansion.waves()]
        sines = []
        for axis in term_axes(design.expansion)[term]:
            wave = waves[axis]
            if isinstance(wave, Sine):
                sines.append((along[axis], wave))

        spectrum, wave = sines[0]
        last = wave.m * np.pi / (2 * wave.half_length) * spectrum.rho
        near, far = np.interp([last, 2 * last], PROFILE_GRID, np.log2(spectrum.tail + 1e-300))
        # Rounded, so that tables are shared.
        power = round(float(np.clip(near - far, 1, 20)), 1)
        return cls(design, term, power, len(sines))

    def places(self, rows: Rows) -> np.ndarray:
        """The rows in radians of the last function on each axis. Different levels lie far apart."""
        factors = self.design.terms[self.term]
        columns = []
        for factor, column, wave in self.design.expansion.waves():
            if factor not in factors:
                continue
            x = rows.inputs[factor][:, column]
            if isinstance(wave, Sine):
                columns.append((x - wave.center) * (wave.m + 0.5) * np.pi / (2 * wave.half_length))
            else:
                angle = 2 * np.pi * wave.phase(x)
                columns += [wave.m * np.cos(angle), wave.m * np.sin(angle)]

        levels = [1e3 * rows.inputs[i][:, 0] for i in factors if self.design.parts[i].levels]
        return np.transpose(columns + levels)

    def correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between (sets, i, D) and (sets, j, D) places: (sets, i, j)."""
        radians = np.linalg.norm(first[:, :, None] - second[:, None], axis=-1)
        table = _log_variogram(self.power, self.axes)
        log_variogram = np.interp(np.log(radians + 1e-300), np.log(_RADIANS), table, -np.inf, 0)
        return 1 - np.exp(log_variogram)

    def ignored(self, rows: Rows, sets: np.ndarray) -> np.ndarray:
        """Within each of (sets, k) rows, the correlation that `root` leaves out."""
        at = self.places(rows)[sets]
        root = self.root(rows)
        kept = np.array([(root[members] @ root[members].T).toarray() for members in sets])
        off_diagonal = 1 - np.eye(sets.shape[1])
        return (self.correlations(at, at) - kept) * off_diagonal

    def root(self, rows: Rows) -> sparse.csr_array:
        """B, such that BBᵀ is the correlation within clusters. A row in none has no entries."""
        at = self.places(rows)
        examples, site = distinct_rows(list(at.T), len(at))
        at = at[examples]
        rows_at_site = np.bincount(site)

        triples = []
        width = 0
        for members in _clusters(at):
            if members.shape[1] == 1:
                # A lone site needs a column only if several rows share it.
                members = members[rows_at_site[members[:, 0]] > 1]
            values, vectors = np.linalg.eigh(self.correlations(at[members], at[members]))
            roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]

            columns = width + np.arange(members.size).reshape(members.shape)
            width += members.size
            triple = np.broadcast_arrays(roots, members[:, :, None], columns[:, None])
            triples.append([array.ravel() for array in triple])

        entries, sites, columns = map(np.concatenate, zip(*triples, strict=True))
        return sparse.csr_array((entries, (sites, columns)), (len(at), width))[site]


def _clusters(at: np.ndarray) -> list[np.ndarray]:
    """For each size, the (clusters, size) places that are linked, or alone."""
    n = len(at)
    tree = KDTree(at, balanced_tree=False)
    _, near = tree.query(at, _LINKS + 1, distance_upper_bound=_LINK_RADIANS, workers=-1)
    place, rank = np.nonzero(near < n)
    links = sparse.csr_array((np.ones(len(place), bool), (place, near[place, rank])), (n, n))
    _, labels = connected_components(links, directed=False)

    # A large component is cut in the tree's order, which keeps each piece compact.
    order = tree.indices[np.argsort(labels[tree.indices], kind="stable")]
    position = np.arange(n) - np.searchsorted(labels[order], labels[order])
    starts = np.flatnonzero(position % MOST_CLOSE == 0)
    sizes = np.diff(starts, append=n)
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
