"""The mode of the hyperparameters by average-information steps, with traces from fixed probes.

Let C be the covariance of the rows, P its inverse less the part of the coefficients, which are
integrated out exactly, and a = Py. Along the coordinates u_i, minus the log likelihood has

    the gradient       (tr(P dC_i) - aᵀ dC_i a) / 2,
    the information    (dC_i a)ᵀ P (dC_j a) / 2    (Gilmour, Thompson and Cullis 1995).

Values are too noisy for a line search, so the steps seek a root of the gradient, and only one that
is plainly too long is halved. Other likelihoods are Gaussian rows that are renewed at each step,
with the terms that make the gradient Laplace's.

In the weights' space log det C takes solves of its own, so it is found only at the end. Until then
the rise of a step is the integral of the gradient along it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...gp._sizing import term_axes
from ...inference._mode import HyperPoint, bounded_step, nats_left, with_secant
from ...likelihoods._continuous import Gaussian
from ..direct._laplace import noise_derivatives
from ._covariance import Covariance
from ._pilot import DIFFERENCE_STEP, WorkingModel, WorkingRows
from ._row_space import PROBE_TOLERANCE
from ._system import Duals
from ._weight_space import WeightSpaceSolver

# With R probes the hyperparameters err by about 1/√R of their posterior sds, which are small where
# the rows are many. So the probes have this many entries in all.
_PROBE_ENTRIES = 2**21
# Three probes leave 0.6 of an sd.
_LEAST_PROBES = 3
# This many leave under 0.2.
_MOST_PROBES = 32
# This many will do for the first steps, which are far longer than their error.
_FIRST_PROBES = 4
# A step is halved if the value rises by this many of its standard errors.
_RISE_IN_ERRORS = 5.0
# Secants correct the information once a step gains under this many nats for each hyperparameter.
_SECANT_NATS = 10.0
# The tolerance of solves that only steer the search.
_CURVATURE_TOLERANCE = 0.1
# A search takes a handful of steps, so this many mean failure.
_MOST_STEPS = 20
# The same for the renewals of the working rows within one step.
_MOST_RENEWALS = 25
# The preconditioner is rebuilt once u, or the log of the rows' noise variances, has moved this far.
_STALE_DISTANCE = 0.4
# The working rows have settled once a step moves the predictor by this much, in noise sds.
_SETTLED_SDS = 0.01
# The last solve for the mean is this many times finer than the rest.
_FINAL_REFINEMENT = 30
# The standard error that is asked of a log det C at the end, over the root of the rows a probe. It
# is about what probes in the rows' space leave.
_DETERMINANT_ERROR = 0.15
# The probes may move a mean by this many of its sds.
_MEAN_NOISE_SDS = 0.03


class ConditionalMean(NamedTuple):
    """The posterior mean given the hyperparameters, with the solves that it came from."""

    params: Params
    working: WorkingRows
    eta: np.ndarray
    z: np.ndarray  # the coefficients, in units of their prior sds
    root: np.ndarray  # R, with RᵀR their covariance
    duals: Duals  # C⁻¹ of the residuals, then of each coefficient's column
    misfit: float  # minus twice the log likelihood, but for log det C and 2π


class Polished(NamedTuple):
    """The mean from finer solves than a step takes, and its slopes along each coordinate of u."""

    mean: ConditionalMean
    coefficient_slopes: np.ndarray  # of z
    weight_slopes: np.ndarray  # of the solver's weights, where z is held


class ProbedFit(NamedTuple):
    """The state of a point of the search."""

    mean: ConditionalMean
    error: float  # of the log marginal likelihood
    polished: Callable[[], Polished]  # costly, so it is called only at the end


def _half_variances(working: WorkingRows, diagonal: np.ndarray) -> np.ndarray:
    """Half the change in the log determinant with each row's precision, from the diagonal of P.

    That is half the predictor's posterior variance; or zero where the precision is at its floor.
    """
    if working.derivatives is None:
        return np.zeros_like(diagonal)
    precision = working.precision
    halves = (1 - diagonal / precision) / precision / 2
    return np.where(precision == working.derivatives.weight, halves, 0)


def _ahead(point: HyperPoint) -> np.ndarray:
    """Where Newton's step from a point leads."""
    return point.u + bounded_step(point.gradient, point.root @ point.root)


