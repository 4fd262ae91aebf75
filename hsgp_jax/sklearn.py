"""A Gaussian process regressor for scikit-learn (the `sklearn` extra).

On many columns one joint kernel would be costly, and a sum of one term for each column would miss
their interactions. So the default kernel starts as that sum, and gains a joint term for each group
of columns that the residuals show to interact, for as long as the marginal likelihood rises.
"""

import operator
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ._arrays import Values
from ._extras import extra
from .inference._nuts import Method
from .kernels._base import Kernel
from .kernels._stationary import Matern52
from .priors._defaults import GivenPriors
from .regression._from_kernel import fit
from .regression._interactions import interacting
from .regression._kernel_fit import KernelFit
from .regression.model._observed import Extras, vector
from .regression.predictive._prediction import Prediction
from .reporting._warnings import HSGPWarning, warn

extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GPRegressor"]

# Up to this many columns always share one term, which is cheap in so few dimensions.
_MAX_ALWAYS_JOINT_COLUMNS = 3
# Up to this many share a term if they interact. Its cost grows fast with their number.
_MAX_INTERACTING_COLUMNS = 10
# The most searches for interactions, each of which costs a fit.
_MAX_ROUNDS = 3
# What new terms must add to the log marginal likelihood: a Bayes factor of about 20.
_MIN_GAIN_NATS = 3.0


class _Trial(NamedTuple):
    """A fit by "map" whose warnings are held back, since it may be discarded."""

    kernel: Kernel
    fit: KernelFit
    held_warnings: list[warnings.WarningMessage]

    @classmethod
    def of(cls, kernel: Kernel, fit_kernel: Callable[[Kernel, Method], KernelFit]) -> "_Trial":
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as held:
            fitted = fit_kernel(kernel, "map")
        return cls(kernel, fitted, held)

    @property
    def evidence(self) -> float:
        return self.fit.log_marginal_likelihood or 0.0

    def issue_warnings(self) -> None:
        for held in self.held_warnings:
            if isinstance(held.message, HSGPWarning):
                warn(held.message)
            else:
                warnings.warn_explicit(held.message, held.category, held.filename, held.lineno)


def _joint_term(columns: list[int]) -> Kernel:
    """Return a Matérn 5/2 kernel on the columns, with a length scale for each."""
    rho = np.ones(len(columns)) if len(columns) > 1 else 1.0
    return Matern52(rho=rho).on(columns)


def _varying_columns(x: np.ndarray) -> list[int]:
    columns = np.flatnonzero(np.ptp(x, axis=0)).tolist()
    if not columns:
        raise ValueError(
            f"No column of X varies over its {len(x)} sample(s), so there is nothing to fit."
        )
    return columns


def _residuals(fitted: KernelFit) -> np.ndarray:
    likelihood = fitted._fitted().likelihood(fitted._family)
    return likelihood.residuals(fitted.predict().mean, fitted.params)


def _search_interactions(
    x: np.ndarray, columns: list[int], fit_kernel: Callable[[Kernel, Method], KernelFit]
) -> _Trial:
    """Return the best fit of a term for each column, plus joint terms. `x` has the fitted rows."""
    additive = reduce(operator.add, [Matern52().on(column) for column in columns])
    best = _Trial.of(additive, fit_kernel)
    groups: list[list[int]] = []

    # Where interactions are strong, each fit lays bare the next.
    for _ in range(_MAX_ROUNDS):
        found = interacting(x, _residuals(best.fit), groups)
        if found == groups or max(map(len, found)) > _MAX_INTERACTING_COLUMNS:
            break

        kernel = reduce(operator.add, map(_joint_term, found), additive)
        richer = _Trial.of(kernel, fit_kernel)
        if richer.evidence < best.evidence + _MIN_GAIN_NATS:
            break

        best = richer
        groups = found
    return best


def _fit_default_kernel(
    x: np.ndarray, method: Method, fit_kernel: Callable[[Kernel, Method], KernelFit]
) -> KernelFit:
    """Choose a kernel for the fitted rows `x`, and return its fit by `method`."""
    columns = _varying_columns(x)
    if len(columns) <= _MAX_ALWAYS_JOINT_COLUMNS:
        return fit_kernel(_joint_term(columns), method)

    best = _search_interactions(x, columns, fit_kernel)
    if method != "map" or not best.fit.converged:
        return fit_kernel(best.kernel, method)

    best.issue_warnings()
    return best.fit


