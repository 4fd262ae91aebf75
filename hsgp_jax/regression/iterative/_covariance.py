"""The covariance of the rows as the host sees it: set its hyperparameters, then solve with it.

    C = ΦSΦᵀ + diag(tail) + noise

Φ holds the basis's functions at the rows, and S the prior variances of their weights. The tail is
what is finer than the basis. C is never formed: products with Φ are the layer's transforms.

Traces come from probes of random signs (Hutchinson 1990), and log det C from the same solves by
Lanczos's quadrature.
"""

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
from ..model._design import RegressionDesign, Rows
from ._basis import places
from ._clusters import TailShape
from ._neighbors import covariances, terms_at
from ._preconditioner import Layers, NeighborPreconditioner
from ._spectra import PriorSpectrum, Spectra
from ._system import BasisAtRows, WhitenedSystem, Whitener, WhiteSolution, run
from ._ties import site_precision

# A transform's relative error at the highest frequencies, which have next to no weight.
_TRANSFORM_ERROR = 1e-3
# The preconditioner has the exact kernel, and takes this much of a white tail for noise as well.
_TAIL_SHARE = 0.3
# Residuals are brought to this share of the posterior's sd.
_SHARE_OF_SD = 0.015
# And to this share of the data at least.
_LOOSEST_TOLERANCE = 3e-3
# An error that is independent of a draw adds to its variance only in the second order, so a draw's
# tolerance is this many times as large.
_DRAW_SLACK = 3.0
# But the mean over all rows is known far better than any one, and is held to this share of its sd.
_SHARE_OF_LEVEL_SD = 0.05
# A probe's solve needs no more than this, since its own noise is far larger.
PROBE_TOLERANCE = 0.01
# Rounding moves the mean by about ε √n · signal / noise of its sd. Above this that needs float64.
_SHARPEST_IN_FLOAT32 = 1e5
# A tail with less than this share of its site's noise variance is left white, however close
# the rows.
_FAINT_SHARE = 0.01
# What a white tail costs is measured on this many sets of rows.
_NEIGHBORHOODS = 48
# Each has this many rows, which span several clusters.
_NEIGHBORHOOD_ROWS = 64


class HostTransform:
    """weights → Φ weights at some rows, from NumPy to NumPy; in float64 if `wide`."""

    def __init__(
        self, design: RegressionDesign, rows: Rows, wide: bool, tolerance: float | None = None
    ) -> None:
        self.wide = wide
        with for_many_rows(wide):
            tables = to_device(design.tables(rows, tolerance=tolerance))
        self.basis = BasisAtRows(tables, design.expansion)

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return run(self.wide, BasisAtRows.apply, self.basis, weights)


class PriorVariances(NamedTuple):
    """The solver's prior: C = Φ diag(variances) Φᵀ + diag(tail) + noise."""

    variances: np.ndarray  # those of the `spectrum`, then of the tail within clusters of rows
    tail: np.ndarray  # on each row that is in no cluster
    spectrum: PriorSpectrum


class Duals(NamedTuple):
    """C⁻¹B for some columns B, or any other vectors over the rows and the weights."""

    rows: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, size): Φᵀ of those

    def combined(self, matrix: np.ndarray) -> "Duals":
        """The combinations of the k vectors that the rows of `matrix` give."""
        return Duals(matrix @ self.rows, matrix @ self.weights)


def _directions(design: RegressionDesign, term: int, visibility: np.ndarray) -> float:
    """Roughly, how many directions of a term the rows determine."""
    padding = math.prod(wave.c for wave in design.expansion.axes(term) if isinstance(wave, Sine))
    return float(np.sum(visibility / (padding + visibility))) / padding


def _log_quadrature(probe: WhiteSolution) -> float:
    """sᵀ log(A) s for the signs s that were solved for, from Lanczos's tridiagonal matrix."""
    count = int(probe.iterations)
    steps = probe.steps[:count]
    ratios = probe.ratios[: count - 1]
    diagonal = 1 / steps + np.r_[0, ratios / steps[:-1]]
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
    return len(probe.white) * vectors[0] ** 2 @ np.log(values)


