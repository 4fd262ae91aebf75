"""The posterior of one term's hyperparameters, with all the others held at the mode.

Let C be the covariance of the reduced data y without the term, and A the map from the term's knots
to those data. All that y says of the term is then in AᵀC⁻¹A = RRᵀ and AᵀC⁻¹y = Rw. If the term has
the covariance α²K, and RᵀKR has the eigenvalues λ and eigenvectors U, then with c = Uᵀw

    -2 log p(y) = Σ log(1 + α²λ) + Σ c² / (1 + α²λ) + a constant.

So one small eigendecomposition for each *shape* K gives every α. Where the noise is fitted, σ and
every α may also be multiplied by one factor, the *overall scale*, which only divides the misfit.
Each entry takes the best such factor, so that a rapid wiggle can trade places with the noise.
"""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Params
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ...inference._mode import Point
from ..direct._gaussian import GaussianObjective
from ..subspace._prior import TermPrior

# In u, about the mode. The step is twice the narrowest posterior that a table is made for.
ALPHA_STEP = 0.15
_ALPHA_REACH = 6.0
# A term's means and variances are followed at this many of its knots.
_PROBES = 32
# Smaller eigenvalues of AᵀC⁻¹A, as a share of the largest, are rounding.
_ROUNDING = 1e-11
# Added to every factor, to keep the algebra clear of subnormal numbers, which are slow.
_FLOOR = 1e-30


class Row(NamedTuple):
    """One shape, at each α of the grid."""

    log_density: np.ndarray  # (alphas,), which is 0 at the mode
    log_scale: np.ndarray  # (alphas,)
    # (alphas, 2, outputs): the term's mean and variance at some knots, plain and then centered.
    moments: np.ndarray


