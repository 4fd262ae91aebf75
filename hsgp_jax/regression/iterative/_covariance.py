"""The covariance of the rows as the host sees it: set its hyperparameters, then solve with it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.spatial import KDTree

from ..._arrays import Numeric, Params, take, to_device, to_float
from ..._linalg import add_to_diagonal
from ...bases._waves import Sine
from ...inference._compile import for_many_rows, in_threads
from ...reporting._progress import report
from ..model._design import Design, Rows
from ._basis import places
from ._clusters import TailShape
from ._neighbors import covariances, terms_at
from ._preconditioner import Layers, Preconditioner
from ._spectra import Spectra, Spectrum
from ._system import Basis, Solved, System, Whitener, run
from ._ties import site_precision

# Of the highest frequencies, which have next to no weight.
_TRANSFORM_ERROR = 1e-3
# The preconditioner has the exact kernel, and takes this much of a white tail for noise as well.
_TAIL_SHARE = 0.3
# Residuals are brought to this share of the posterior's sd, and to this share of the data at least.
_OF_SD = 0.015
_LOOSEST = 3e-3
# An error that is independent of a draw adds to its variance only in the second order. But the mean
# over all rows is known far better than any one, so it is held to this share of its own sd too.
_LOOSER = 3.0
_OF_LEVEL = 0.05
# Rounding moves the mean by about ε √n · signal / noise of its sd. Above this that needs float64.
_SHARPEST = 1e5
# A tail with less than this share of its site's noise variance is left white, however close
# the rows.
_FAINT = 0.01
# What that costs is measured on this many sets, of this many rows each.
_NEIGHBORHOODS = 48
_NEIGHBORS = 64


class Transform:
    """weights → Φ weights at some rows, from NumPy to NumPy; in float64 if `wide`."""

    def __init__(
        self, design: Design, rows: Rows, wide: bool, tolerance: float | None = None
    ) -> None:
        self.wide = wide
        with for_many_rows(wide):
            self.basis = Basis(
                to_device(design.tables(rows, tolerance=tolerance)), design.expansion
            )

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return run(self.wide, Basis.apply, self.basis, weights)


class Prior(NamedTuple):
    """The solver's prior: C = Φ diag(variances) Φᵀ + diag(tail) + noise."""

    variances: np.ndarray  # those of the `spectrum`, then of the tail within clusters of rows
    tail: np.ndarray  # on each row that is in no cluster
    spectrum: Spectrum


class Duals(NamedTuple):
    """C⁻¹B for some columns B, or any other vectors over the rows."""

    rows: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, size): Φᵀ of those

    def combined(self, matrix: np.ndarray) -> "Duals":
        return Duals(matrix @ self.rows, matrix @ self.weights)


def _directions(design: Design, term: int, visible: np.ndarray) -> float:
    """Roughly, how many directions of a term the rows determine."""
    padding = math.prod(a.c for a in design.expansion.axes(term) if isinstance(a, Sine))
    return float(np.sum(visible / (padding + visible))) / padding


