"""Which columns act together, judged by the residuals of a fit that takes them one at a time."""

import itertools
import math

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2, rankdata

# (columns, degree): each test is on products of that many columns' polynomials, to that degree.
_TESTS = (2, 1), (2, 3), (2, 6), (3, 1), (3, 2)
# The chance of any false find; the most rows that are tested on, tests of one kind, and finds.
_LEVEL = 0.01
_ROWS = 5000
_MOST_TESTS = 1000
_MOST_FOUND = 12
# The test of all columns at once takes the pairs of this many rows, and needs this many sds.
_PAIRED = 1500
_SDS = 3.0


def _polynomials(column: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials of the column's ranks, without the constant: (n, 6) or fewer."""
    degree = min(6, len(np.unique(column)) - 1)
    return np.linalg.qr(legvander(2 * rankdata(column) / len(column) - 1, degree))[0][:, 1:]


def _products(bases: list[np.ndarray], degree: int) -> np.ndarray:
    features = np.ones((len(bases[0]), 1))
    for basis in bases:
        features = (features[:, :, None] * basis[:, None, :degree]).reshape(len(basis), -1)
    return features


def _log_p(features: np.ndarray, residuals: np.ndarray) -> float:
    """Of the score test that no feature bears on the residuals, whose variances may differ."""
    scores = features * residuals[:, None]
    explained = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(len(scores)))[0]
    return max(float(chi2.logsf(explained, features.shape[1])), -explained)


def _all_interact(bases: list[np.ndarray], residuals: np.ndarray) -> bool:
    """Whether many interactions, each too slight to be found, show together.

    That is the score test of a product kernel without its additive part.
    """
    r = residuals[:_PAIRED]
    product = 1.0
    additive = 1.0
    for basis in bases:
        kernel = basis[:_PAIRED, :2] @ basis[:_PAIRED, :2].T * len(basis) / len(bases)
        product = product * (1 + kernel)
        additive = additive + kernel
    pairs = np.triu((product - additive) * np.outer(r, r), 1)
    return bool(pairs.sum() > _SDS * np.linalg.norm(pairs))


def interacting(x: np.ndarray, residuals: np.ndarray, known: list[list[int]]) -> list[list[int]]:
    """Groups of the (n, D) columns, each of which is tied together by significant interactions.

    The clearest pair or triple is taken out of the residuals, and so on while any is significant.
    Groups that are `known` stay together.
    """
    rows = np.random.default_rng(0).permutation(len(x))[:_ROWS]
    bases = list(map(_polynomials, x[rows].T))
    residuals = residuals[rows]
    d = x.shape[1]
    tests = [
        (columns, degree)
        for size, degree in _TESTS
        if math.comb(d, size) <= _MOST_TESTS and 10 * degree**size <= len(rows)
        for columns in itertools.combinations(range(d), size)
        if all(bases[i].size for i in columns)
    ]
    linked = np.zeros((d, d), bool)
    for group in known:
        linked[np.ix_(group, group)] = True
    for _ in range(_MOST_FOUND if tests else 0):
        logs = [_log_p(_products([bases[i] for i in c], k), residuals) for c, k in tests]
        if min(logs) > math.log(_LEVEL / len(tests)):
            break
        columns, degree = tests[int(np.argmin(logs))]
        linked[np.ix_(columns, columns)] = True
        features = _products([bases[i] for i in columns], degree)
        residuals = residuals - features @ np.linalg.lstsq(features, residuals)[0]
    labels = connected_components(linked)[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    groups = [group for group in groups if len(group) > 1]
    if groups == known and _all_interact(bases, residuals):
        return [[i for i in range(d) if bases[i].size]]
    return groups
