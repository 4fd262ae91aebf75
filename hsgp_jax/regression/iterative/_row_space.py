"""Solves with the covariance C of the rows in their own space, which suits any model.

Traces come from probes of random signs (Hutchinson 1990), and log det C from the same solves by
Lanczos's quadrature. The preconditioner is a cheap root of C⁻¹, in two layers.

Neighbors' conditionals whiten the terms with much detail. A term with few directions, such as a
season or a subject's effect, ties rows together that are no neighbors, and is taken out whole, by
Woodbury's identity. `Whitener` has the formula.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Numeric, Params, to_device, to_float
from ...gp._points import Tables
from ...gp._sizing import term_axes
from ...inference._compile import for_many_rows, in_threads
from ...reporting._progress import report
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import row_chunks
from ._basis import places
from ._neighbors import ABSENT, TermsAtRows, covariances, earlier_neighbors, terms_at, whiteners
from ._spectra import PriorVariances
from ._system import BasisAtRows, Duals, LowRank, WhitenedSystem, Whitener, WhiteSolution, run

# A function that is less visible than this hardly slows the iterations, and is not taken out.
_LEAST_VISIBILITY = 0.3
# The most functions that are taken out. Each step of a fit decomposes a matrix of that size.
_MOST_RANK = 1500
# Each of them costs a transform of every such term, on at most this many rows in all.
_MOST_TRANSFORMED_ROWS = 2**29
# Each further axis makes a row of a transform about this many times as costly.
_COST_OF_AXIS = 32
# Larger blocks take fewer iterations, above all for smooth kernels, but more memory.
_LEAST_BLOCK_ROWS = 16
# Beyond this size, factoring the blocks costs more than it saves.
_MOST_BLOCK_ROWS = 64
# Blocks are larger than the least only while the whitener has at most this many numbers.
_MOST_ENTRIES = 2**23
# The preconditioner has the exact kernel, and takes this much of a white tail for noise as well.
_TAIL_SHARE = 0.3
# A probe's solve needs no more than this, since its own noise is far larger.
PROBE_TOLERANCE = 0.01


class Layers(NamedTuple):
    """Which terms each layer takes."""

    local: list[int]  # those that neighbors whiten, the one with the most detail first
    functions: dict[int, np.ndarray]  # for each other term, its visible functions

    @classmethod
    def of(cls, design: RegressionDesign, visibilities: Sequence[np.ndarray], n: int) -> "Layers":
        """Take out the terms with the fewest visible functions, as far as the budgets allow."""
        visible = [np.flatnonzero(each > _LEAST_VISIBILITY) for each in visibilities]
        groups = term_axes(design.expansion)
        others = np.argsort(list(map(len, visible))).tolist()
        main = [term for term in others if groups[term]][-1]
        others.remove(main)

        ranks = np.cumsum([len(visible[term]) for term in others])
        costs = np.cumsum([_COST_OF_AXIS ** max(len(groups[term]) - 1, 0) for term in others])
        is_affordable = (ranks <= _MOST_RANK) & (ranks * n * costs <= _MOST_TRANSFORMED_ROWS)
        count = int(is_affordable.sum())
        return cls([main, *others[count:]], {term: visible[term] for term in others[:count]})

    @property
    def rank(self) -> int:
        """The number of functions that are taken out."""
        return sum(map(len, self.functions.values()))


def _block_rows(at: Sequence[np.ndarray]) -> int:
    """The rows in a block, given their (n, D) places in each local term."""
    n, axes = at[0].shape
    if len(at) == 1 and axes == 1:
        return _LEAST_BLOCK_ROWS
    # A row has a weight for each of its set's rows, which are four times the block's.
    affordable = 2 ** math.floor(math.log2(_MOST_ENTRIES / 4 / n))
    return int(np.clip(affordable, _LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


class NeighborPreconditioner:
    """Makes the `Whitener` of some rows at any hyperparameters."""

    def __init__(
        self,
        design: RegressionDesign,
        rows: Rows,
        params: Params,
        layers: Layers,
        basis: BasisAtRows,
        is_double: bool,
    ) -> None:
        self._layers = layers
        self._is_double = is_double

        at = [places(design, rows, params, term) for term in layers.local]
        self._block = _block_rows(at)
        self._sets, _ = earlier_neighbors(at, self._block)

        whole = design.expansion
        small = replace(whole, terms=tuple(whole.terms[term] for term in layers.functions))
        tables = Tables(tuple(basis.tables.terms[term] for term in layers.functions), ())
        self._small_basis = BasisAtRows(tables, small)

        # Where the visible functions lie in the whole basis, and in that of their terms alone.
        self._in_whole = []
        self._in_small = []
        for position, (term, functions) in enumerate(layers.functions.items()):
            self._in_whole.append(whole.slices[term].start + functions)
            self._in_small.append(small.slices[position].start + functions)

    def rebuild(self, params: Params, terms: TermsAtRows, noise: np.ndarray) -> None:
        """The costly part, which still serves at hyperparameters nearby."""
        report()
        block = self._block
        count, set_size = self._sets.shape
        weights = np.empty((count, set_size, block), np.float64 if self._is_double else np.float32)

        def fill(part: slice) -> float:
            """Write some sets' weights, and return their part of the log determinant."""
            sets = self._sets[part]
            first, *rest = (covariances(*terms[term], sets, params) for term in self._layers.local)
            found = whiteners(sum(rest, first), np.where(sets == ABSENT, 1, noise[sets]), block)
            weights[part] = found * (sets != ABSENT)[:, :, None]
            return np.log(found[:, -block:].diagonal(axis1=1, axis2=2)).sum()

        parts = row_chunks(count, 8 * set_size**2)
        self._log_determinant = sum(in_threads(fill, parts, len(parts) > 1))
        with for_many_rows(self._is_double):
            sets, device_weights = to_device((np.maximum(self._sets, 0), weights))
        self._local = Whitener(sets, device_weights, len(noise))

        rank = self._layers.rank
        if rank:
            self._gram = run(True, Whitener.gram, self._with_low_rank(np.zeros((rank, rank))))

    def _with_low_rank(self, matrix: np.ndarray) -> Whitener:
        with for_many_rows(True):
            functions, on_device = to_device((np.concatenate(self._in_small), to_float(matrix)))
        return replace(self._local, low_rank=LowRank(self._small_basis, functions, on_device))

    def at(self, variances: np.ndarray) -> tuple[Whitener, float]:
        """The whitener for these variances of the basis's weights, and its log determinant."""
        if not self._layers.rank:
            return self._local, self._log_determinant

        sds = np.sqrt(variances[np.concatenate(self._in_whole)])[:, None]
        values, vectors = np.linalg.eigh(sds * self._gram * sds.T)
        roots = np.sqrt(1 + np.maximum(values, 0))
        scaled = sds * vectors
        whitener = self._with_low_rank(scaled / (roots * (roots + 1)) @ scaled.T)
        return whitener, self._log_determinant - np.log(roots).sum()


