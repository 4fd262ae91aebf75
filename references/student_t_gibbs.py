"""The posterior of a dense Gaussian process under Student's t noise, by Gibbs's sampler.

Student's t is a mixture of normals over a precision τ_i for each row. So the sampler alternates
between the predictor f given τ, which is Gaussian, and

    τ_i | f ~ Gamma(shape = w_i (ν + 1)/2, rate = (ν σ² + (y_i - f_i)²)/2),

where w_i is the row's weight. The moments are averages of the exact ones given τ. Each τ_i is also
integrated out given the others, by quadrature. What that changes has a mean of zero, and adding it
up over the rows takes most of the Monte Carlo noise from the moments.

Given τ, the rows have the covariance C = K + diag(1/τ), for the prior covariance K. An average of
C⁻¹ would lose the digits of the level, whose prior is very wide. So every sweep is restated for one
*reference* covariance C₀, as the *responses* C₀ C⁻¹ y that give the same posterior mean under it.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import logsumexp

from .likelihoods import Table, log_density

# Each sweep factors an n × n matrix, so these trade time against Monte Carlo error.
_WARMUP_SWEEPS = 60
_SWEEPS = 600
# A sweep that is kept also takes an inverse and a quadrature, and its neighbors are much like it.
_SWEEPS_PER_KEPT = 4

# Both quadrature grids are functions of these even steps.
_STEPS = np.linspace(-8, 8, 81)[:, None]
_STEP_SIZE = 0.2
# Half a step beyond the last node, where a grid stops covering the line.
_GRID_END = 8.1
# Keeps the log finite at a node that has no weight.
_TINY_WIDTH = 1e-300


class _Sweep(NamedTuple):
    """What one set of precisions says of the posterior.

    Attributes:
        responses: (n,), C₀ C⁻¹ y.
        correction: (n,), the change in those when each row's precision is integrated out.
        held_out: (n,), each row's log density given the other rows and their precisions.
        weighted_held_out: (n,), the same with the row's likelihood raised to its weight.
    """

    responses: np.ndarray
    correction: np.ndarray
    held_out: np.ndarray
    weighted_held_out: np.ndarray


class StudentTPosterior:
    """The posterior of the predictor under Student's t.

    Its arguments and attributes are those of `DensePosterior`, but sampling gives no marginal
    likelihood. The seed is fixed, so the same data give the same answer.
    """

    log_marginal_likelihood = None

    def __init__(self, prior: np.ndarray, data: Table, params: dict) -> None:
        self._prior = prior
        self._y = data["y"] - data["offset"]
        self._weights = data["w"]
        self._sigma = params["sigma"]
        self._log_density = log_density("student_t", data, params)
        self._gamma_shape = data["w"] * (params["nu"] + 1) / 2
        self._squared_scale = params["nu"] * params["sigma"] ** 2

        # The reference takes the mean precision of a row that the curve passes through.
        reference_precision = 2 * self._gamma_shape / self._squared_scale
        self._reference_noise = 1 / reference_precision
        self._reference_factor = cho_factor(prior + np.diag(self._reference_noise))

        sweeps, total_covariance = self._sample(reference_precision)
        self._average(sweeps, total_covariance)

    def moments(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and covariance of other values, as in `DensePosterior.moments`."""
        gain = cho_solve(self._reference_factor, cross.T).T
        mean = gain @ self._responses
        covariance = prior - gain @ cross.T + gain @ self._response_covariance @ gain.T
        return mean, covariance

    def _sample(self, precision: np.ndarray) -> tuple[list[_Sweep], np.ndarray]:
        """The kept sweeps, and their covariances' sum, of a chain from these precisions."""
        rng = np.random.default_rng(0)
        n = len(self._y)
        eigenvalues, eigenvectors = np.linalg.eigh(self._prior)
        prior_root = eigenvectors * np.sqrt(np.abs(eigenvalues))

        kept = []
        total_covariance = np.zeros((n, n))
        for index in range(-_WARMUP_SWEEPS, _SWEEPS):
            factor = cho_factor(self._prior + np.diag(1 / precision), check_finite=False)
            if index >= 0 and index % _SWEEPS_PER_KEPT == 0:
                sweep, covariance = self._summarize(factor, precision)
                kept.append(sweep)
                total_covariance += covariance

            # A draw from the prior, moved by the fit to what it and a draw of the noise leave of y.
            prior_draw = prior_root @ rng.normal(size=n)
            noise_draw = rng.normal(size=n) / np.sqrt(precision)
            unexplained = self._y - prior_draw - noise_draw
            f = prior_draw + self._prior @ cho_solve(factor, unexplained, check_finite=False)

            twice_rate = self._squared_scale + (self._y - f) ** 2
            precision = 2 * rng.gamma(self._gamma_shape) / twice_rate
        return kept, total_covariance

    def _average(self, sweeps: list[_Sweep], total_covariance: np.ndarray) -> None:
        """Set the mean and the covariance of the responses, and the held-out densities."""
        responses = np.array([sweep.responses for sweep in sweeps])
        corrections = np.array([sweep.correction for sweep in sweeps])
        self._responses = np.mean(responses + corrections, axis=0)

        centered = responses - self._responses
        between = centered.T @ (centered + corrections) + corrections.T @ centered
        self._response_covariance = (total_covariance + between) / len(sweeps)

        # Without a row, each sweep counts in inverse proportion to that row's weighted density.
        log_importance = -np.array([sweep.weighted_held_out for sweep in sweeps])
        log_total = logsumexp(log_importance, axis=0)
        held_out = np.array([sweep.held_out for sweep in sweeps])
        self.held_out = logsumexp(held_out + log_importance, axis=0) - log_total
        self.weighted_held_out = np.log(len(sweeps)) - log_total

    def _summarize(self, factor: tuple, precision: np.ndarray) -> tuple[_Sweep, np.ndarray]:
        """The sweep of these precisions, and its (n, n) covariance of the responses.

        That covariance is what must be added to the one that C₀ gives. `factor` is that of C.
        """
        inverse = np.triu(lapack.dpotri(factor[0])[0])
        inverse += np.triu(inverse, 1).T
        inverse_diagonal = np.diag(inverse)
        duals = inverse @ self._y

        # Each row's predictor given the other rows, and then given its own true likelihood too.
        cavity_mean = self._y - duals / inverse_diagonal
        cavity_variance = 1 / inverse_diagonal - 1 / precision
        cavity_sd = np.sqrt(cavity_variance)
        eta, widths = self._quadrature(cavity_mean, cavity_sd)
        log_cavity = stats.norm.logpdf(eta, cavity_mean, cavity_sd) + np.log(widths + _TINY_WIDTH)
        log_likelihood = self._log_density(eta)
        log_tilted = log_cavity + self._weights * log_likelihood
        weighted_held_out = logsumexp(log_tilted, axis=0)
        tilted = np.exp(log_tilted - weighted_held_out)

        # Given its precision, a row has the posterior mean y - duals/τ and the variance leverage/τ.
        leverage = cavity_variance * inverse_diagonal
        deviation = eta - (self._y - duals / precision)
        mean_change = np.sum(tilted * deviation, axis=0)
        square_change = np.sum(tilted * deviation**2, axis=0) - leverage / precision

        # C₀ C⁻¹ carries a change of y to the responses, and y moves its own row by the leverage.
        noise_gap = self._reference_noise - 1 / precision
        to_reference = np.eye(len(noise_gap)) + noise_gap[:, None] * inverse
        from_quadrature = (to_reference * (square_change / leverage**2)) @ to_reference.T
        covariance = from_quadrature - to_reference * noise_gap

        sweep = _Sweep(
            responses=self._y + noise_gap * duals,
            correction=to_reference @ (mean_change / leverage),
            held_out=logsumexp(log_cavity + log_likelihood, axis=0),
            weighted_held_out=weighted_held_out,
        )
        return sweep, covariance

    def _quadrature(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and their widths, each (nodes, n), for a normal times each row's likelihood.

        That product may have a mode at the center of either. So the normal has an even grid, the
        likelihood has one that stretches away from y, and at any point the finer of the two takes
        most of the weight.
        """
        even_nodes = mean + sd * _STEPS
        stretched_nodes = self._y + self._sigma * np.sinh(_STEPS)
        nodes = np.array([even_nodes, stretched_nodes])

        # The spacing of each grid at the nodes of both, and whether it reaches them.
        even_spacing = _STEP_SIZE * sd
        stretched_spacing = _STEP_SIZE * np.hypot(self._sigma, nodes - self._y)
        in_even = np.abs(nodes - mean) < _GRID_END * sd
        in_stretched = stretched_spacing < _STEP_SIZE * self._sigma * np.cosh(_GRID_END)

        # The coarser one grid is, the more the other counts.
        for_stretched = np.where(in_stretched, even_spacing**4, 0.0)
        for_even = np.where(in_even, stretched_spacing**4, 0.0)
        stretched_share = for_stretched / (for_stretched + for_even)

        even_widths = even_spacing * (1 - stretched_share[0])
        stretched_widths = stretched_spacing[1] * stretched_share[1]
        return np.vstack(nodes), np.vstack([even_widths, stretched_widths])
