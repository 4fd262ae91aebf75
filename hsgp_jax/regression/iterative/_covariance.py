"""The covariance of the rows as the host sees it: set its hyperparameters, then solve with it.

    C = ΦSΦᵀ + diag(tail) + noise

Φ holds the basis's functions at the rows, and S the prior variances of their weights. The tail is
what is finer than the basis. C is never formed: products with Φ are the layer's transforms.

Two methods solve with it, and `Covariance._suits_weight_space` chooses. `_weight_space` is the
faster on many noisy rows of one term with two or three inputs. `_row_space` takes any model: sums,
factors, a ρ that is long for the basis, and rows so precise that they see the tail.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._arrays import Params, take, to_device
from ..._linalg import add_to_diagonal
from ...bases._waves import Sine
from ...inference._compile import for_many_rows
from ..model._design import RegressionDesign, Rows
from ._basis import places
from ._clusters import TailShape
from ._neighbors import covariances, terms_at
from ._row_space import Layers, RowSpaceSolver
from ._spectra import PriorVariances, Spectra
from ._system import BasisAtRows, run
from ._tail import site_precision
from ._weight_space import WeightSpaceSolver

# A transform's relative error at the highest frequencies, which have next to no weight.
_TRANSFORM_ERROR = 1e-3
# Residuals are brought to this share of the posterior's sd.
_SHARE_OF_SD = 0.015
# And to this share of the data at least.
_LOOSEST_TOLERANCE = 3e-3
# An error that is independent of a draw adds to its variance only in the second order, so a draw's
# tolerance is this many times as large.
_DRAW_SLACK = 3.0
# But the mean over all rows is known far better than any one, and is held to this share of its sd.
_SHARE_OF_LEVEL_SD = 0.05
# Rounding moves the mean by about ε √n · signal / noise of its sd. Above this that needs float64.
_SHARPEST_IN_FLOAT32 = 1e5
# A tail with less than this share of its site's noise variance is left white, however close
# the rows.
_FAINT_SHARE = 0.01
# On fewer rows, compiling the solver in the weights' space takes longer than it saves.
_LEAST_WEIGHT_SPACE_ROWS = 2**16
# Along one axis a row's neighbors screen it from all the rest, and the rows' space is the faster.
_LEAST_WEIGHT_SPACE_AXES = 2
# Where the tail is a larger share of the noise, the rows see the last functions. The multilevel
# preconditioner then follows gaps poorly, and the neighbors' does well.
_MOST_WEIGHT_SPACE_TAIL = 0.1
# What a white tail costs is measured on this many sets of rows.
_NEIGHBORHOODS = 48
# Each has this many rows, which span several clusters.
_NEIGHBORHOOD_ROWS = 64


class HostTransform:
    """weights → Φ weights at some rows, from NumPy to NumPy; in float64 if `is_double`."""

    def __init__(
        self, design: RegressionDesign, rows: Rows, is_double: bool, tolerance: float | None = None
    ) -> None:
        self.is_double = is_double
        with for_many_rows(is_double):
            tables = to_device(design.tables(rows, tolerance=tolerance))
        self.basis = BasisAtRows(tables, design.expansion)

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return run(self.is_double, BasisAtRows.apply, self.basis, weights)


def _directions(design: RegressionDesign, term: int, visibility: np.ndarray) -> float:
    """Roughly, how many directions of a term the rows determine."""
    padding = math.prod(wave.c for wave in design.expansion.axes(term) if isinstance(wave, Sine))
    return float(np.sum(visibility / (padding + visibility))) / padding


class Covariance:
    """C = ΦSΦᵀ + noise, which is solved with but never formed.

    Attributes:
        order: its own order of the rows, in which neighbors lie close in memory too.
        leverage: roughly, how much of a row's fitted value is its own response.
        tolerance: the relative residual at which a mean is accurate.
        solver: what solves with it, and keeps a record of the solves.
        prior, noise: as of the last `set`. The noise includes the white tail.
    """

    prior: PriorVariances
    noise: np.ndarray
    solver: RowSpaceSolver | WeightSpaceSolver

    def __init__(
        self,
        design: RegressionDesign,
        rows: Rows,
        has_tail: Sequence[bool],
        params: Params,
        precision: np.ndarray,
    ) -> None:
        self.design = design
        self.spectra = Spectra(design, has_tail, params)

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
        draw_tolerance = min(_DRAW_SLACK * self.tolerance, _SHARE_OF_LEVEL_SD * level_sd)

        layers = Layers.of(design, visibilities, n)
        is_sharp = bool(signal / noise * n**0.5 > _SHARPEST_IN_FLOAT32)
        # The low rank's Gram matrix spans too many orders for float32.
        self._is_double = is_sharp or layers.rank > 0

        at = places(design, rows, params, layers.local[0])
        self.order = KDTree(at, balanced_tree=False).indices
        self._rows = take(rows, self.order)
        self.terms = terms_at(design, self._rows)
        transform_error = None if is_sharp else _TRANSFORM_ERROR
        self.transform = HostTransform(design, self._rows, self._is_double, transform_error)

        site_precisions = [site_precision(inputs, precision) for _, inputs in terms]
        tail_shares = spectrum.tails * site_precisions
        self._extend_basis(len(spectrum.variances), params, tail_shares > _FAINT_SHARE)

        basis = self.transform.basis
        if self._suits_weight_space(has_tail, tail_shares):
            self.solver = WeightSpaceSolver(design, self._rows, basis)
        else:
            self.solver = RowSpaceSolver(
                design, self._rows, params, layers, basis, self._is_double, draw_tolerance
            )

    def _suits_weight_space(self, has_tail: Sequence[bool], tail_shares: np.ndarray) -> bool:
        """Whether `WeightSpaceSolver` covers this covariance, and is the faster for it.

        `tail_shares` has each term's tail over the variance of the noise at a typical site.
        """
        if len(self.order) < _LEAST_WEIGHT_SPACE_ROWS or len(self.terms) > 1:
            return False
        ((_, inputs),) = self.terms
        waves = self.design.expansion.axes(0)
        if len(waves) < _LEAST_WEIGHT_SPACE_AXES:
            return False

        is_plain_term = all(type(wave) is Sine for wave in waves) and np.all(inputs.gain == 1)
        is_extended = bool(self.spectra.folds) or any(self._cluster_columns)
        # A term that was given its m has no tail to tell how visible its last functions are.
        is_noisy = (
            all(has_tail) and tail_shares[0] < _MOST_WEIGHT_SPACE_TAIL and not self._is_double
        )
        return bool(is_plain_term and is_noisy and not is_extended)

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
        with for_many_rows(self._is_double):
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
        self.solver.set(params, self.prior, precision, precondition)

    def standardized(self, weights: np.ndarray) -> np.ndarray:
        """The solver's weights as the basis's, in their prior sds."""
        return self.spectra.standardized(self.prior.spectrum, weights)

    def signal(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The kernel's covariance times a vector `rows`, whose `weights` are Φᵀ rows."""
        return self.transform(self.prior.variances * weights) + self.prior.tail * rows
