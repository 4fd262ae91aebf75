"""The mode of the hyperparameters by average-information steps, with traces from fixed ±1 probes.

Values are too noisy for a line search, so the steps seek a root of the gradient, and only one that
is plainly too long is halved. Counts are a
working Gaussian that is renewed at each step, with the terms that make its gradient Laplace's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...gp._sizing import term_axes
from ...inference._mode import Point, bounded_step, nats_left, with_secant
from ...likelihoods._continuous import Gaussian
from ..direct._laplace import noise_derivatives
from ._covariance import Covariance, Duals
from ._pilot import Responses, WorkingGaussian

# Probes number this many entries in all, within these bounds. With R of them, the hyperparameters
# err by about 1/√R of their posterior sds.
_PROBE_ENTRIES = 2**21
_PROBES = (3, 32)
# This many will do for the first steps.
_FIRST_PROBES = 4
# A step is halved if the value rises by this many of its errors. Secants correct the information
# once a step gains under this many nats for each hyperparameter.
_RISE = 5.0
_SECANT = 10.0
_PROBE_TOLERANCE = 0.01
_CURVATURE_TOLERANCE = 0.1
_MOST_STEPS = 20
_MOST_RENEWALS = 25
# The preconditioner is rebuilt once u, or the log of the rows' noise variances, has moved this far.
_STALE = 0.4
# A working Gaussian has settled once a step moves the predictor by this much, in noise sds.
_SETTLED = 0.01
_STEP = 1e-4
# The last solve for the mean is this many times finer than the rest.
_FINER = 30
# The probes may move a mean by this many of its sds.
_MEAN_NOISE = 0.03


class ConditionalMean(NamedTuple):
    """The posterior mean given the hyperparameters, with the solves that it came from."""

    params: Params
    working: WorkingGaussian
    eta: np.ndarray
    z: np.ndarray  # the coefficients, in units of their prior sds
    root: np.ndarray  # R, with RᵀR their covariance
    duals: Duals  # C⁻¹ of the residuals, then of each coefficient's column
    misfit: float  # minus twice the log likelihood, but for log det C and 2π


class State(NamedTuple):
    mean: ConditionalMean
    error: float  # of the log marginal likelihood
    # The mean again; and along each coordinate of u the slopes of z, and of the weights where z is
    # held. Those take finer solves than a step does, so they are found on request, at the end.
    polished: Callable[[], tuple[ConditionalMean, np.ndarray, np.ndarray]]


@dataclass
class Newton:
    """u → a noisy log posterior with its gradient and information; and the search on those."""

    responses: Responses  # in the order of the covariance
    covariance: Covariance
    seed: int
    # What the preconditioner was built for.
    _built: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def probes(self) -> int:
        expansion = self.covariance.design.expansion
        # With three axes, a function costs as much as a row.
        axes = enumerate(term_axes(expansion))
        solid = [math.prod(expansion.shape(t)) for t, group in axes if len(group) > 2]
        return int(np.clip(_PROBE_ENTRIES // (len(self.responses.data.y) + sum(solid)), *_PROBES))

    def _set(self, u: np.ndarray, params: Params, working: WorkingGaussian) -> None:
        setup = self.responses.setup
        built = self._built
        noise = setup.coordinates.indices(setup.options.family._names)
        # A noise that is far below the tail may move as it likes.
        tail = 0 if built is None else self.covariance.prior.tail / 10
        u = np.delete(u, noise)
        variances = 1 / working.precision
        moved = (
            built is None
            or np.abs(u - built[0]).max(initial=0) > _STALE
            or np.mean(np.log((variances + tail) / (built[1] + tail)) ** 2) > _STALE**2
        )
        self._built = (u, variances) if moved else built
        self.covariance.set(params, working.precision, bool(moved))

    def _gaussian(
        self, params: Params, working: WorkingGaussian, finer: float = 1
    ) -> ConditionalMean:
        covariance = self.covariance
        data = self.responses.data
        design = self.responses.setup.design
        base = data.offset + data.rows.columns @ design.coefficient_means(params)
        columns = data.rows.columns * design.sds
        residuals = working.response - base
        # Taking a first guess out leaves the solver's tolerance to the rest.
        root = np.sqrt(working.precision)
        guess = np.linalg.lstsq(columns * root[:, None], residuals * root)[0]
        duals, products = covariance.solve(
            np.vstack([residuals - columns @ guess, columns.T]), covariance.tolerance / finer
        )
        lower = np.linalg.cholesky(np.eye(len(guess)) + products[1:, 1:])
        inverse = np.linalg.inv(lower)
        pull = products[1:, 0] - guess
        change = inverse.T @ inverse @ pull
        mixing = np.eye(len(products))
        mixing[0, 1:] = -change
        duals = duals.combined(mixing)
        z = guess + change
        eta = base + columns @ z + covariance.signal(duals.rows[0], duals.weights[0])
        misfit = products[0, 0] + guess @ guess - pull @ change + 2 * np.log(np.diag(lower)).sum()
        return ConditionalMean(params, working, eta, z, inverse, duals, float(misfit))

    def mean(self, u: np.ndarray, params: Params, eta: np.ndarray) -> ConditionalMean:
        for _ in range(_MOST_RENEWALS):
            working = self.responses.working(params, eta)
            self._set(u, params, working)
            mean = self._gaussian(params, working)
            step = mean.eta - eta
            exact = self.responses.setup.options.family is Gaussian
            if exact or np.mean(working.precision * step**2) < _SETTLED**2:
                return mean
            reach = self.responses.likelihood.reach(eta, params)
            eta = eta + np.clip(step, -reach, reach)
        self.covariance.converged = False
        return mean

    def _slopes(self, u: np.ndarray) -> Duals:
        """The derivatives of each row's noise and of S, along each coordinate of u."""
        covariance = self.covariance
        coordinates = self.responses.setup.coordinates
        slopes = []
        for du in _STEP * np.eye(len(u)):
            ends = [coordinates.point(u + side * du) for side in (1, -1)]
            up, down = map(covariance.prior_at, ends)
            noise = ends[0]["sigma"] ** 2 - ends[1]["sigma"] ** 2 if self.responses.plain else 0.0
            slopes.append((up.tail - down.tail + noise, up.variances - down.variances))
        n = len(covariance.noise)
        size = len(covariance.prior.variances)
        shapes = (len(u), n), (len(u), size)
        rows, weights = (np.reshape([pair[i] for pair in slopes], shapes[i]) for i in (0, 1))
        return Duals(rows / (2 * _STEP), weights / (2 * _STEP))

    def _traces(
        self, mean: ConditionalMean, count: int, batch: int = 0
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The diagonals of P and ΦᵀPΦ, for P = C⁻¹ less the coefficients' part; and log det C."""
        covariance = self.covariance
        rng = np.random.default_rng([self.seed, batch])
        probes = rng.choice(np.array([-1, 1], np.float32), (count, len(mean.eta)))
        solved = covariance.solve_white(list(probes), _PROBE_TOLERANCE)
        totals = [-np.sum((mean.root @ vectors[1:]) ** 2, axis=0) for vectors in mean.duals]
        for probe, result in zip(probes, solved, strict=True):
            for total, pair in zip(totals, covariance.lift([probe, result.white]), strict=True):
                total += pair[0] * pair[1] / len(probes)
        return totals, covariance.log_determinants(solved)

    def __call__(self, u: np.ndarray, eta: np.ndarray, probes: int) -> Point:
        covariance = self.covariance
        local = self.responses.setup.coordinates.local(u)
        mean = mode = self.mean(u, local.params, eta)
        (_, precision, derivatives) = mean.working
        duals = mean.duals
        diagonals, determinants = self._traces(mean, probes)
        log_likelihood = -(mean.misfit + determinants.mean() + len(eta) * math.log(2 * math.pi)) / 2
        slopes = self._slopes(u)
        gradient = (
            sum(s @ (d - a[0] ** 2) for s, d, a in zip(slopes, diagonals, duals, strict=True)) / 2
        )
        directions = [
            covariance.transform(s * duals.weights[0]) + noise * duals.rows[0]
            for noise, s in zip(*slopes, strict=True)
        ]
        halves = _halves(mean.working, diagonals[0])
        pull = halves * (0 if derivatives is None else derivatives.skew)
        columns = np.array([*directions, pull / precision])
        solved, products = covariance.solve(
            columns, _CURVATURE_TOLERANCE if derivatives is None else _PROBE_TOLERANCE
        )
        taken = mean.root @ (duals.rows[1:] @ columns.T)
        products = products - taken.T @ taken
        information = products[:-1, :-1] / 2 + np.diag(np.maximum(local.curvature, 0))
        # As a magnitude fades, the curvature in its log is twice its slope.
        information += np.diag(np.clip(2 * gradient, 0, 3))
        if derivatives is not None:
            true = derivatives.terms.sum() + self.responses.likelihood.constants(local.params).sum()
            working = (
                -np.sum(derivatives.slope**2 / precision - np.log(precision / (2 * np.pi))) / 2
            )
            log_likelihood += true - working
            gradient = gradient + products[-1, :-1]
            mean, moved = self._shifted_mean(mean, solved, columns[-1])
            setup = self.responses.setup
            model = self.responses.likelihood, setup.coordinates
            slope, curvature = noise_derivatives(*model, u, mean.eta, halves, moved)
            gradient = gradient + slope
            information = information + curvature

        def polished() -> tuple[ConditionalMean, np.ndarray, np.ndarray]:
            if derivatives is not None:
                steadier = self._steadier(mode, halves, moved, probes)
                columns[-1] = steadier * derivatives.skew / precision
            finer = covariance.solve(columns, covariance.tolerance)[0]
            shifted = self._shifted_mean(mode, finer, columns[-1])[0] if derivatives else mode
            fitted = covariance.prior.variances * finer.weights[:-1]
            weights = slopes.weights * duals.weights[0] - fitted
            return self._refined(mode, shifted), -taken[:, :-1].T @ mean.root, weights

        error = float(determinants.std(ddof=1)) / 2 / len(determinants) ** 0.5
        state = State(mean, error, polished)
        value = -log_likelihood - local.log_prior
        return Point(u, value, log_likelihood, state, gradient - local.gradient, information)

    def _steadier(
        self, mode: ConditionalMean, halves: np.ndarray, moved: np.ndarray, probes: int
    ) -> np.ndarray:
        """`halves` from more probes, if the noise of so few would show in the mean that they moved.

        About half of the square of that move is their noise.
        """
        leverage = max(2 * halves @ (precision := mode.working.precision), 1)
        wanted = precision @ moved**2 / leverage / 2 / _MEAN_NOISE**2
        batches = range(1, math.ceil(min(wanted, _PROBES[1] / probes)))
        more = sum(_halves(mode.working, self._traces(mode, probes, k)[0][0]) for k in batches)
        return (halves + more) / (len(batches) + 1)

    def _refined(self, mode: ConditionalMean, mean: ConditionalMean) -> ConditionalMean:
        """`mean`, less the solver's error in the `mode` that it came from.

        That error gathers in the level and the broadest features, which are known best.
        """
        converged = self.covariance.converged
        finer = self._gaussian(mode.params, mode.working, _FINER)
        self.covariance.converged = converged
        duals = Duals(
            *(a + b - c for a, b, c in zip(mean.duals, finer.duals, mode.duals, strict=True))
        )
        return mean._replace(z=mean.z + finer.z - mode.z, duals=duals)

    def _shifted_mean(
        self, mean: ConditionalMean, solved: Duals, column: np.ndarray
    ) -> tuple[ConditionalMean, np.ndarray]:
        """Move the mode to the mean, by subtracting the fit to `column`, the last of `solved`.

        Returns that mean, and the move of the predictor on each row.
        """
        covariance = self.covariance
        columns = self.responses.data.rows.columns
        z = mean.root.T @ (mean.root @ (mean.duals.rows[1:] @ column))
        shift = Duals(
            *(fitted[-1] - z @ each[1:] for fitted, each in zip(solved, mean.duals, strict=True))
        )
        moved = covariance.signal(shift.rows, shift.weights)
        pairs = zip(shift, mean.duals, strict=True)
        duals = Duals(*(np.vstack([each[0] - move, each[1:]]) for move, each in pairs))
        coefficients = self.responses.setup.design.sds * z
        return mean._replace(z=mean.z - z, duals=duals), moved + columns @ coefficients

    def _descend(self, u: np.ndarray, eta: np.ndarray, probes: int) -> tuple[Point, bool]:
        """Steps from u. Returns the last point, and whether the probes take it for the mode."""
        last = None
        for _ in range(_MOST_STEPS):
            self.covariance.converged = True
            point = self(u, eta, probes)
            if last and not point.value < last.value + 1 + _RISE * last.state.error:
                u = (u + last.u) / 2
                continue
            if not point.usable:
                raise ValueError(
                    "The iterative solver broke down. Check the data for extreme values, and that "
                    "the priors and fixed values suit their units."
                )
            if nats_left(point, point.root) <= len(u) / probes / 2:
                return point, True
            # Where the kernel does not quite suit the data, the information misjudges the steps.
            near = last and last.value - point.value < _SECANT * len(u)
            last = with_secant(last, point, last.correction) if last and near else point
            u = _ahead(last)
            eta = point.state.mean.eta
        return point, False

    def search(self, u: np.ndarray, eta: np.ndarray) -> Iterator[tuple[Point, bool]]:
        """Ever better points, each with whether it is the mode: by few probes, and then by all."""
        if self.probes > _FIRST_PROBES and len(u):
            point = self._descend(u, eta, _FIRST_PROBES)[0]
            yield point, False
            u = _ahead(point)
            eta = point.state.mean.eta
        yield self._descend(u, eta, self.probes)


def _halves(working: WorkingGaussian, diagonal: np.ndarray) -> np.ndarray:
    """Half the change in the log determinant with each row's precision, from the diagonal of P."""
    _, precision, derivatives = working
    unfloored = derivatives is not None and precision == derivatives.weight
    return (1 - diagonal / precision) / precision / 2 * unfloored


def _ahead(point: Point) -> np.ndarray:
    return point.u + bounded_step(point.gradient, point.root @ point.root)