class Covariance:
    """C = ΦSΦᵀ + noise, which is solved with but never formed.

    Attributes:
        order: its own order of the rows, in which neighbors lie close in memory too.
        leverage: roughly, how much of a row's fitted value is its own response.
        tolerance: the relative residual at which a mean is accurate.
        iterations: the most that any solve has taken.
        converged: whether every solve has met its tolerance.
        prior, noise: as of the last `set`. The noise includes the white tail.
    """

    prior: PriorVariances
    noise: np.ndarray
    _system: WhitenedSystem

    def __init__(
        self,
        design: RegressionDesign,
        rows: Rows,
        tailed: Sequence[bool],
        params: Params,
        precision: np.ndarray,
    ) -> None:
        self.design = design
        self.spectra = Spectra(design, tailed, params)
        self.iterations = 0
        self.converged = True

        n = len(precision)
        terms = terms_at(design, rows)
        spectrum = self.spectra(params, terms)
        gains = np.array([np.mean(inputs.gain**2) for _, inputs in terms])
        signal = gains @ [term.variance(params, inputs.x) for term, inputs in terms]
        noise = 1 / np.mean(precision) + gains @ spectrum.tails
        visibilities = [each * n / noise for each in self.spectra.visibilities(spectrum, terms)]

        # The posterior's variance is the noise's times the share of the rows that are parameters.
        directions = sum(_directions(design, *pair) for pair in enumerate(visibilities))
        share = np.clip(directions / n, 0.01, 1)
        self.leverage = float(1 - (1 - share) / np.mean(precision) / noise)
        relative_sd = (share * noise / signal) ** 0.5
        self.tolerance = float(min(_SHARE_OF_SD * relative_sd, _LOOSEST_TOLERANCE))
        level_sd = (noise / signal / n) ** 0.5
        self._draw_tolerance = min(_DRAW_SLACK * self.tolerance, _SHARE_OF_LEVEL_SD * level_sd)

        layers = Layers.of(design, visibilities, n)
        is_sharp = bool(signal / noise * n**0.5 > _SHARPEST_IN_FLOAT32)
        # The low rank's Gram matrix spans too many orders for float32.
        self._wide = is_sharp or layers.rank > 0

        at = places(design, rows, params, layers.local[0])
        self.order = KDTree(at, balanced_tree=False).indices
        self._rows = take(rows, self.order)
        self.terms = terms_at(design, self._rows)
        transform_error = None if is_sharp else _TRANSFORM_ERROR
        self.transform = HostTransform(design, self._rows, self._wide, transform_error)
        self._preconditioner = NeighborPreconditioner(
            design, self._rows, params, layers, self.transform.basis, self._wide
        )

        site_precisions = [site_precision(inputs, precision) for _, inputs in terms]
        are_seen = spectrum.tails * site_precisions > _FAINT_SHARE
        self._extend_basis(len(spectrum.variances), params, are_seen)

    def _extend_basis(self, size: int, params: Params, are_seen: np.ndarray) -> None:
        """Add the folds to the basis, and columns for the clusters of the tails that are seen."""
        roots = []
        self._white_gains = []
        for (term, inputs), is_seen in zip(self.terms, are_seen, strict=True):
            if is_seen:
                root = TailShape.of(self.design, term.number, params).root(self._rows)
            else:
                root = sparse.csr_array((len(self.order), 0))
            is_alone = np.diff(root.indptr) == 0
            roots.append(sparse.diags_array(inputs.gain) @ root)
            self._white_gains.append(inputs.gain**2 * is_alone)
        self._cluster_columns = [root.shape[1] for root in roots]

        matrix = sparse.hstack(roots).tocoo()
        entries = matrix.row.astype(np.int32), (size + matrix.col).astype(np.int32), matrix.data
        with for_many_rows(self._wide):
            folds, clusters = to_device((self.spectra.folds, entries if matrix.nnz else None))
        self.transform.basis = replace(self.transform.basis, folds=folds, clusters=clusters)

    def divergence(self, params: Params, precision: np.ndarray) -> float:
        """The nats a row that are lost by taking the tail as white between clusters.

        It is the divergence from the exact covariance, on a sample of neighborhoods.
        """
        clustered = np.flatnonzero(self._cluster_columns).tolist()
        if not clustered:
            return 0.0

        at = places(self.design, self._rows, params, clustered[0])
        centers = at[np.linspace(0, len(at) - 1, _NEIGHBORHOODS).astype(int)]
        _, sets = KDTree(at, balanced_tree=False).query(centers, min(_NEIGHBORHOOD_ROWS, len(at)))
        signal = sum(covariances(term, inputs, sets, params) for term, inputs in self.terms)
        exact = add_to_diagonal(np.asarray(signal), 1 / precision[sets])

        approximate = exact
        for term in clustered:
            gains = self.terms[term][1].gain[sets, None]
            ignored = TailShape.of(self.design, term, params).ignored(self._rows, sets)
            approximate = approximate - self.prior.spectrum.tails[term] * gains * ignored * gains.mT

        ratios = np.abs(np.linalg.eigvals(np.linalg.solve(approximate, exact)))
        return float(np.mean(ratios - 1 - np.log(ratios)) / 2)

    def prior_at(self, params: Params) -> PriorVariances:
        spectrum = self.spectra(params, self.terms)
        variances = np.append(spectrum.variances, np.repeat(spectrum.tails, self._cluster_columns))
        white_tail = np.zeros(len(self.order))
        for tail, gains in zip(spectrum.tails, self._white_gains, strict=True):
            white_tail += tail * gains
        return PriorVariances(variances, white_tail, spectrum)

    def set(self, params: Params, precision: np.ndarray, precondition: bool) -> None:
        """Move to other hyperparameters and precisions of the rows; `precondition` anew, or not."""
        self.prior = self.prior_at(params)
        self.noise = 1 / precision + self.prior.tail
        if precondition:
            nugget = 1 / precision + _TAIL_SHARE * self.prior.tail
            self._preconditioner.rebuild(params, self.terms, nugget)

        whitener, self._log_root = self._preconditioner.at(self.prior.spectrum.whole)
        with for_many_rows(self._wide):
            variances, noise = to_device((to_float(self.prior.variances), to_float(self.noise)))
        self._system = WhitenedSystem(self.transform.basis, variances, noise, whitener)

    def standardized(self, weights: np.ndarray) -> np.ndarray:
        """The solver's weights as the basis's, in their prior sds."""
        return self.spectra.standardized(self.prior.spectrum, weights)

    def signal(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The kernel's covariance times a vector `rows`, whose `weights` are Φᵀ rows."""
        return self.transform(self.prior.variances * weights) + self.prior.tail * rows

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return run(self._wide, Whitener.whiten, self._system.whitener, values)

    def _lift(self, whites: Iterable[Numeric]) -> Duals:
        def lift(white: Numeric) -> tuple[np.ndarray, np.ndarray]:
            return run(self._wide, WhitenedSystem.lift, self._system, white)

        rows, weights = zip(*in_threads(lift, list(whites), True), strict=True)
        return Duals(np.array(rows), np.array(weights))

    def _solve_white(self, whites: Sequence[np.ndarray], tolerance: float) -> list[WhiteSolution]:
        def solve(white: np.ndarray) -> WhiteSolution:
            report()
            return run(self._wide, WhitenedSystem.solve, self._system, white, tolerance)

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
        probes = rng.choice(np.array([-1, 1], np.float32), (count, len(self.order)))
        solutions = self._solve_white(list(probes), PROBE_TOLERANCE)

        of_rows = np.zeros(len(self.order))
        of_weights = np.zeros(len(self.prior.variances))
        for probe, solution in zip(probes, solutions, strict=True):
            rows, weights = self._lift([probe, solution.white])
            of_rows += rows[0] * rows[1] / count
            of_weights += weights[0] * weights[1] / count

        log_determinants = np.array(list(map(_log_quadrature, solutions))) - 2 * self._log_root
        return Duals(of_rows, of_weights), log_determinants

    def deviations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, size) posterior draws of the solver's weights, less their mean.

        Each is a draw from the prior, less the fit to data that are simulated from it.
        """
        variances = self.prior.variances
        priors = np.sqrt(variances) * rng.normal(size=(count, len(variances)))
        noises = rng.normal(size=(count, len(self.noise))) * np.sqrt(self.noise)
        whites = [
            self._whiten(self.transform(prior) + noise)
            for prior, noise in zip(priors, noises, strict=True)
        ]
        solutions = self._solve_white(whites, self._draw_tolerance)
        return priors - variances * self._lift([each.white for each in solutions]).weights
