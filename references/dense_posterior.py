"""The posterior of a dense Gaussian process at given hyperparameters.

Each row's likelihood is replaced by a Gaussian *site*: a pseudo-observation v_i of the predictor,
with a precision τ_i. With the prior covariance K and C = K + diag(1/τ), other values whose
covariance with the rows is K* and whose own is K** then have

    mean = K* C⁻¹ v,    covariance = K** - K* C⁻¹ K*ᵀ.

For Gaussian noise the sites are the rows themselves, and this is exact. For other likelihoods the
marginal likelihood is that of Laplace's method, as the library defines it. All else comes from
expectation propagation, which is nearly exact for them. Both methods are in chapter 3 of Rasmussen
and Williams (2006).

A row's *cavity* is the posterior of its predictor without its own site.
"""

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import logsumexp

from .likelihoods import Table, log_density

# Either iteration raises an error after this many steps, so that a reference is never unconverged.
_MAX_STEPS = 200
# The precision of a row whose likelihood is flat, or would widen the posterior. C needs 1/τ finite.
_FLAT_PRECISION = 1e-7

# The step in η of the central differences: a trade between truncation and rounding.
_DIFFERENCE_STEP = 1e-3
# Newton's method stops once no row's η moves by this much.
_MODE_TOLERANCE = 1e-4

# An even grid of quadrature nodes, in posterior sds from a row's mean.
_NODES = np.linspace(-8, 8, 161)[:, None]
_NODE_SPACING_SDS = 0.1
# The share of an update that is taken. All rows move at once, so whole steps can oscillate.
_DAMPING = 0.7
# Expectation propagation stops once all rows together, and each alone, would move by less than
# these. They are far below the 0.25 sd by which the library may be off.
_JOINT_TOLERANCE_SDS = 0.02
_ROW_TOLERANCE_SDS = 5e-3


