"""The posterior of one term's hyperparameters, with all the others held at the mode.

Let C be the covariance of the reduced data y without the term, and A the map from the term's knots
to those data. All that y says of the term is then in AᵀC⁻¹A = RRᵀ and AᵀC⁻¹y = Rw. If the term has
the covariance α²K, and RᵀKR has the eigenvalues λ and eigenvectors U, then with c = Uᵀw

    -2 log p(y) = Σ log(1 + α²λ) + Σ c² / (1 + α²λ) + a constant.

So one small eigendecomposition for each *shape* K gives every α. The first sum is the log
determinant, and the rest is the *misfit*.

Where the noise is fitted, σ and every α may also be multiplied by one factor, the *overall scale*,
which only divides the misfit. Each entry takes the best such factor, so that a rapid variation can
trade places with the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Params
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ...inference._mode import HyperPoint
from ..direct._gaussian import GaussianObjective
from ..subspace._prior import TermPrior

# The spacing of the grid of α, in u. It is the sd of the narrowest posterior that gets a table.
ALPHA_STEP = 0.15
# How far that grid reaches to each side of the mode, in u: a factor of 400 in α.
_ALPHA_REACH = 6.0
# A term's outputs are its values at some knots, and only those are sure to come out right. One
# coordinate of a shape may move a few knots alone, so there are this many for each.
_PROBES_A_COORDINATE = 8
# This many follow a curve that all the coordinates move as a whole.
_FEWEST_PROBES = 32
# A table's memory grows in proportion to them.
_MOST_PROBES = 96
# Smaller eigenvalues of AᵀC⁻¹A, as a share of the largest, are rounding.
_ROUNDING_SHARE = 1e-11


class ShapeRow(NamedTuple):
    """One shape, at each α of a grid.

    Attributes:
        log_density: (alphas,), the log posterior, less that at the mode.
        log_scale: (alphas,), the log of the best overall scale.
        moments: (alphas, 2, outputs), the conditional mean and variance of each output. The first
            half of the outputs are plain, and the second half centered.
    """

    log_density: np.ndarray
    log_scale: np.ndarray
    moments: np.ndarray


class _Evidence(NamedTuple):
    """R and w of the formula above, and the part of the misfit that the term could never take."""

    root: np.ndarray  # (knots, rank)
    white: np.ndarray  # (rank,)
    unexplained: float


class _Factored(NamedTuple):
    """The formula above at one u, by a Cholesky factor L of I + α²RᵀKR."""

    covariance: np.ndarray  # α²K
    cross: np.ndarray  # α²KR
    lower: np.ndarray  # L
    white: np.ndarray  # L⁻¹w
    misfit: float
    log_density_without_misfit: float


class Cavity:
    """What the data say of one term, given the rest of the model at the mode.

    Args:
        objective: The Gaussian objective, or for another likelihood that of its working Gaussian.
        mode: Where the other hyperparameters are held.
        position: The term's place among `objective.knots.terms`.
        axes: The coordinates of u that belong to this term alone.
        scale_axes: The coordinates that the overall scale moves; none if σ is not fitted.

    Attributes:
        alpha_axes: The coordinate of u that scales the term, if one does.
        shape_axes: The term's other coordinates.
        alphas: The grid of the first, (alphas, 1); or (1, 0) if there is none.
    """

    def __init__(
        self,
        objective: GaussianObjective,
        mode: HyperPoint,
        position: int,
        axes: list[int],
        scale_axes: list[int],
    ) -> None:
        coordinates = objective.coordinates
        self._coordinates = coordinates
        self._term = objective.knots.terms[position]
        self._knots = objective.knots.prepared[position]
        self._mode = mode.u
        self._params = coordinates.point(mode.u)
        self._last_factors: dict[int, tuple[bytes, np.ndarray]] = {}

        names = [name for name, index in coordinates.positions.items() if index[0] in axes]
        self._alpha_names = [name for name in self._term.named("alpha") if name in names][:1]
        self._shape_names = [name for name in names if name not in self._alpha_names]
        self.alpha_axes = coordinates.indices(self._alpha_names)
        self.shape_axes = [axis for axis in axes if axis not in self.alpha_axes]

        self.alphas = np.zeros((1, 0))
        if self._alpha_names:
            steps = round(_ALPHA_REACH / ALPHA_STEP)
            offsets = ALPHA_STEP * np.arange(-steps, steps + 1)
            self.alphas = mode.u[self.alpha_axes] + offsets[:, None]
        self._alpha_squares, self._alpha_log_prior = self._at_alphas(self.alphas)

        self._evidence = _evidence_of(objective, self._params, position)
        self._probes = _probes(len(self._evidence.root), len(self.shape_axes))

        # An infinitely firm prior holds the overall scale at 1.
        self._scale_curvature = math.inf
        if scale_axes:
            curvature = coordinates.local(mode.u).curvature[scale_axes]
            self._scale_curvature = np.maximum(curvature, 0).sum()

        at_mode = self._factored(mode.u)
        self._misfit_at_mode = at_mode.misfit
        self._log_density_at_mode = at_mode.log_density_without_misfit

    @property
    def work(self) -> float:
        """Roughly, the operations of one shape: the algebra, the kernel, and Python's overhead."""
        knots = len(self._evidence.root)
        return 4 * knots**3 + 300 * knots**2 + 4e6

    def row(self, shape: np.ndarray) -> ShapeRow | None:
        """One shape at every α of the grid, or None if its covariance is not finite."""
        u = self._mode.copy()
        u[self.shape_axes] = shape
        covariance, shape_log_prior = self._at_shape(u)
        root, white, unexplained = self._evidence
        cross = covariance @ root
        if not np.isfinite(cross).all():
            return None

        eigenvalues, vectors = eigh(root.T @ cross, driver="evd", check_finite=False)
        projected = white @ vectors
        squares = self._alpha_squares[:, None]
        inflation = 1 + squares * np.maximum(eigenvalues, 0)

        misfit = unexplained + (projected**2 / inflation).sum(axis=1)
        log_scale, rise = self._best_scale(misfit)
        log_determinant = np.log(inflation).sum(axis=1)
        log_density = rise + shape_log_prior + self._alpha_log_prior - log_determinant / 2
        log_density -= self._log_density_at_mode
        log_density = np.nan_to_num(log_density, nan=-np.inf, neginf=-np.inf)

        loadings = (self._probes @ cross @ vectors).T
        means = (squares * projected / inflation) @ loadings
        explained = (squares / inflation) @ loadings**2
        variances = squares * (self._prior_variances(covariance) - explained)
        variances = np.maximum(variances, 0) * np.exp(2 * log_scale)[:, None]
        return ShapeRow(log_density, log_scale, np.stack([means, variances], axis=1))

    def entry(self, u: np.ndarray) -> ShapeRow | None:
        """As `row`, for the shape and the one α of u, which is several times cheaper."""
        try:
            factored = self._factored(u)
        except np.linalg.LinAlgError:
            return None

        log_scale, rise = self._best_scale(np.array([factored.misfit]))
        log_density = rise + factored.log_density_without_misfit - self._log_density_at_mode
        if not np.isfinite(log_density[0]):
            return None

        loadings = solve_lower(factored.lower, (self._probes @ factored.cross).T)
        means = factored.white @ loadings
        variances = self._prior_variances(factored.covariance) - np.sum(loadings**2, axis=0)
        variances = np.maximum(variances, 0) * np.exp(2 * log_scale)
        return ShapeRow(log_density, log_scale, np.array([[means, variances]]))

    def _factored(self, u: np.ndarray) -> _Factored:
        unit_covariance, shape_log_prior = self._at_shape(u)
        squares, alpha_log_prior = self._at_alphas(u[None, self.alpha_axes])
        root, white, unexplained = self._evidence

        covariance = squares[0] * unit_covariance
        cross = covariance @ root
        lower = cholesky(add_to_diagonal(root.T @ cross, 1.0))
        white = solve_lower(lower, white[:, None])[:, 0]

        misfit = unexplained + white @ white
        log_density = shape_log_prior + alpha_log_prior[0] - np.log(np.diagonal(lower)).sum()
        return _Factored(covariance, cross, lower, white, misfit, log_density)

    def _at_alphas(self, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """α², over that at the mode, and α's log prior: each (k,), for k rows of the grid."""
        if not self._alpha_names:
            return np.ones(1), np.zeros(1)
        name = self._alpha_names[0]
        values, log_prior = self._coordinates.constrain(name, alphas)
        return (values / self._params[name]) ** 2, log_prior

    def _at_shape(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The term's covariance with the shape of u and the mode's α, and the shape's log prior."""
        params = dict(self._params)
        log_prior = 0.0
        for name in self._shape_names:
            unconstrained = u[None, self._coordinates.positions[name]]
            values, log_densities = self._coordinates.constrain(name, unconstrained)
            params[name] = values[0]
            log_prior += log_densities[0]

        covariance = self._factor(0, params)
        for number in range(1, len(self._knots)):
            covariance = covariance * self._factor(number, params)

        levels = self._term.levels
        if levels:
            prior = TermPrior(None, levels, self._term.centered)
            covariance = np.kron(prior.across_levels(np.eye(levels)), covariance)
        return covariance, log_prior

    def _factor(self, number: int, params: Params) -> np.ndarray:
        """One factor of the term at the knots, which is kept until its own parameters change."""
        slots = self._term.slots[number]
        key = b"".join(np.asarray(params[name]).tobytes() for _, name in slots)
        last = self._last_factors.get(number)
        if last is not None and last[0] == key:
            return last[1]

        # Added to every factor, to keep the algebra clear of subnormal numbers, which are slow.
        floor = 1e-30
        factor = self._term.factor(number, params, self._knots, self._knots) + floor
        self._last_factors[number] = (key, factor)
        return factor

    def _prior_variances(self, covariance: np.ndarray) -> np.ndarray:
        return np.sum((self._probes @ covariance) * self._probes, axis=1)

    def _best_scale(self, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the best overall scale for each misfit, and the log density that results.

        That density is relative to the mode's, and leaves out the determinant and the term's prior.
        """
        # The scale is stationary at the mode, so the misfit there counts the degrees of freedom.
        freedom = self._misfit_at_mode
        if math.isinf(self._scale_curvature):
            return np.zeros_like(misfit), (freedom - misfit) / 2

        share_of_data = 2 * freedom / (2 * freedom + self._scale_curvature)
        log_scale = share_of_data * np.log(misfit / freedom) / 2
        rise = (freedom - misfit * np.exp(-2 * log_scale)) / 2 - freedom * log_scale
        return log_scale, rise - self._scale_curvature * log_scale**2 / 2


def _evidence_of(objective: GaussianObjective, params: Params, position: int) -> _Evidence:
    """Factor the model without one term, and reduce what the data say of that term."""
    knots = objective.knots
    data = objective.data
    prior = knots.prior(params)
    terms = list(prior.terms)
    terms[position] = terms[position]._replace(covariance=0 * terms[position].covariance)
    factor_without = data.system.factor(prior._replace(terms=tuple(terms)))

    # The products under C⁻¹ among y and the columns of A.
    index = knots.positions[position].ravel()
    units = np.zeros((knots.size, len(index)))
    units[index, np.arange(len(index))] = 1
    values = data.centered(knots.design, params, knots.size)
    products = factor_without.solve(np.hstack([values, data.system.observe(units)])).misfit()

    # Knots may be seen on scales that lie many orders apart.
    scales = np.sqrt(np.maximum(np.diagonal(products)[1:], 1e-200))
    correlations = products[1:, 1:] / np.outer(scales, scales)
    eigenvalues, vectors = eigh(correlations, driver="evd")
    is_kept = eigenvalues >= _ROUNDING_SHARE * eigenvalues[-1]
    vectors = vectors[:, is_kept]
    lengths = np.sqrt(np.maximum(eigenvalues[is_kept], 1e-200))

    root = scales[:, None] * vectors * lengths
    white = (products[0, 1:] / scales) @ vectors / lengths
    unexplained = products[0, 0] + data.squares / prior.noise - white @ white
    return _Evidence(root, white, max(float(unexplained), 0.0))


def _probes(knots: int, shape_coordinates: int) -> np.ndarray:
    """(outputs, knots): some of the knots' values, and then the same less the mean of all."""
    count = np.clip(_PROBES_A_COORDINATE * shape_coordinates, _FEWEST_PROBES, _MOST_PROBES)
    chosen = np.random.default_rng(0).permutation(knots)[:count]
    plain = np.eye(knots)[chosen]
    return np.vstack([plain, plain - 1 / knots])
