"""Which columns act together, judged by the residuals of a fit that takes them one at a time.

Each column is replaced by orthonormal polynomials of its ranks. For a pair or a triple of columns,
the products of those are features that no additive fit can hold. A score test asks whether the
residuals depend on them: with S the matrix of features times residuals, 1ᵀS(SᵀS)⁻¹Sᵀ1 is χ² if they
do not, even where the noise differs between rows.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2, rankdata

# The highest degree of a column's polynomials. A pair then has 36 features, and more would dilute
# the test.
_MOST_DEGREE = 6
# (columns, degree) for each kind of test. A low degree has the most power against a plain
# interaction, and a high one finds those that wave.
_TEST_KINDS = ((2, 1), (2, 3), (2, _MOST_DEGREE), (3, 1), (3, 2))
# The chance of any false find, which all tests share equally.
_FALSE_ALARM_RATE = 0.01
# The χ² distribution holds only with several rows for each feature.
_ROWS_PER_FEATURE = 10
# The most rows that are tested on, which bounds the cost of a test.
_TESTED_ROWS = 5000
# A kind of test is left out if it would have to be run more often than this.
_MOST_TESTS_OF_A_KIND = 1000
# The most interactions that are found, since each one costs a round of all tests.
_MOST_FINDS = 12
# The test of all columns at once forms matrices over the pairs of this many rows.
_PAIRED_ROWS = 1500
# It needs a statistic of this many sds, which chance seldom gives.
_PAIRED_SDS = 3.0


class _InteractionTest(NamedTuple):
    columns: tuple[int, ...]
    degree: int

    def features(self, polynomials: list[np.ndarray]) -> np.ndarray:
        """All products of one polynomial of each column: (n, degree ** columns) or fewer."""
        n = len(polynomials[0])
        features = np.ones((n, 1))
        for column in self.columns:
            products = features[:, :, None] * polynomials[column][:, None, : self.degree]
            features = products.reshape(n, -1)
        return features


def interacting(x: np.ndarray, residuals: np.ndarray, known: list[list[int]]) -> list[list[int]]:
    """Groups of the (n, D) columns, each of which is tied together by significant interactions.

    The clearest pair or triple is taken out of the residuals, and so on while any is significant.
    Groups that are `known` stay together.
    """
    rows = np.random.default_rng(0).permutation(len(x))[:_TESTED_ROWS]
    polynomials = [_polynomials(column) for column in x[rows].T]
    residuals = residuals[rows]

    width = x.shape[1]
    varying = [column for column in range(width) if polynomials[column].size]
    tests = _affordable_tests(varying, width, len(rows))

    linked = np.zeros((width, width), bool)
    for group in known:
        linked[np.ix_(group, group)] = True

    for _ in range(_MOST_FINDS):
        log_p_values = [_log_p_value(test.features(polynomials), residuals) for test in tests]
        if not tests or min(log_p_values) > math.log(_FALSE_ALARM_RATE / len(tests)):
            break
        clearest = tests[int(np.argmin(log_p_values))]
        linked[np.ix_(clearest.columns, clearest.columns)] = True
        features = clearest.features(polynomials)
        residuals = residuals - features @ np.linalg.lstsq(features, residuals)[0]

    _, labels = connected_components(linked)
    components = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    groups = [component for component in components if len(component) > 1]
    if groups == known and _all_interact(polynomials, residuals):
        return [varying]
    return groups


def _polynomials(column: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials of the column's ranks, without the constant: (n, degree)."""
    degree = min(_MOST_DEGREE, len(np.unique(column)) - 1)
    scaled_ranks = 2 * rankdata(column) / len(column) - 1
    orthonormal, _ = np.linalg.qr(legvander(scaled_ranks, degree))
    return orthonormal[:, 1:]


def _affordable_tests(varying: list[int], width: int, n: int) -> list[_InteractionTest]:
    """The tests among the `varying` columns of an (n, width) table."""
    tests = []
    for size, degree in _TEST_KINDS:
        too_many = math.comb(width, size) > _MOST_TESTS_OF_A_KIND
        too_few_rows = n < _ROWS_PER_FEATURE * degree**size
        if too_many or too_few_rows:
            continue
        for columns in itertools.combinations(varying, size):
            tests.append(_InteractionTest(columns, degree))
    return tests


def _log_p_value(features: np.ndarray, residuals: np.ndarray) -> float:
    """The log p-value of the score test that no feature bears on the residuals."""
    scores = features * residuals[:, None]
    statistic = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(len(scores)))[0]
    # Where the χ² tail underflows, the statistic itself still ranks the tests.
    return max(float(chi2.logsf(statistic, features.shape[1])), -statistic)


def _all_interact(polynomials: list[np.ndarray], residuals: np.ndarray) -> bool:
    """Whether many interactions, each too slight to be found, show together.

    That is the score test of a product kernel without its additive part.
    """
    product = 1.0
    additive = 1.0
    for basis in polynomials:
        quadratics = basis[:_PAIRED_ROWS, :2]
        kernel = quadratics @ quadratics.T * len(basis) / len(polynomials)
        product = product * (1 + kernel)
        additive = additive + kernel

    paired = residuals[:_PAIRED_ROWS]
    scores = np.triu((product - additive) * np.outer(paired, paired), 1)
    return bool(scores.sum() > _PAIRED_SDS * np.linalg.norm(scores))