class Covariance:
    """C = Φ S Φᵀ + noise, which is solved with but never formed.

    Its rows are in its own `order`, in which neighbors lie close in memory too.
    """

    prior: Prior
    _system: System

    def __init__(
        self,
        design: Design,
        rows: Rows,
        tailed: Sequence[bool],
        params: Params,
        precision: np.ndarray,
    ) -> None:
        self.design = design
        self.spectra = Spectra(design, tailed, params)
        n = len(precision)
        spectrum = self.spectra(params, terms := terms_at(design, rows))
        gains = np.array([np.mean(inputs.gain**2) for _, inputs in terms])
        signal = gains @ [term.variance(params, inputs.x) for term, inputs in terms]
        noise = 1 / np.mean(precision) + gains @ spectrum.tails
        visible = [each * n / noise for each in self.spectra.visibilities(spectrum, terms)]
        layers = Layers.of(design, visible, n)
        # The posterior's variance is the noise's times the share of the rows that are parameters.
        share = np.clip(sum(_directions(design, *pair) for pair in enumerate(visible)) / n, 0.01, 1)
        # Roughly, how much of a row's fitted value is its own response.
        self.leverage = float(1 - (1 - share) / np.mean(precision) / noise)
        self.tolerance = float(min(_OF_SD * (share * noise / signal) ** 0.5, _LOOSEST))
        self.draw_tolerance = min(_LOOSER * self.tolerance, _OF_LEVEL * (noise / signal / n) ** 0.5)
        sharp = bool(signal / noise * n**0.5 > _SHARPEST)
        # The low rank's Gram matrix spans too many orders for float32.
        self._wide = sharp or layers.rank > 0
        at = places(design, rows, params, layers.local[0])
        self.order = KDTree(at, balanced_tree=False).indices
        self._rows = rows = take(rows, self.order)
        self.terms = terms_at(design, rows)
        self.transform = Transform(design, rows, self._wide, None if sharp else _TRANSFORM_ERROR)
        self._preconditioner = Preconditioner(
            design, rows, params, layers, self.transform.basis, self._wide
        )
        seen = spectrum.tails * [site_precision(inputs, precision) for _, inputs in terms] > _FAINT
        self._extend(len(spectrum.variances), rows, params, seen)
        # The most iterations of any solve, and whether each met its tolerance.
        self.iterations = 0
        self.converged = True

    def _extend(self, size: int, rows: Rows, params: Params, seen: np.ndarray) -> None:
        """Add the folds to the basis, and columns for the clusters of the tails that are `seen`."""
        n = len(rows.columns)
        roots = []
        self._white = []
        for (term, inputs), visible in zip(self.terms, seen, strict=True):
            root = sparse.csr_array((n, 0))
            if visible:
                root = TailShape.of(self.design, term.number, params).root(rows)
            roots.append(sparse.diags_array(inputs.gain) @ root)
            self._white.append(inputs.gain**2 * (np.diff(root.indptr) == 0))
        self._clustered = [root.shape[1] for root in roots]
        matrix = sparse.hstack(roots).tocoo()
        close = matrix.row.astype(np.int32), (size + matrix.col).astype(np.int32), matrix.data
        with for_many_rows(self._wide):
            folds, close = to_device((self.spectra.folds, close if matrix.nnz else None))
        self.transform.basis = replace(self.transform.basis, folds=folds, close=close)

    def divergence(self, params: Params, precision: np.ndarray) -> float:
        """The nats a row that are lost by taking the tail as white between clusters.

        It is the divergence from the exact covariance, on a sample of neighborhoods.
        """
        if not (seen := np.flatnonzero(self._clustered).tolist()):
            return 0.0
        at = places(self.design, self._rows, params, seen[0])
        tails = self.prior.spectrum.tails
        centers = at[np.linspace(0, len(at) - 1, _NEIGHBORHOODS).astype(int)]
        sets = KDTree(at, balanced_tree=False).query(centers, min(_NEIGHBORS, len(at)))[1]
        exact = sum(covariances(term, inputs, sets, params) for term, inputs in self.terms)
        ours = exact = add_to_diagonal(np.asarray(exact), 1 / precision[sets])
        for number in seen:
            gains = self.terms[number][1].gain[sets, None]
            ignored = TailShape.of(self.design, number, params).ignored(self._rows, sets)
            ours = ours - tails[number] * gains * ignored * gains.mT
        ratios = np.abs(np.linalg.eigvals(np.linalg.solve(ours, exact)))
        return float(np.mean(ratios - 1 - np.log(ratios)) / 2)

    def prior_at(self, params: Params) -> Prior:
        spectrum = self.spectra(params, self.terms)
        variances = np.append(spectrum.variances, np.repeat(spectrum.tails, self._clustered))
        tails = (tail * white for tail, white in zip(spectrum.tails, self._white, strict=True))
        return Prior(variances, sum(tails, np.zeros(len(self.order))), spectrum)

    def set(self, params: Params, precision: np.ndarray, precondition: bool) -> None:
        self.prior = prior = self.prior_at(params)
        self.noise = 1 / precision + prior.tail
        if precondition:
            self._preconditioner.rebuild(
                params, self.terms, 1 / precision + _TAIL_SHARE * prior.tail
            )
        whitener, self._log_root = self._preconditioner.at(prior.spectrum.whole)
        with for_many_rows(self._wide):
            variances, noise = to_device((to_float(prior.variances), to_float(self.noise)))
        self._system = System(self.transform.basis, variances, noise, whitener)

    def standardized(self, weights: np.ndarray) -> np.ndarray:
        """The solver's weights as the basis's, in their prior sds."""
        return self.spectra.standardized(self.prior.spectrum, weights)

    def signal(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The kernel's covariance times a vector `rows`, whose `weights` are Φᵀ rows."""
        return self.transform(self.prior.variances * weights) + self.prior.tail * rows

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return run(self._wide, Whitener.whiten, self._system.whitener, values)

    def lift(self, whites: Iterable[Numeric]) -> Duals:
        lifted = in_threads(
            lambda white: run(self._wide, System.lift, self._system, white), list(whites), True
        )
        return Duals(*map(np.array, zip(*lifted, strict=True)))

    def solve_white(self, whites: Sequence[np.ndarray], tolerance: float) -> list[Solved]:
        def solve(white: np.ndarray) -> Solved:
            report()
            return run(self._wide, System.solve, self._system, white, tolerance)

        solved = in_threads(solve, whites, True)
        self.iterations = max(self.iterations, *(int(result.iterations) for result in solved))
        self.converged &= all(result.residual <= 1.01 * tolerance for result in solved)
        return solved

    def solve(self, columns: np.ndarray, tolerance: float) -> tuple[Duals, np.ndarray]:
        """C⁻¹B and BᵀC⁻¹B, for (k, n) columns, however nearly they depend on each other."""
        q, r = np.linalg.qr(np.transpose([self.whiten(column) for column in columns]))
        whites = np.array([result.white for result in self.solve_white(list(q.T), tolerance)])
        inner = whites @ q
        return self.lift(whites).combined(r.T), r.T @ (inner + inner.T) @ r / 2

    def log_determinants(self, probes: Sequence[Solved]) -> np.ndarray:
        """An estimate of log det C from each solve of ±1 entries, by Lanczos's quadrature."""
        estimates = []
        for white, _, count, steps, ratios in probes:
            steps = steps[: int(count)]
            ratios = ratios[: int(count) - 1]
            diagonal = 1 / steps + np.r_[0, ratios / steps[:-1]]
            values, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
            estimates.append(len(white) * vectors[0] ** 2 @ np.log(values))
        return np.array(estimates) - 2 * self._log_root
