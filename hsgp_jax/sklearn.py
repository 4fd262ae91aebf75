"""A Gaussian process regressor for scikit-learn (the `sklearn` extra)."""

import operator
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Self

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
from .reporting._warnings import warn

extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GPRegressor"]

# Up to this many columns always share a term, and up to this many do if they interact.
_MOST_JOINT = 3
_MOST_TOGETHER = 10
# The most searches for interactions, and the nats of marginal likelihood that they must gain.
_ROUNDS = 3
_BETTER = 3.0


def _joint(columns: list[int]) -> Kernel:
    return Matern52(rho=np.ones(len(columns)) if len(columns) > 1 else 1.0).on(columns)


def _default_kernel(x: np.ndarray, trial: Callable[[Kernel], KernelFit]) -> Kernel:
    """On the columns of the fitted rows `x` that vary. `trial` fits a kernel to those rows."""
    columns = np.flatnonzero(np.ptp(x, axis=0)).tolist()
    if not columns:
        raise ValueError(
            f"No column of X varies over its {len(x)} sample(s), so there is nothing to fit."
        )
    if len(columns) <= _MOST_JOINT:
        return _joint(columns)
    best = additive = reduce(operator.add, (Matern52().on(i) for i in columns))
    # Where interactions are strong, each fit lays bare the next.
    fitted = trial(best)
    groups = list[list[int]]()
    for _ in range(_ROUNDS):
        data = fitted._fitted()
        rows = data.likelihood(fitted._family)
        found = interacting(x, rows.residuals(fitted.predict().mean, fitted.params), groups)
        if found == groups or max(map(len, found)) > _MOST_TOGETHER:
            break
        kernel = reduce(operator.add, map(_joint, found), additive)
        richer = trial(kernel)
        if (richer.log_marginal_likelihood or 0) < (fitted.log_marginal_likelihood or 0) + _BETTER:
            break
        best = kernel
        fitted = richer
        groups = found
    return best


class GPRegressor(RegressorMixin, BaseEstimator):
    """`hs.fit` as an estimator. Neither X nor y needs scaling, and the noise is always fitted.

    Args:
        kernel: one of this library's, which reads columns by number. By default it is Matérn 5/2,
            in one joint term for up to three columns, and above that a term for each column, plus a
            joint term for each group of columns that the residuals show to interact.
        likelihood: "gaussian", "student_t", "poisson" or "negative_binomial".
        random_state: for the fit's own draws.

    `method`, `priors` and `ranges` are as for `hs.fit`. After fitting, `fit_` is the `KernelFit`.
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
        """A row with the weight k counts as k rows."""
        x, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        weights = (
            np.ones(len(y))
            if sample_weight is None
            else vector(np.asarray(sample_weight), "sample_weight", len(y))
        )
        seen = weights != 0
        priors = self.priors
        if not seen.any():
            raise ValueError("All the sample weights are zero, so there is nothing to fit.")
        if not np.ptp(y[seen]) and self.likelihood in ("gaussian", "student_t"):
            # A fold may be constant, and says nothing of the noise then.
            priors = {"sigma": 1e-3 * max(abs(y[seen][0]), 1)} | dict(priors or {})
        key = int(check_random_state(self.random_state).randint(2**31))
        trials: list[tuple[Kernel, KernelFit]] = []

        def fitted(kernel: Kernel, method: Method) -> KernelFit:
            given = None if sample_weight is None else weights
            run = partial(fit, priors=priors, ranges=self.ranges, key=key, weights=given)
            return run(kernel, x, y, self.likelihood, method)

        def trial(kernel: Kernel) -> KernelFit:
            # Only the fit that is kept has anything to warn of.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                trials.append((kernel, fitted(kernel, "map")))
            return trials[-1][1]

        kernel = _default_kernel(x[seen], trial) if self.kernel is None else self.kernel
        kept = [f for k, f in trials if k is kernel and f.converged and self.method == "map"]
        self.fit_ = kept[0] if kept else fitted(kernel, self.method)
        for message in kept[0]._posterior.warnings if kept else ():
            warn(message)
        return self

    def _prediction(self, X: Values) -> Prediction:
        check_is_fitted(self)
        x = validate_data(self, X, dtype=np.float64, reset=False)
        return self.fit_._predict(x, "mean", Extras(), guarded=False)

    def predict(self, X: Values, return_std: bool = False) -> Any:
        """The posterior mean, and with `return_std` its sd too, which leaves the noise out."""
        prediction = self._prediction(X)
        return (prediction.mean, prediction.std) if return_std else prediction.mean

    def sample_y(self, X: Values, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint draws of the function, without noise: (rows, n_samples)."""
        key = int(check_random_state(random_state).randint(2**31))
        return self._prediction(X).draws(key, n_samples).T