def _draw_key(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31))


class GPRegressor(RegressorMixin, BaseEstimator):
    """`hs.fit` as an estimator. Neither X nor y needs scaling, and the noise is always fitted.

    Args:
        kernel: one of this library's, which reads columns by number. By default it is Matérn 5/2,
            in one joint term for up to three columns, and above that a term for each column, plus a
            joint term for each group of columns that the residuals show to interact.
        likelihood: "gaussian", "student_t", "poisson" or "negative_binomial".
        method: as for `hs.fit`.
        priors: as for `hs.fit`.
        ranges: as for `hs.fit`.
        random_state: seeds the fit's own draws.

    Attributes:
        fit_: the `KernelFit`, after fitting.

    Example:
        from hsgp_jax.sklearn import GPRegressor

        rng = np.random.default_rng(0)
        X = rng.uniform(0, 10, (100, 1))
        y = np.sin(X[:, 0]) + 0.2 * rng.normal(size=100)
        mean, std = GPRegressor().fit(X, y).predict([[2.5], [5.0]], return_std=True)
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        likelihood: str = "gaussian",
        method: Method = "map",
        priors: GivenPriors = None,
        ranges: Values | None = None,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.likelihood = likelihood
        self.method = method
        self.priors = priors
        self.ranges = ranges
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: the inputs, (n, D).
            y: the responses, (n,).
            sample_weight: (n,). A row with the weight k counts as k rows.

        Returns:
            This estimator, with its `fit_`.
        """
        x, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)

        weights = None
        seen = np.ones(len(y), bool)
        if sample_weight is not None:
            weights = vector(np.asarray(sample_weight), "sample_weight", len(y))
            seen = weights != 0
        if not seen.any():
            raise ValueError("All the sample weights are zero, so there is nothing to fit.")

        priors = self._priors_for(y[seen])
        key = _draw_key(self.random_state)

        def fit_kernel(kernel: Kernel, method: Method) -> KernelFit:
            return fit(
                kernel,
                x,
                y,
                self.likelihood,
                method,
                priors=priors,
                ranges=self.ranges,
                key=key,
                weights=weights,
            )

        if self.kernel is None:
            self.fit_ = _fit_default_kernel(x[seen], self.method, fit_kernel)
        else:
            self.fit_ = fit_kernel(self.kernel, self.method)
        return self

    def predict(self, X: Values, return_std: bool = False) -> Any:
        """Predict the mean of y.

        Args:
            X: the inputs, (n, D).
            return_std: whether to return the posterior sd too, which leaves the noise out.

        Returns:
            The posterior mean, (n,); or with `return_std`, that and the sd.
        """
        prediction = self._prediction(X)
        if return_std:
            return prediction.mean, prediction.std
        return prediction.mean

    def sample_y(self, X: Values, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Draw the function from its posterior, without noise.

        Args:
            X: the inputs, (n, D).
            n_samples: the number of draws.
            random_state: seeds them.

        Returns:
            Joint draws, (n, n_samples).
        """
        key = _draw_key(random_state)
        return self._prediction(X).draws(key, n_samples).T

    def _priors_for(self, y: np.ndarray) -> GivenPriors:
        """Return the user's priors, with σ fixed if y is constant, as one fold's may be."""
        has_sigma = self.likelihood in ("gaussian", "student_t")
        if np.ptp(y) > 0 or not has_sigma:
            return self.priors

        # A constant response says nothing of the noise, whose sd is then fixed at this share of it.
        noise_share = 1e-3
        sigma = noise_share * max(abs(y[0]), 1)
        return {"sigma": sigma} | dict(self.priors or {})

    def _prediction(self, X: Values) -> Prediction:
        check_is_fitted(self)
        x = validate_data(self, X, dtype=np.float64, reset=False)
        return self.fit_._predict(x, "mean", Extras(), guarded=False)
