"""Correlation functions, and the prior covariance of one term of an additive model.

A term's covariance between rows a and b is α² c(r) g(a, b). Here c is a correlation function, r is
the distance after each input is divided by its length scale ρ, and g is the correlation of the
rows' levels. A linear effect of a column v has the covariance s² v(a) v(b), for its prior sd s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .likelihoods import Table

# The prior sd of every linear effect. A fit that is compared with these terms must be given it too.
COEFFICIENT_SD = 5.0


class Correlation(NamedTuple):
    """A correlation function c(r), with what the derivative of its process needs.

    Attributes:
        value: c(r).
        decay: -c'(r) / r, or None if the process has no derivative.
        derivative_variance: -c''(0), the variance of that derivative at α = ρ = 1.
    """

    value: Callable[[np.ndarray], np.ndarray]
    decay: Callable[[np.ndarray], np.ndarray] | None
    derivative_variance: float


CORRELATIONS = {
    "se": Correlation(
        value=lambda r: np.exp(-(r**2) / 2),
        decay=lambda r: np.exp(-(r**2) / 2),
        derivative_variance=1.0,
    ),
    "matern12": Correlation(
        value=lambda r: np.exp(-r),
        decay=None,
        derivative_variance=np.inf,
    ),
    "matern32": Correlation(
        value=lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        decay=lambda r: 3 * np.exp(-(3**0.5) * r),
        derivative_variance=3.0,
    ),
    "matern52": Correlation(
        value=lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        decay=lambda r: 5 / 3 * (1 + 5**0.5 * r) * np.exp(-(5**0.5) * r),
        derivative_variance=5 / 3,
    ),
}


class Term(NamedTuple):
    """One term of a formula: a Gaussian process, or a linear effect.

    Attributes:
        label: the term's text, which begins the names of its parameters.
        inputs: its continuous columns. If "x" is one of them, it comes first.
        levels: how it depends on the factor in the column "g": "" for not at all, "same" for
            independent levels, or "zero-sum" for levels that add up to zero.
        column: the column of a linear effect, which is "one" for the intercept; else "".
    """

    label: str
    inputs: tuple[str, ...] = ()
    levels: str = ""
    column: str = ""

    def covariance(
        self, kernel: str, params: dict, a: Table, b: Table, derivatives: int = 0
    ) -> np.ndarray:
        """The prior covariance between the rows of two tables, (rows of a, rows of b).

        Args:
            kernel: a key of `CORRELATIONS`.
            params: name → value, with "`label`.alpha" and "`label`.rho" among them.
            a: the first table. Its entry "levels" lists all the levels of "g".
            b: the second table.
            derivatives: with 1, the covariance of the derivative in "x" at a with the value at b.
                With 2, the derivative's variance; then a is b, and only the diagonal is right.
        """
        varies_with_x = "x" in self.inputs
        if derivatives > 0 and not varies_with_x:
            return np.zeros((len(a["g"]), len(b["g"])))
        if self.column:
            return COEFFICIENT_SD**2 * np.outer(a[self.column], b[self.column])

        alpha = params[f"{self.label}.alpha"]
        level_covariance = alpha**2 * self._level_correlation(a, b)
        if not self.inputs:
            return level_covariance

        rho = np.broadcast_to(params[f"{self.label}.rho"], len(self.inputs))
        differences = []
        for name, length_scale in zip(self.inputs, rho, strict=True):
            differences.append((a[name][:, None] - b[name]) / length_scale)
        distance = np.sqrt(sum(difference**2 for difference in differences))

        correlation = CORRELATIONS[kernel]
        if derivatives == 0:
            return level_covariance * correlation.value(distance)
        if derivatives == 1:
            slope = -correlation.decay(distance) * differences[0] / rho[0]
            return level_covariance * slope
        return level_covariance * correlation.derivative_variance / rho[0] ** 2

    def _level_correlation(self, a: Table, b: Table) -> np.ndarray:
        """g(a, b) for each pair of rows: 1 everywhere, if the term ignores the levels."""
        same_level = a["g"][:, None] == b["g"]
        if not self.levels:
            return np.ones(same_level.shape)
        if self.levels == "zero-sum":
            level_count = len(np.unique(a["levels"]))
            return np.where(same_level, 1.0, 1 / (1 - level_count))
        return np.where(same_level, 1.0, 0.0)
