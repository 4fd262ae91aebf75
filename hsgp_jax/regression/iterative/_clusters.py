"""The tail between rows that nearly coincide.

The tail is the part of a term that is finer than its basis. It is independent between rows that lie
a few radians of the last sine apart, as most do. The others form small clusters, within each of
which it has its true covariance.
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
from ..model._design import Design, Rows

# Sites are linked to this many neighbors within this many radians, in clusters of at most this
# many.
_LINKS = 3
_LINKED = 1.5
MOST_CLOSE = 16
_RADIANS = np.geomspace(1e-5, 10, 400)
# By the number of axes: the mean of a plane wave over all directions, and the radius of a ball that
# has about the frequencies of the unit cube.
_SHELLS = {1: (np.cos, 1.0), 2: (j0, 1.11), 3: (lambda r: np.sinc(r / np.pi), 1.2)}


@lru_cache(maxsize=32)
def _log_variogram(power: float, axes: int) -> np.ndarray:
    """log(1 - correlation) at `_RADIANS`, if the variance beyond ω ≥ 1 is 1 / ω^`power`."""
    (shell, radius) = _SHELLS[axes]
    edges = np.geomspace(1, 10 ** (7 / power**0.5), 1501)
    omega = radius * np.sqrt(edges[1:] * edges[:-1])
    return np.log((1 - shell(np.outer(_RADIANS, omega))) @ -np.diff(edges**-power))


@dataclass(frozen=True)
class TailShape:
    """The correlation of one term's tail, whose spectrum is taken to fall as a power."""

    design: Design
    term: int
    power: float
    axes: int

    @classmethod
    def of(cls, design: Design, term: int, params: Params) -> Self:
        along = spectra(design.kernel_at(params), design.expansion)
        waves = list(design.expansion.waves())
        group = term_axes(design.expansion)[term]
        sines = [(along[i], wave) for i in group if isinstance(wave := waves[i][2], Sine)]
        spectrum, wave = sines[0]
        last = wave.m * np.pi / (2 * wave.half_length) * spectrum.rho
        near, far = np.interp([last, 2 * last], PROFILE_GRID, np.log2(spectrum.tail + 1e-300))
        return cls(design, term, round(float(np.clip(near - far, 1, 20)), 1), len(sines))

    def places(self, rows: Rows) -> np.ndarray:
        """The rows in radians of the last function on each axis. Different levels lie far apart."""
        members = self.design.terms[self.term]
        every = self.design.parts
        columns = []
        for factor, axis, wave in self.design.expansion.waves():
            x = rows.inputs[factor][:, axis]
            if factor in members and isinstance(wave, Sine):
                columns.append((x - wave.center) * (wave.m + 0.5) * np.pi / (2 * wave.half_length))
            elif factor in members:
                columns += [wave.m * f(2 * np.pi * wave.phase(x)) for f in (np.cos, np.sin)]
        levels = [1e3 * rows.inputs[i][:, 0] for i in members if every[i].levels]
        return np.transpose(columns + levels)

    def correlations(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between (sets, i, D) and (sets, j, D) places: (sets, i, j)."""
        radians = np.linalg.norm(a[:, :, None] - b[:, None], axis=-1)
        table = _log_variogram(self.power, self.axes)
        return 1 - np.exp(np.interp(np.log(radians + 1e-300), np.log(_RADIANS), table, -np.inf, 0))

    def ignored(self, rows: Rows, sets: np.ndarray) -> np.ndarray:
        """Within each of (sets, k) rows, the correlation that `root` leaves out."""
        at = self.places(rows)[sets]
        root = self.root(rows)
        kept = np.array([(root[index] @ root[index].T).toarray() for index in sets])
        return (self.correlations(at, at) - kept) * (1 - np.eye(sets.shape[1]))

    def root(self, rows: Rows) -> sparse.csr_array:
        """B, such that BBᵀ is the correlation within clusters. A row in none has no entries."""
        at = self.places(rows)
        examples, site = distinct_rows(list(at.T), len(at))
        at = at[examples]
        ties = np.bincount(site)
        entries = []
        used = 0
        for members in _clusters(at):
            if members.shape[1] == 1:
                members = members[ties[members[:, 0]] > 1]
            values, vectors = np.linalg.eigh(self.correlations(at[members], at[members]))
            roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
            columns = np.arange(used, used := used + members.size).reshape(members.shape)
            triple = np.broadcast_arrays(roots, members[:, :, None], columns[:, None])
            entries.append([a.ravel() for a in triple])
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (i, j)), (len(at), used))[site]


def _clusters(at: np.ndarray) -> list[np.ndarray]:
    """For each size, the (clusters, size) places that are linked, or alone."""
    tree = KDTree(at, balanced_tree=False)
    n = len(at)
    near = tree.query(at, _LINKS + 1, distance_upper_bound=_LINKED, workers=-1)[1]
    i, k = np.nonzero(near < n)
    labels = connected_components(sparse.csr_array((i >= 0, (i, near[i, k])), (n, n)), False)[1]
    order = tree.indices[np.argsort(labels[tree.indices], kind="stable")]
    within = np.arange(n) - np.searchsorted(labels[order], labels[order])
    starts = np.flatnonzero(within % MOST_CLOSE == 0)
    sizes = np.diff(starts, append=n)
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