@dataclass
class ProbedSearch:
    """u → a noisy log posterior with its gradient and information; and the search on those."""

    model: WorkingModel  # in the order of the covariance
    covariance: Covariance
    seed: int
    # The kernel's coordinates and the rows' noise variances that the preconditioner was built for.
    _built_for: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def probes(self) -> int:
        expansion = self.covariance.design.expansion
        entries = len(self.model.data.y)
        for term, axes in enumerate(term_axes(expansion)):
            # With three axes, a function costs as much as a row.
            if len(axes) > 2:
                entries += math.prod(expansion.shape(term))
        return int(np.clip(_PROBE_ENTRIES // entries, _LEAST_PROBES, _MOST_PROBES))

    def _is_stale(self, kernel_u: np.ndarray, variances: np.ndarray) -> bool:
        """Whether the preconditioner was built for a covariance that is too unlike this one."""
        if self._built_for is None:
            return True
        old_u, old_variances = self._built_for
        if np.abs(kernel_u - old_u).max(initial=0) > _STALE_DISTANCE:
            return True
        # A noise that is far below the tail may move as it likes.
        floor = self.covariance.prior.tail / 10
        log_ratios = np.log((variances + floor) / (old_variances + floor))
        return bool(np.mean(log_ratios**2) > _STALE_DISTANCE**2)

    def _set(self, u: np.ndarray, params: Params, working: WorkingRows) -> None:
        setup = self.model.setup
        kernel_u = np.delete(u, setup.coordinates.indices(setup.options.family._names))
        variances = 1 / working.precision
        is_stale = self._is_stale(kernel_u, variances)
        if is_stale:
            self._built_for = kernel_u, variances
        self.covariance.set(params, working.precision, is_stale)

    def _gaussian_mean(
        self, params: Params, working: WorkingRows, refinement: float = 1
    ) -> ConditionalMean:
        """The posterior mean given these Gaussian rows, for which the covariance has been set."""
        covariance = self.covariance
        data = self.model.data
        design = self.model.setup.design
        base = data.offset + data.rows.columns @ design.coefficient_means(params)
        columns = data.rows.columns * design.sds
        residuals = working.response - base

        # Taking a first guess out leaves the solver's tolerance to the rest.
        root_precision = np.sqrt(working.precision)
        guess = np.linalg.lstsq(columns * root_precision[:, None], residuals * root_precision)[0]
        vectors = np.vstack([residuals - columns @ guess, columns.T])
        duals, products = covariance.solver.solve(vectors, covariance.tolerance / refinement)

        lower = np.linalg.cholesky(np.eye(len(guess)) + products[1:, 1:])
        root = np.linalg.inv(lower)
        pull = products[1:, 0] - guess
        change = root.T @ root @ pull
        z = guess + change

        mixing = np.eye(len(products))
        mixing[0, 1:] = -change
        duals = duals.combined(mixing)
        eta = base + columns @ z + covariance.signal(duals.rows[0], duals.weights[0])
        misfit = products[0, 0] + guess @ guess - pull @ change + 2 * np.log(np.diag(lower)).sum()
        return ConditionalMean(params, working, eta, z, root, duals, float(misfit))

    def _mode(self, u: np.ndarray, params: Params, eta: np.ndarray) -> ConditionalMean:
        """The mode of the predictor, by Newton's method from `eta`."""
        is_gaussian = self.model.setup.options.family is Gaussian
        for _ in range(_MOST_RENEWALS):
            working = self.model.working(params, eta)
            self._set(u, params, working)
            mean = self._gaussian_mean(params, working)
            step = mean.eta - eta
            if is_gaussian or np.mean(working.precision * step**2) < _SETTLED_SDS**2:
                return mean
            reach = self.model.likelihood.reach(eta, params)
            eta = eta + np.clip(step, -reach, reach)
        self.covariance.solver.converged = False
        return mean

    def _slopes(self, u: np.ndarray) -> Duals:
        """The derivatives of each row's noise and of S, along each coordinate of u."""
        covariance = self.covariance
        coordinates = self.model.setup.coordinates
        of_noise = np.empty((len(u), len(covariance.noise)))
        of_variances = np.empty((len(u), len(covariance.prior.variances)))
        for i, step in enumerate(DIFFERENCE_STEP * np.eye(len(u))):
            above = coordinates.point(u + step)
            below = coordinates.point(u - step)
            prior_above = covariance.prior_at(above)
            prior_below = covariance.prior_at(below)
            of_variances[i] = prior_above.variances - prior_below.variances
            of_noise[i] = prior_above.tail - prior_below.tail
            if self.model.is_plain:
                of_noise[i] += above["sigma"] ** 2 - below["sigma"] ** 2
        return Duals(of_noise / (2 * DIFFERENCE_STEP), of_variances / (2 * DIFFERENCE_STEP))

    def _traces(
        self, mean: ConditionalMean, count: int, batch: int = 0
    ) -> tuple[Duals, np.ndarray]:
        """The diagonals of P and ΦᵀPΦ, and each probe's log det C if it gives one."""
        rng = np.random.default_rng([self.seed, batch])
        diagonals, log_determinants = self.covariance.solver.probe(rng, count)
        for diagonal, duals in zip(diagonals, mean.duals, strict=True):
            diagonal -= np.sum((mean.root @ duals[1:]) ** 2, axis=0)
        return diagonals, log_determinants

    def _excess_log_likelihood(self, mode: ConditionalMean) -> float:
        """The log likelihood of the responses, less that of their working rows."""
        _, precision, derivatives = mode.working
        assert derivatives is not None
        true = derivatives.terms.sum() + self.model.likelihood.constants(mode.params).sum()
        working = -np.sum(derivatives.slope**2 / precision - np.log(precision / (2 * np.pi))) / 2
        return true - working

    def __call__(self, u: np.ndarray, eta: np.ndarray, probes: int) -> HyperPoint:
        """Minus the log posterior at u. `eta` is a predictor near the mode."""
        covariance = self.covariance
        coordinates = self.model.setup.coordinates
        local = coordinates.local(u)
        mode = self._mode(u, local.params, eta)
        _, precision, derivatives = mode.working
        duals = mode.duals

        diagonals, log_determinants = self._traces(mode, probes)
        log_likelihood = -(mode.misfit + len(eta) * math.log(2 * math.pi)) / 2
        error = 0.0
        if len(log_determinants):
            log_likelihood -= log_determinants.mean() / 2
            error = float(log_determinants.std(ddof=1)) / 2 / probes**0.5

        slopes = self._slopes(u)
        through_noise = slopes.rows @ (diagonals.rows - duals.rows[0] ** 2)
        through_weights = slopes.weights @ (diagonals.weights - duals.weights[0] ** 2)
        gradient = (through_noise + through_weights) / 2

        # The vectors dC_i a, and last the one whose fit is the mode less the mean.
        halves = _half_variances(mode.working, diagonals.rows)
        columns = np.zeros((len(u) + 1, len(eta)))
        for i in range(len(u)):
            signal = covariance.transform(slopes.weights[i] * duals.weights[0])
            columns[i] = signal + slopes.rows[i] * duals.rows[0]
        if derivatives is not None:
            columns[-1] = halves * derivatives.skew / precision

        tolerance = _CURVATURE_TOLERANCE if derivatives is None else PROBE_TOLERANCE
        solved, products = covariance.solver.solve(columns, tolerance)
        absorbed = mode.root @ (duals.rows[1:] @ columns.T)
        products = products - absorbed.T @ absorbed
        information = products[:-1, :-1] / 2 + np.diag(np.maximum(local.curvature, 0))
        # As a magnitude fades, the curvature in its log is twice its slope.
        information += np.diag(np.clip(2 * gradient, 0, 3))

        mean = mode
        if derivatives is not None:
            log_likelihood += self._excess_log_likelihood(mode)
            mean, shift = self._shifted_mean(mode, solved, columns[-1])
            noise_slope, noise_curvature = noise_derivatives(
                self.model.likelihood, coordinates, u, mean.eta, halves, shift
            )
            gradient = gradient + products[-1, :-1] + noise_slope
            information = information + noise_curvature

        def polished() -> Polished:
            if derivatives is not None:
                steadier = self._steadier(mode, halves, shift, probes)
                columns[-1] = steadier * derivatives.skew / precision
            finer, _ = covariance.solver.solve(columns, covariance.tolerance)
            shifted = self._shifted_mean(mode, finer, columns[-1])[0] if derivatives else mode

            fitted = covariance.prior.variances * finer.weights[:-1]
            weight_slopes = slopes.weights * duals.weights[0] - fitted
            coefficient_slopes = -absorbed[:, :-1].T @ mode.root
            return Polished(self._refined(mode, shifted), coefficient_slopes, weight_slopes)

        state = ProbedFit(mean, error, polished)
        value = -log_likelihood - local.log_prior
        return HyperPoint(u, value, log_likelihood, state, gradient - local.gradient, information)

    def _steadier(
        self, mode: ConditionalMean, halves: np.ndarray, shift: np.ndarray, probes: int
    ) -> np.ndarray:
        """`halves` from more probes, if the noise of so few would show in the mean's `shift`.

        About half of the square of that shift is their noise.
        """
        precision = mode.working.precision
        leverage = max(2 * halves @ precision, 1)
        wanted = precision @ shift**2 / leverage / 2 / _MEAN_NOISE_SDS**2
        batches = max(math.ceil(min(wanted, _MOST_PROBES / probes)), 1)

        total = halves.copy()
        for batch in range(1, batches):
            diagonals, _ = self._traces(mode, probes, batch)
            total += _half_variances(mode.working, diagonals.rows)
        return total / batches

    def _refined(self, mode: ConditionalMean, mean: ConditionalMean) -> ConditionalMean:
        """`mean`, less the solver's error in the `mode` that it came from.

        That error gathers in the level and the broadest features, which are known best.
        """
        # Rounding may keep this solve from its tolerance, and it is an improvement even so.
        converged = self.covariance.solver.converged
        finer = self._gaussian_mean(mode.params, mode.working, _FINAL_REFINEMENT)
        self.covariance.solver.converged = converged

        rows = mean.duals.rows + finer.duals.rows - mode.duals.rows
        weights = mean.duals.weights + finer.duals.weights - mode.duals.weights
        return mean._replace(z=mean.z + finer.z - mode.z, duals=Duals(rows, weights))

    def _shifted_mean(
        self, mode: ConditionalMean, solved: Duals, column: np.ndarray
    ) -> tuple[ConditionalMean, np.ndarray]:
        """Move the mode to the mean, by subtracting the fit to `column`, the last of `solved`.

        Returns that mean, and the move of the predictor on each row.
        """
        z = mode.root.T @ (mode.root @ (mode.duals.rows[1:] @ column))
        of_rows = solved.rows[-1] - z @ mode.duals.rows[1:]
        of_weights = solved.weights[-1] - z @ mode.duals.weights[1:]

        duals = Duals(mode.duals.rows.copy(), mode.duals.weights.copy())
        duals.rows[0] -= of_rows
        duals.weights[0] -= of_weights

        coefficients = self.model.setup.design.sds * z
        shift = self.covariance.signal(of_rows, of_weights)
        shift = shift + self.model.data.rows.columns @ coefficients
        return mode._replace(z=mode.z - z, duals=duals), shift

    def _descend(self, u: np.ndarray, eta: np.ndarray, probes: int) -> tuple[HyperPoint, bool]:
        """Steps from u. Returns the last point, and whether the probes take it for the mode."""
        last = None
        for _ in range(_MOST_STEPS):
            self.covariance.solver.converged = True
            point = self(u, eta, probes)
            if last and isinstance(self.covariance.solver, WeightSpaceSolver):
                rise = (last.gradient + point.gradient) @ (point.u - last.u) / 2
                point = replace(point, value=last.value + rise)

            # Written so that a NaN counts as a rise.
            if last and not point.value < last.value + 1 + _RISE_IN_ERRORS * last.state.error:
                u = (u + last.u) / 2
                continue
            if not point.usable:
                raise ValueError(
                    "The iterative solver broke down. Check the data for extreme values, and that "
                    "the priors and fixed values suit their units."
                )
            # The probes' own noise costs half a nat for each coordinate, over their number.
            if nats_left(point, point.root) <= len(u) / probes / 2:
                return point, True

            # Where the kernel does not quite suit the data, the information misjudges the steps.
            if last and last.value - point.value < _SECANT_NATS * len(u):
                last = with_secant(last, point, last.correction)
            else:
                last = point
            u = _ahead(last)
            eta = point.state.mean.eta
        return point, False

    def search(self, u: np.ndarray, eta: np.ndarray) -> Iterator[tuple[HyperPoint, bool]]:
        """Ever better points, each with whether it is the mode: by few probes, and then by all."""
        if self.probes > _FIRST_PROBES and len(u):
            point, _ = self._descend(u, eta, _FIRST_PROBES)
            yield point, False
            u = _ahead(point)
            eta = point.state.mean.eta
        yield self._descend(u, eta, self.probes)

    def completed(self, point: HyperPoint) -> HyperPoint:
        """The last point of the search, with log det C in its values if its probes gave none."""
        solver = self.covariance.solver
        if not isinstance(solver, WeightSpaceSolver):
            return point

        wanted_error = _DETERMINANT_ERROR * (len(self.model.data.y) / self.probes) ** 0.5
        log_determinant, error = solver.log_determinant(wanted_error)
        log_likelihood = point.log_likelihood - log_determinant / 2
        value = -log_likelihood - self.model.setup.coordinates.local(point.u).log_prior
        state = point.state._replace(error=error / 2)
        return replace(point, value=value, log_likelihood=log_likelihood, state=state)
