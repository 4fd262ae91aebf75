"""Solves with the covariance C of the rows in the space of the weights, for one term of sines.

Let D be the prior sds of the weights, W the inverse of the rows' noise and tail, and
H = I + DΦᵀWΦD the posterior precision of standard normal weights. Any vector over the rows is
v = r + ΦDx for many pairs of residuals r and weights x. One of them has the least *energy*,
rᵀWr + xᵀx, and for that one

    x = H⁻¹DΦᵀWv,    C⁻¹v = Wr,    ΦᵀC⁻¹v = D⁻¹x,    vᵀC⁻¹v = rᵀWr + xᵀx.

An error e in x adds just eᵀHe to the energy. Also log det C = log det H - log det W.

`conditioning/matrix_free` solves with H, as it does for `fit_map`. It needs no neighbors, and its
iterations are little more than two transforms.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Params, to_device, to_float
from ..._programs import compiled
from ...conditioning.matrix_free._lanczos import log_determinant_with_error
from ...conditioning.matrix_free._precision import POOLED_ERROR, Precision
from ...conditioning.matrix_free._preconditioner import Coverage, Preconditioner
from ...conditioning.matrix_free._transform import Transform
from ...inference._compile import for_many_rows, in_threads
from ...reporting._progress import report
from ..model._design import RegressionDesign, Rows
from ._spectra import PriorVariances
from ._system import BasisAtRows, Duals, run

# The error eᵀHe of a probe, in squared posterior sds summed over all directions. It moves a trace
# by far less than the probe's own noise does.
_PROBE_ERROR = 1.0
# In float32, a solve cannot tell a fall of the energy to under this share of where it began.
_LEAST_ENERGY_SHARE = 1e-5
# A combination of columns is solved again if its squared error is this many times what was asked.
_SLACK = 4.0
# Each pass gains the square of the tolerance, so this many part any columns that float32 can.
_MOST_PASSES = 4
# Columns that agree to within the root of this are taken to be the same.
_RIDGE = 1e-10
# The least prior sd of a weight, over the largest. Smaller ones would underflow in float32.
_LEAST_SCALE = 1e-15
# `log_determinant_with_error` adds probes until it is allowed this many standard errors or more.
_ALLOWED_STANDARD_ERRORS = 3


class Relaxed(NamedTuple):
    """A pair (r, x) of nearly the least energy."""

    residuals: np.ndarray
    weights: np.ndarray
    error: np.ndarray  # a bound on its excess energy
    converged: np.ndarray
    iterations: np.ndarray


class _Relaxation(eqx.Module):
    """H, as a pytree that the compiled loop takes."""

    precision: Precision

    def solve(self, residuals: Array, weights: Array, absolute: Array, share: Array) -> tuple:
        """The fields of `Relaxed` for r + ΦDx, to within `absolute` + `share` of the energy."""
        transform = self.precision.transform
        scales = self.precision.scales
        weighted = self.precision.weights * residuals
        # The last weight of a `Precision` is an intercept, whose scale is zero here.
        weights = jnp.append(weights, 0)
        pull = scales * transform.transpose(weighted) - weights

        # A step s lowers the energy by pullᵀs, which is what a relative tolerance multiplies.
        energy = jnp.sum(weighted * residuals) + jnp.sum(weights**2)
        allowed = absolute + share * energy * (1 + _LEAST_ENERGY_SHARE)
        step = self.precision.solve(pull, allowed, -share)

        residuals = residuals - transform.apply(scales * step.x)
        return residuals, (weights + step.x)[:-1], step.error, step.converged, step.iterations


def _precision(
    transform: Transform, coverage: Coverage, row_weights: Array, sds: Array
) -> Precision:
    scales = jnp.append(sds, 0)
    preconditioner = Preconditioner.of(coverage, scales, transform.waves)
    return Precision(transform, row_weights, scales, preconditioner, coverage.gram)


def _coverage(transform: Transform, row_weights: Array) -> Coverage:
    return Coverage.of(transform, row_weights, with_gram=transform.suits_gram)


_compiled_coverage = compiled(_coverage, quickly=True)
_compiled_precision = compiled(_precision, quickly=True)


class WeightSpaceSolver:
    """Solves with C through H, in float32. It has the methods of a `RowSpaceSolver`.

    Attributes:
        iterations: the most that any solve has taken.
        converged: whether every solve has met its tolerance.
    """

    def __init__(self, design: RegressionDesign, rows: Rows, basis: BasisAtRows) -> None:
        self.iterations = 0
        self.converged = True
        with for_many_rows(False):
            located = design.expansion.locate(design.kernel, rows.inputs)
            self._transform = to_device(Transform.of(design.expansion, located, basis.tables, None))

    def set(
        self, params: Params, prior: PriorVariances, precision: np.ndarray, precondition: bool
    ) -> None:
        """Move to another prior and other precisions of the rows; `precondition` anew, or not."""
        self._row_weights = 1 / (1 / precision + prior.tail)
        sds = np.sqrt(prior.variances)
        self._sds = np.maximum(sds, _LEAST_SCALE * sds.max())
        total = float(self._row_weights.sum())

        with for_many_rows(False):
            row_weights, sds = to_device((to_float(self._row_weights), to_float(self._sds)))
            # A lattice that stands in for the rows must have their present weights.
            if precondition or self._transform.suits_gram:
                self._coverage = _compiled_coverage(self._transform, row_weights)
                self._covered_total = total
            # So it stays exact where only the size of the noise has changed.
            growth = total / self._covered_total
            block, density, shares, gram = self._coverage
            coverage = Coverage(growth * block, growth * density, shares, gram)
            built = _compiled_precision(self._transform, coverage, row_weights, sds)
        self._precision = replace(built, transform=self._transform)

    def _relax(
        self, residuals: np.ndarray, weights: np.ndarray, absolute: float, share: float = 0.0
    ) -> Relaxed:
        """`_Relaxation.solve` for each of (k, n) residuals with its (k, size) weights."""

        def relax(i: int) -> tuple:
            report()
            system = _Relaxation(self._precision)
            return run(False, _Relaxation.solve, system, residuals[i], weights[i], absolute, share)

        each = in_threads(relax, range(len(residuals)), True)
        relaxed = Relaxed(*map(np.array, zip(*each, strict=True)))
        self.iterations = max(self.iterations, int(relaxed.iterations.max()))
        self.converged &= bool(relaxed.converged.all())
        return relaxed

    def solve(self, columns: np.ndarray, tolerance: float) -> tuple[Duals, np.ndarray]:
        """C⁻¹B and BᵀC⁻¹B, for (k, n) columns, however nearly they depend on each other.

        α and ρ move the rows nearly alike, so their difference needs an accuracy of its own. The
        columns are therefore made orthonormal in the energy, and solved further where that shows
        too large an error.
        """
        count = len(columns)
        # Of unit norm, so that the units of the data cannot overflow float32.
        norms = np.sqrt(columns**2 @ self._row_weights)
        norms[norms == 0] = 1
        mixing = np.diag(norms)
        residuals = columns / norms[:, None]
        weights = np.zeros((count, len(self._sds)))
        errors = np.zeros(count)

        rough = np.arange(count)
        for _ in range(_MOST_PASSES):
            relaxed = self._relax(residuals[rough], weights[rough], 0.0, tolerance**2)
            residuals[rough] = relaxed.residuals
            weights[rough] = relaxed.weights
            errors[rough] = np.sqrt(relaxed.error)

            energies = (residuals * self._row_weights) @ residuals.T + weights @ weights.T
            if not np.isfinite(energies).all():
                break
            diagonal = energies.diagonal()
            lower = np.linalg.cholesky(energies + np.diag(np.where(diagonal, _RIDGE * diagonal, 1)))
            inverse = np.linalg.inv(lower)
            errors = np.abs(inverse) @ errors
            rough = np.flatnonzero(errors**2 > _SLACK * tolerance**2)
            if not len(rough):
                break
            residuals = inverse @ residuals
            weights = inverse @ weights
            energies = inverse @ energies @ inverse.T
            mixing = mixing @ lower

        duals = Duals(residuals * self._row_weights, weights / self._sds)
        return duals.combined(mixing), mixing @ energies @ mixing.T

    def probe(self, rng: np.random.Generator, count: int) -> tuple[Duals, np.ndarray]:
        """From `count` probes: the diagonals of C⁻¹ and of ΦᵀC⁻¹Φ. They give no log det C.

        A probe is data simulated from weights s of random signs. If x is the fit to it, then s - x
        has the covariance H⁻¹, and x has I - H⁻¹. Each weight takes mostly the one of those that
        is the smaller for it, and so has the less noise.
        """
        both_signs = np.array([-1, 1], np.float32)
        signs = rng.choice(both_signs, (count, len(self._sds)))
        noises = rng.choice(both_signs, (count, len(self._row_weights))) * self._row_weights**-0.5
        relaxed = self._relax(noises, signs, _PROBE_ERROR)

        row_variances = np.mean((relaxed.residuals - noises) ** 2, axis=0)
        of_rows = self._row_weights - self._row_weights**2 * row_variances

        visibility = np.asarray(self._precision.preconditioner.visibility, float).ravel()
        seen_share = visibility / (1 + visibility)
        # That is x² where the share is 0, and 1 - (s - x)² where it is 1.
        fit = relaxed.weights
        explained = np.mean(fit**2 + 2 * seen_share * fit * (signs - fit), axis=0)
        return Duals(of_rows, explained / self._sds**2), np.empty(0)

    def log_determinant(self, wanted_error: float) -> tuple[float, float]:
        """log det C, and its standard error."""
        allowed = _ALLOWED_STANDARD_ERRORS * wanted_error
        of_precision, error = run(False, log_determinant_with_error, self._precision, allowed)
        self.converged &= bool(np.isfinite(of_precision))
        return float(of_precision - np.log(self._row_weights).sum()), float(error)

    def deviations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, size) posterior draws of the weights, less their mean.

        Each is a draw from the prior, less the fit to data that are simulated from it.
        """
        priors = rng.standard_normal((count, len(self._sds)), np.float32)
        noises = rng.standard_normal((count, len(self._row_weights)), np.float32)
        relaxed = self._relax(noises * self._row_weights**-0.5, priors, POOLED_ERROR)
        return self._sds * (priors - relaxed.weights)