class RowSpaceSolver:
    """Solves with C by conjugate gradients on its whitened form; in float64 if `is_double`.

    Attributes:
        iterations: the most that any solve has taken.
        converged: whether every solve has met its tolerance.
    """

    def __init__(
        self,
        design: RegressionDesign,
        rows: Rows,
        params: Params,
        layers: Layers,
        basis: BasisAtRows,
        is_double: bool,
        draw_tolerance: float,
    ) -> None:
        self.iterations = 0
        self.converged = True
        self._basis = basis
        self._is_double = is_double
        self._draw_tolerance = draw_tolerance
        self._terms = terms_at(design, rows)
        self._preconditioner = NeighborPreconditioner(
            design, rows, params, layers, basis, is_double
        )

    def set(
        self, params: Params, prior: PriorVariances, precision: np.ndarray, precondition: bool
    ) -> None:
        """Move to another prior and other precisions of the rows; `precondition` anew, or not."""
        self._variances = prior.variances
        self._noise = 1 / precision + prior.tail
        if precondition:
            nugget = 1 / precision + _TAIL_SHARE * prior.tail
            self._preconditioner.rebuild(params, self._terms, nugget)

        whitener, self._log_root = self._preconditioner.at(prior.spectrum.whole)
        with for_many_rows(self._is_double):
            variances, noise = to_device((to_float(self._variances), to_float(self._noise)))
        self._system = WhitenedSystem(self._basis, variances, noise, whitener)

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return run(self._is_double, Whitener.whiten, self._system.whitener, values)

    def _lift(self, whites: Iterable[Numeric]) -> Duals:
        def lift(white: Numeric) -> tuple[np.ndarray, np.ndarray]:
            return run(self._is_double, WhitenedSystem.lift, self._system, white)

        rows, weights = zip(*in_threads(lift, list(whites), True), strict=True)
        return Duals(np.array(rows), np.array(weights))

    def _solve_white(self, whites: Sequence[np.ndarray], tolerance: float) -> list[WhiteSolution]:
        def solve(white: np.ndarray) -> WhiteSolution:
            report()
            return run(self._is_double, WhitenedSystem.solve, self._system, white, tolerance)

        solutions = in_threads(solve, whites, True)
        self.iterations = max(self.iterations, *(int(each.iterations) for each in solutions))
        self.converged &= all(each.residual <= 1.01 * tolerance for each in solutions)
        return solutions

    def solve(self, columns: np.ndarray, tolerance: float) -> tuple[Duals, np.ndarray]:
        """C⁻¹B and BᵀC⁻¹B, for (k, n) columns, however nearly they depend on each other."""
        q, r = np.linalg.qr(np.transpose([self._whiten(column) for column in columns]))
        whites = np.array([each.white for each in self._solve_white(list(q.T), tolerance)])
        inner = whites @ q
        return self._lift(whites).combined(r.T), r.T @ (inner + inner.T) @ r / 2

    def probe(self, rng: np.random.Generator, count: int) -> tuple[Duals, np.ndarray]:
        """From `count` probes: the diagonals of C⁻¹ and of ΦᵀC⁻¹Φ, and each one's log det C."""
        probes = rng.choice(np.array([-1, 1], np.float32), (count, len(self._noise)))
        solutions = self._solve_white(list(probes), PROBE_TOLERANCE)

        of_rows = np.zeros(len(self._noise))
        of_weights = np.zeros(len(self._variances))
        for probe, solution in zip(probes, solutions, strict=True):
            rows, weights = self._lift([probe, solution.white])
            of_rows += rows[0] * rows[1] / count
            of_weights += weights[0] * weights[1] / count

        log_determinants = np.array([each.log_form for each in solutions]) - 2 * self._log_root
        return Duals(of_rows, of_weights), log_determinants

    def deviations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, size) posterior draws of the solver's weights, less their mean.

        Each is a draw from the prior, less the fit to data that are simulated from it.
        """
        variances = self._variances
        priors = np.sqrt(variances) * rng.normal(size=(count, len(variances)))
        noises = rng.normal(size=(count, len(self._noise))) * np.sqrt(self._noise)
        whites = [
            self._whiten(run(self._is_double, BasisAtRows.apply, self._basis, prior) + noise)
            for prior, noise in zip(priors, noises, strict=True)
        ]
        solutions = self._solve_white(whites, self._draw_tolerance)
        return priors - variances * self._lift([each.white for each in solutions]).weights