class Cavity:
    """What the data say of term number `position`, given the rest of the model at `mode`.

    Attributes:
        alpha_axes: The coordinate of u that scales the term, if one does.
        shape_axes: Its other coordinates.
        alphas: The grid of the first, (alphas, 1 or 0).
    """

    def __init__(
        self,
        objective: GaussianObjective,
        mode: Point,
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
        self._names = [name for name, at in coordinates.positions.items() if at[0] in axes]
        self._factors: dict[int, tuple[bytes, np.ndarray]] = {}

        magnitudes = [name for name in self._term.named("alpha") if name in self._names][:1]
        self.alpha_axes = coordinates.indices(magnitudes)
        self.shape_axes = [axis for axis in axes if axis not in self.alpha_axes]
        self._names = [name for name in self._names if name not in magnitudes]
        self._magnitudes = magnitudes
        self.alphas = np.zeros((1, 0))
        if magnitudes:
            steps = round(_ALPHA_REACH / ALPHA_STEP)
            self.alphas = mode.u[self.alpha_axes] + ALPHA_STEP * np.c_[-steps : steps + 1]
        self._squares, self._alpha_prior = self._at_alphas(self.alphas)

        self._root, self._white, self._unexplained = _reduced(objective, self._params, position)
        self._probes = _probes(len(self._root))
        self._scale_curvature = np.inf
        if scale_axes:
            curvature = coordinates.local(mode.u).curvature[scale_axes]
            self._scale_curvature = np.maximum(curvature, 0).sum()
        determinant, self._misfit, log_prior = self._parts(mode.u)
        self._at_mode = log_prior - determinant / 2

    @property
    def work(self) -> float:
        """Roughly, the operations of one `log_density`."""
        knots = len(self._root)
        return 4 * knots**3 + 300 * knots**2 + 4e6

    def _at_alphas(self, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """α², over that at the mode, and the log prior, for (k, 1 or 0) coordinates."""
        if not self._magnitudes:
            return np.ones(1), np.zeros(1)
        (name,) = self._magnitudes
        values, log_prior = self._coordinates.constrain(name, alphas)
        return (values / self._params[name]) ** 2, log_prior

    def _at_shape(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The term's covariance with the shape of u and the mode's α, and the shape's log prior."""
        params = dict(self._params)
        log_prior = 0.0
        for name in self._names:
            row = u[None, self._coordinates.positions[name]]
            values, log_densities = self._coordinates.constrain(name, row)
            params[name] = values[0]
            log_prior += log_densities[0]
        factors = (self._factor(i, params) for i in range(len(self._knots)))
        covariance = reduce(operator.mul, factors)
        if self._term.levels:
            prior = TermPrior(None, self._term.levels, self._term.centered)
            covariance = np.kron(prior.across_levels(np.eye(self._term.levels)), covariance)
        return covariance, log_prior

    def _factor(self, i: int, params: Params) -> np.ndarray:
        """One factor of the term, which is kept until its own parameters change."""
        key = b"".join(np.asarray(params[name]).tobytes() for _, name in self._term.slots[i])
        if i not in self._factors or self._factors[i][0] != key:
            factor = self._term.factor(i, params, self._knots, self._knots)
            self._factors[i] = key, factor + _FLOOR
        return self._factors[i][1]

    def _parts(self, u: np.ndarray) -> tuple[float, float, float]:
        """The log determinant, the misfit and the log prior at u, by one Cholesky factor."""
        covariance, log_prior = self._at_shape(u)
        squares, alpha_prior = self._at_alphas(u[None, self.alpha_axes])
        seen = squares[0] * (self._root.T @ covariance @ self._root)
        lower = cholesky(add_to_diagonal(seen, 1.0))
        white = solve_lower(lower, self._white[:, None])[:, 0]
        determinant = 2 * np.log(np.diagonal(lower)).sum()
        return determinant, self._unexplained + white @ white, log_prior + alpha_prior[0]

    def _rescaled(self, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the best overall scale for a `misfit`, and the rise in log density with it.

        The mode's own misfit counts the degrees of freedom, since the scale is stationary there.
        """
        freedom = self._misfit
        if np.isinf(self._scale_curvature):
            return np.zeros_like(misfit), (freedom - misfit) / 2
        share = 2 * freedom / (2 * freedom + self._scale_curvature)
        log_scale = share * np.log(misfit / freedom) / 2
        rise = (freedom - misfit * np.exp(-2 * log_scale)) / 2 - freedom * log_scale
        return log_scale, rise - self._scale_curvature * log_scale**2 / 2

    def log_density(self, u: np.ndarray) -> float:
        """The log posterior at one u, which is 0 at the mode."""
        try:
            determinant, misfit, log_prior = self._parts(u)
        except np.linalg.LinAlgError:
            return -np.inf
        rise = self._rescaled(np.asarray(misfit))[1]
        value = float(rise + log_prior - determinant / 2 - self._at_mode)
        return value if np.isfinite(value) else -np.inf

    def row(self, shape: np.ndarray) -> Row | None:
        """The `Row` of one shape, or None if its covariance is not finite."""
        u = self._mode.copy()
        u[self.shape_axes] = shape
        covariance, log_prior = self._at_shape(u)
        cross = covariance @ self._root
        if not np.isfinite(cross).all():
            return None
        eigenvalues, vectors = eigh(self._root.T @ cross, driver="evd", check_finite=False)
        projected = self._white @ vectors
        squares = self._squares[:, None]
        inflation = 1 + squares * np.maximum(eigenvalues, 0)

        log_scale, rise = self._rescaled(self._unexplained + (projected**2 / inflation).sum(axis=1))
        log_density = rise + log_prior + self._alpha_prior - np.log(inflation).sum(axis=1) / 2

        loadings = (self._probes @ cross @ vectors).T
        prior_variances = np.sum((self._probes @ covariance) * self._probes, axis=1)
        means = (squares * projected / inflation) @ loadings
        variances = squares * (prior_variances - (squares / inflation) @ loadings**2)
        variances = np.maximum(variances, 0) * np.exp(2 * log_scale)[:, None]
        log_density = np.nan_to_num(log_density - self._at_mode, nan=-np.inf, neginf=-np.inf)
        return Row(log_density, log_scale, np.stack([means, variances], axis=1))


def _reduced(
    objective: GaussianObjective, params: Params, position: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """R and w, and the part of the misfit yᵀC⁻¹y that no covariance of the term could take."""
    knots = objective.knots
    data = objective.data
    prior = knots.prior(params)
    terms = list(prior.terms)
    terms[position] = terms[position]._replace(covariance=0 * terms[position].covariance)
    without = data.system.factor(prior._replace(terms=tuple(terms)))

    index = knots.positions[position].ravel()
    units = np.zeros((knots.size, len(index)))
    units[index, np.arange(len(index))] = 1
    values = data.centered(knots.design, params, knots.size)
    products = without.solve(np.hstack([values, data.system.observe(units)])).misfit()

    # Knots may be seen on scales that lie many orders apart.
    scales = np.sqrt(np.maximum(np.diagonal(products)[1:], 1e-200))
    eigenvalues, vectors = eigh(products[1:, 1:] / np.outer(scales, scales), driver="evd")
    kept = eigenvalues >= _ROUNDING * eigenvalues[-1]
    sizes = np.sqrt(np.maximum(eigenvalues[kept], 1e-200))
    white = (products[0, 1:] / scales) @ vectors[:, kept] / sizes
    unexplained = products[0, 0] + data.squares / prior.noise - white @ white
    return scales[:, None] * vectors[:, kept] * sizes, white, max(float(unexplained), 0.0)


def _probes(knots: int) -> np.ndarray:
    """(outputs, knots): some of the knots' values, and then the same less the mean of all."""
    chosen = np.random.default_rng(0).permutation(knots)[:_PROBES]
    plain = np.eye(knots)[chosen]
    return np.vstack([plain, plain - 1 / knots])