class DensePosterior:
    """The posterior of the predictor, for any likelihood but Student's t.

    Args:
        prior: K, the (n, n) prior covariance of the predictor at the rows.
        likelihood: its name.
        data: a table with the columns "y", "offset", "trials" and "w", the weights.
        params: name → value, with the likelihood's parameters among them.

    Attributes:
        log_marginal_likelihood: log p(y | hyperparameters), by Laplace's method.
        propagated_log_marginal_likelihood: the same by expectation propagation, which is closer.
        held_out: (n,), each row's log density given the other rows.
        weighted_held_out: (n,), the same with the row's likelihood raised to its weight. Leaving a
            row out divides the posterior of the hyperparameters by the exponential of this.
    """

    def __init__(self, prior: np.ndarray, likelihood: str, data: Table, params: dict) -> None:
        self._prior = prior
        self._weights = data["w"]
        self._log_density = log_density(likelihood, data, params)

        if likelihood == "gaussian":
            noise_variance = params["sigma"] ** 2
            self._set_sites(data["y"] - data["offset"], self._weights / noise_variance)
            self.log_marginal_likelihood = self._log_marginal_likelihood()
            self.held_out, self.weighted_held_out = self._gaussian_held_out(noise_variance)
        else:
            self._find_mode()
            self.log_marginal_likelihood = self._log_marginal_likelihood()
            self.held_out, self.weighted_held_out = self._propagate_expectations()

        cavity_mean, cavity_variance = self._cavity()
        site_sd = np.sqrt(cavity_variance + 1 / self._precision)
        corrections = self.weighted_held_out - stats.norm.logpdf(self._values, cavity_mean, site_sd)
        self.propagated_log_marginal_likelihood = self._log_density_of_sites() + corrections.sum()

    def moments(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean (k,) and covariance (k, k) of k other values.

        Args:
            cross: (k, n), their prior covariance with the predictor at the rows.
            prior: (k, k), their own prior covariance.
        """
        mean = cross @ self._duals
        covariance = prior - cross @ cho_solve(self._factor, cross.T)
        return mean, covariance

    def _set_sites(self, values: np.ndarray, precision: np.ndarray) -> None:
        """Condition on these sites. The duals are C⁻¹v, and the mean is that at the rows."""
        self._values = values
        self._precision = precision
        self._factor = cho_factor(self._prior + np.diag(1 / precision))
        self._duals = cho_solve(self._factor, values)
        self._mean = values - self._duals / precision

    def _cavity(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each row's cavity."""
        inverse_diagonal = np.diag(lapack.dpotri(self._factor[0])[0])
        mean = self._values - self._duals / inverse_diagonal
        variance = 1 / inverse_diagonal - 1 / self._precision
        return mean, variance

    def _log_likelihood_over_site(self, eta: np.ndarray) -> np.ndarray:
        """Each row's weighted log likelihood at `eta`, less the log density of its site."""
        log_site = stats.norm.logpdf(self._values, eta, self._precision**-0.5)
        return self._weights * self._log_density(eta) - log_site

    def _log_density_of_sites(self) -> float:
        """log N(v; 0, C), for the sites' values v."""
        quadratic = self._values @ self._duals
        normalizer = len(self._values) * np.log(2 * np.pi)
        half_log_determinant = np.log(np.diag(self._factor[0])).sum()
        return float(-(quadratic + normalizer) / 2 - half_log_determinant)

    def _log_marginal_likelihood(self) -> float:
        """That of the sites, corrected to the true likelihood at the posterior mean."""
        correction = self._log_likelihood_over_site(self._mean).sum()
        return self._log_density_of_sites() + float(correction)

    def _gaussian_held_out(self, noise_variance: float) -> tuple[np.ndarray, np.ndarray]:
        """`held_out` and `weighted_held_out`, in closed form."""
        mean, variance = self._cavity()
        held_out = stats.norm.logpdf(self._values, mean, np.sqrt(variance + noise_variance))

        site_sd = np.sqrt(variance + 1 / self._precision)
        of_site = stats.norm.logpdf(self._values, mean, site_sd)
        return held_out, of_site + self._log_likelihood_over_site(self._values)

    def _find_mode(self) -> None:
        """Set the sites of Laplace's method, by Newton steps on numerical derivatives."""
        eta = np.zeros(len(self._weights))
        offsets = _DIFFERENCE_STEP * np.arange(-1, 2)[:, None]

        for _ in range(_MAX_STEPS):
            below, middle, above = self._weights * self._log_density(eta + offsets)
            slope = (above - below) / (2 * _DIFFERENCE_STEP)
            curvature = (2 * middle - above - below) / _DIFFERENCE_STEP**2
            precision = np.maximum(curvature, _FLAT_PRECISION)
            self._set_sites(eta + slope / precision, precision)

            step = self._mean - eta
            largest_move = np.abs(step).max()
            if largest_move < _MODE_TOLERANCE:
                return
            # No row moves by more than 1, since a whole step can overshoot under a log link.
            eta = eta + step / max(largest_move, 1)
        raise RuntimeError("The dense search for the mode did not converge.")

    def _propagate_expectations(self) -> tuple[np.ndarray, np.ndarray]:
        """Set the sites by expectation propagation; return `held_out` and `weighted_held_out`."""
        for _ in range(_MAX_STEPS):
            cavity_mean, cavity_variance = self._cavity()
            sd = (1 / cavity_variance + self._precision) ** -0.5
            eta = self._mean + sd * _NODES

            # The tilted distribution is the cavity times the row's true likelihood.
            log_cavity = stats.norm.logpdf(eta, cavity_mean, np.sqrt(cavity_variance))
            log_cavity = log_cavity + np.log(_NODE_SPACING_SDS * sd)
            log_likelihood = self._log_density(eta)
            log_tilted = log_cavity + self._weights * log_likelihood
            log_normalizer = logsumexp(log_tilted, axis=0)
            tilted = np.exp(log_tilted - log_normalizer)
            tilted_mean = np.sum(tilted * eta, axis=0)
            tilted_variance = np.sum(tilted * (eta - tilted_mean) ** 2, axis=0)

            precision = np.maximum(1 / tilted_variance - 1 / cavity_variance, _FLAT_PRECISION)
            if self._has_settled(tilted_mean, precision, sd):
                held_out = logsumexp(log_cavity + log_likelihood, axis=0)
                return held_out, log_normalizer

            # Damp the sites in their natural parameters, τv and τ.
            natural_mean = tilted_mean * precision + (tilted_mean - cavity_mean) / cavity_variance
            natural_mean = _DAMPING * natural_mean + (1 - _DAMPING) * self._values * self._precision
            precision = _DAMPING * precision + (1 - _DAMPING) * self._precision
            self._set_sites(natural_mean / precision, precision)
        raise RuntimeError("Expectation propagation did not converge.")

    def _has_settled(self, mean: np.ndarray, precision: np.ndarray, sd: np.ndarray) -> bool:
        """Whether giving each row this mean, and each site this precision, would change little."""
        pull = (mean - self._mean) / sd**2
        row_changes = np.abs(pull) * sd + np.abs(precision - self._precision) * sd**2

        # Moves that are tiny on each row add up in the level, which is known far better. So measure
        # them together too, as pullᵀ Σ pull for the posterior covariance Σ = K - K C⁻¹ K.
        prior_move = self._prior @ pull
        squared_joint_change = pull @ prior_move - prior_move @ cho_solve(self._factor, prior_move)

        jointly_small = squared_joint_change < _JOINT_TOLERANCE_SDS**2
        return jointly_small and row_changes.max() < _ROW_TOLERANCE_SDS
