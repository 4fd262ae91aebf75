"""The covariance of the rows as the host sees it: set its hyperparameters, then solve with it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.linalg import eigh_tridiagonal
from scipy.spatial import KDTree

from ..._arrays import Numeric, Params, take, to_device, to_float
from ..._programs import compiled
from ..._progress import report
from ...bases._waves import Sine
from ...inference._compile import Bound, in_threads
from ..model._design import Design, Rows
from ._basis import places, spectrum_of
from ._neighbors import Neighborhoods, earlier_neighbors
from ._system import Basis, Solved, System

# Of the highest frequencies, which have next to no weight.
_TRANSFORM_ERROR = 1e-3
# The preconditioner has the exact kernel, and takes this much of the tail for noise as well.
_TAIL_SHARE = 0.3
# Residuals are brought to this share of the posterior's sd, and to this share of the data at least.
_OF_SD, _LOOSEST = 0.015, 3e-3
# Rounding moves the mean by about ε √n · signal / noise of its sd. Above this that needs float64.
_SHARPEST = 1e5

_apply, _whiten = compiled(Basis.apply), compiled(System.whiten)
_lift, _solve = compiled(System.lift), compiled(System.solve)


def _run(wide: bool, program: Callable[..., Any], tree: PyTree, *arrays: PyTree) -> PyTree:
    with jax.enable_x64(wide):
        return jax.tree.map(
            lambda a: np.asarray(a, np.float64), program(tree, *map(to_float, arrays))
        )


class Transform:
    """weights → Φ weights at some rows, from NumPy to NumPy; in float64 if `wide`."""

    def __init__(
        self, design: Design, rows: Rows, wide: bool, tolerance: float | None = None
    ) -> None:
        self.wide = wide
        with jax.enable_x64(wide):
            self.basis = Basis(
                to_device(design.tables(rows, tolerance=tolerance)), design.expansion
            )

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return _run(self.wide, _apply, self.basis, weights)


class Prior(NamedTuple):
    """The weights' variances, and the `tail`: white noise for the variance beyond the basis."""

    variances: np.ndarray  # S
    tail: np.ndarray  # on each row


class Spectra:
    """A design's `Prior` at any hyperparameters. A term that was given its m has no tail."""

    def __init__(self, design: Design, tailed: Sequence[bool]) -> None:
        self._bound, self._tailed = Bound(design), np.array(tailed)

    def _at(self, params: Params, within: Neighborhoods) -> tuple[np.ndarray, np.ndarray]:
        variances, shares = self._bound(spectrum_of, params)
        whole = [term.variance(params, inputs.x) for term, inputs in within.terms]
        return variances, shares * self._tailed * whole

    def tails(self, params: Params, within: Neighborhoods) -> np.ndarray:
        """The variance of each term's tail, for a gain of 1."""
        return self._at(params, within)[1]

    def __call__(self, params: Params, within: Neighborhoods, shown: Any = 1) -> Prior:
        variances, tails = self._at(params, within)
        pairs = zip(tails * shown, within.terms, strict=True)
        rows = (tail * inputs.gain**2 for tail, (_, inputs) in pairs)
        return Prior(variances, sum(rows, np.zeros(len(within.rows.columns))))


class Duals(NamedTuple):
    """C⁻¹B for some columns B, or any other vectors over the rows."""

    rows: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, size): Φᵀ of those

    def combined(self, matrix: np.ndarray) -> "Duals":
        return Duals(matrix @ self.rows, matrix @ self.weights)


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
        largest = int(np.argmax([part.stop - part.start for part in design.expansion.slices]))
        at = places(design, rows, params, largest)
        self.order = KDTree(at, balanced_tree=False).indices
        self.within = Neighborhoods(
            design, take(rows, self.order), earlier_neighbors(at[self.order])
        )
        self.spectra = Spectra(design, tailed)
        prior = self.spectra(params, self.within)
        signal = sum(
            term.variance(params, x) * np.mean(gain**2) for term, (x, gain, _) in self.within.terms
        )
        noise = 1 / np.mean(precision) + prior.tail.mean()
        # The posterior's variance is the noise's times the share of the rows that are parameters.
        visible = prior.variances / prior.variances.sum() * signal / noise * len(precision)
        waves = [wave for i, _, wave in design.expansion.waves() if i in design.terms[largest]]
        padding = math.prod(wave.c for wave in waves if isinstance(wave, Sine))
        share = np.clip(np.sum(visible / (padding + visible)) / padding / len(precision), 0.01, 1)
        self.tolerance = float(min(_OF_SD * (share * noise / signal) ** 0.5, _LOOSEST))
        self._wide = bool(signal / noise * len(precision) ** 0.5 > _SHARPEST)
        self.transform = Transform(
            design, self.within.rows, self._wide, None if self._wide else _TRANSFORM_ERROR
        )
        self._root: tuple[Any, Any] | None = None
        # The most iterations of any solve, and whether each met its tolerance.
        self.iterations, self.converged = 0, True

    def set(self, params: Params, precision: np.ndarray, precondition: bool) -> None:
        self.prior = prior = self.spectra(params, self.within)
        self.noise = 1 / precision + prior.tail
        if precondition or self._root is None:
            report()
            coefficients = self.within.coefficients(
                params, 1 / precision + _TAIL_SHARE * prior.tail
            )
            self._log_root = float(np.log(coefficients[:, -1]).sum())
            with jax.enable_x64(self._wide):
                self._root = to_device((self.within.sets.T.copy(), to_float(coefficients.T.copy())))
        with jax.enable_x64(self._wide):
            arrays = to_device((to_float(prior.variances), to_float(self.noise)))
        self._system = System(self.transform.basis, *arrays, *self._root)

    def signal(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The kernel's covariance times a vector `rows`, whose `weights` are Φᵀ rows."""
        return self.transform(self.prior.variances * weights) + self.prior.tail * rows

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return _run(self._wide, _whiten, self._system, values)

    def lift(self, whites: Iterable[Numeric]) -> Duals:
        lifted = in_threads(
            lambda white: _run(self._wide, _lift, self._system, white), list(whites), True
        )
        return Duals(*map(np.array, zip(*lifted, strict=True)))

    def solve_white(self, whites: Sequence[np.ndarray], tolerance: float) -> list[Solved]:
        def solve(white: np.ndarray) -> Solved:
            report()
            return _run(self._wide, _solve, self._system, white, tolerance)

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
            steps, ratios = steps[: int(count)], ratios[: int(count) - 1]
            diagonal = 1 / steps + np.r_[0, ratios / steps[:-1]]
            values, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
            estimates.append(len(white) * vectors[0] ** 2 @ np.log(values))
        return np.array(estimates) - 2 * self._log_root
