"""What the data say of the tail: the part of each term that is finer than its basis.

At a fitted row it is part of the signal, and was observed. So given the rest of the predictor, the
working residuals of the fitted rows are the tail plus noise, and a new row's tail is kriged from
those that lie within a few radians of the last sine.

At a site that several rows share, the tail is a random effect. Those rows link it to other terms'
sites far away, so no neighborhood holds all that bears on it: such `Ties` are solved for together.

For kriging, rows that agree in every tail are averaged into one *reading*. Where another term keeps
a site's rows apart, as years do a station's, the tail at one kind of site is read directly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from ..._arrays import distinct_rows
from ..._linalg import add_to_diagonal
from ...reporting._warnings import warn
from ..model._design import Rows
from ..predictive._derivative import around_rows
from ..subspace._sites import distinct_sites, row_chunks
from ..subspace._terms import Inputs
from ._clusters import MOST_CLOSE, TailShape
from ._neighbors import terms_at
from ._system import unsolved_warning

# A tail with less than this share of its site's noise variance is left white.
LEAST_VISIBILITY = 1e-3
# The share of a tail that is white, which covers the error of its tabulated correlation.
_NUGGET = 1e-6
# The relative residual of a solve. These are sparse and in float64, so a fine one is cheap.
_TOLERANCE = 1e-7
# Rows further apart than this say nothing of each other's tail.
_REACH_RADIANS = 4.5
# `Ties` takes its sites as independent, however close. This share of the variance that each one's
# rows leave to it is taken for noise, so that kriging does not magnify their differences.
_TIED_NOISE_SHARE = 0.02


def site_precision(inputs: Inputs, precision: np.ndarray) -> float:
    """The precision with which a term is seen at a typical row's site, by all the rows there."""
    sites = distinct_sites(inputs.x, inputs.gain)
    return float(np.mean(sites.totals(precision)[sites.index]))


@dataclass(frozen=True)
class Ties:
    """Residuals = `loadings` · the tails at tied sites + the other rows' own tails + noise."""

    loadings: sparse.csr_array  # (rows, tied sites)
    examples: np.ndarray  # for each tied site, one of its rows
    owners: np.ndarray  # for each tied site, which of the terms it belongs to
    variances: np.ndarray  # for each tied site, its prior variance
    tied_at: np.ndarray  # (terms, rows): each row's tied site, or -1 if it is alone at its site
    gains: np.ndarray  # (terms, rows)
    lone: np.ndarray  # on each row, the variance of the tails that it shares with no other
    noise: np.ndarray  # that with the variance of its noise

    @classmethod
    def of(cls, terms: Sequence[Inputs], tails: np.ndarray, precision: np.ndarray) -> Self:
        """From the terms' inputs, and the variance of each one's tail for a gain of 1."""
        blocks = []
        examples = []
        tied_at = np.empty((len(terms), len(precision)), np.intp)
        count = 0
        for term, inputs in enumerate(terms):
            sites = distinct_sites(inputs.x, inputs.gain)
            site = sites.index[:, 0]
            is_tied = np.bincount(site, inputs.gain != 0) > 1
            a_row = np.empty(len(sites), np.intp)
            a_row[site] = np.arange(len(site))

            numbers = count + np.cumsum(is_tied) - 1
            count += is_tied.sum()
            tied_at[term] = np.where(is_tied, numbers, -1)[site]
            blocks.append(sites.matrix[:, is_tied])
            examples.append(a_row[is_tied])

        owners = np.repeat(np.arange(len(terms)), list(map(len, examples)))
        gains = np.array([inputs.gain for inputs in terms])
        lone = tails @ np.where(tied_at < 0, gains**2, 0)
        return cls(
            loadings=sparse.hstack(blocks, format="csr"),
            examples=np.concatenate(examples),
            owners=owners,
            variances=tails[owners],
            tied_at=tied_at,
            gains=gains,
            lone=lone,
            noise=lone + 1 / precision,
        )

    @cached_property
    def precision(self) -> sparse.csr_array:
        """Of the tails at the tied sites, given the residuals."""
        of_rows = self.loadings.T @ sparse.diags_array(1 / self.noise) @ self.loadings
        return sparse.csr_array(of_rows + sparse.diags_array(1 / self.variances))

    @cached_property
    def _preconditioner(self) -> sparse.dia_array:
        return sparse.diags_array(1 / self.precision.diagonal())

    def _solve(self, b: np.ndarray) -> np.ndarray:
        if not len(b):
            return b
        solution, unfinished = cg(self.precision, b, rtol=_TOLERANCE, M=self._preconditioner)
        if unfinished:
            warn(unsolved_warning("predictions at tied inputs are"))
        return solution

    def mean(self, residuals: np.ndarray) -> np.ndarray:
        """The posterior mean of the tail at each tied site."""
        return self._solve(self.loadings.T @ (residuals / self.noise))

    def deviation(self, rng: np.random.Generator) -> np.ndarray:
        """A posterior draw of those tails, less their mean."""
        of_rows = rng.normal(size=len(self.noise)) / np.sqrt(self.noise)
        of_prior = rng.normal(size=len(self.variances)) / np.sqrt(self.variances)
        return self._solve(self.loadings.T @ of_rows + of_prior)

    def fitted(self, residuals: np.ndarray) -> np.ndarray:
        """The posterior mean of all the tails on each row."""
        shared = self.loadings @ self.mean(residuals)
        return shared + self.lone / self.noise * (residuals - shared)


class Readings(NamedTuple):
    """readings = of_rows · residuals + of_ties · the tails at tied sites."""

    of_rows: sparse.csr_array
    of_ties: sparse.csr_array
    examples: np.ndarray  # a row at the place of each
    gains: np.ndarray  # (tails, readings): how much of each tail is in each
    noise: np.ndarray


class _RowGroups(NamedTuple):
    """Rows that agree in all the tails that are not read directly."""

    examples: np.ndarray  # a row of each group
    group: np.ndarray  # of each row
    gains: np.ndarray  # (terms, rows), for those tails


def _row_groups(ties: Ties, is_direct: np.ndarray) -> _RowGroups:
    rows = np.arange(len(ties.noise))
    # The appended entry is for the lone rows, whose site is -1.
    gains = ties.gains * ~np.append(is_direct, False)[ties.tied_at]
    if not len(is_direct):
        return _RowGroups(rows, rows, gains)

    sites = np.where(ties.tied_at < 0, -1 - rows, ties.tied_at)
    sites = np.where(gains != 0, sites, 0)
    examples, group = distinct_rows([*sites, *gains], len(rows))
    return _RowGroups(examples, group, gains)


def _isolated(ties: Ties, places: list[np.ndarray]) -> np.ndarray:
    """Whether each tied site is beyond the reach of every other site of its term."""
    is_isolated = np.zeros(len(ties.owners), bool)
    for term in np.unique(ties.owners):
        is_owned = ties.owners == term
        tied = places[term][ties.examples[is_owned]]
        lone = places[term][ties.tied_at[term] < 0]
        tree = KDTree(np.vstack([tied, lone]), balanced_tree=False)
        distances, _ = tree.query(tied, 2, distance_upper_bound=_REACH_RADIANS)
        is_isolated[is_owned] = np.isinf(distances[:, 1])
    return is_isolated


def _direct_sites(ties: Ties, places: list[np.ndarray]) -> tuple[np.ndarray, _RowGroups]:
    """Whether each tied site is read directly, and the groups of rows that result.

    That is exact if the site is isolated. Any other is read so only if its rows would crowd their
    neighbors out.
    """
    is_direct = np.zeros(len(ties.owners), bool)
    groups = _row_groups(ties, is_direct)
    for is_eligible, most_groups in ((_isolated(ties, places), 1), (True, MOST_CLOSE // 2)):
        # Terms with the fewest sites come first, since taking those out joins the most rows.
        for term in np.argsort(np.bincount(ties.owners)):
            sites = ties.tied_at[term, groups.examples]
            is_split = np.bincount(sites[sites >= 0], minlength=len(is_direct)) > most_groups
            is_new = is_eligible & is_split & ~is_direct
            if is_new.any():
                is_direct = is_direct | is_new
                groups = _row_groups(ties, is_direct)
    return is_direct, groups


def readings_of(ties: Ties, places: list[np.ndarray], precision: np.ndarray) -> Readings:
    """The mean of each group of rows, then each site that is read directly.

    `places` are where the rows lie in each tail.
    """
    is_direct, (examples, group, gains) = _direct_sites(ties, places)
    direct = np.flatnonzero(is_direct)
    totals = np.bincount(group, precision)
    count = len(totals) + len(direct)
    n = len(group)
    sites = len(is_direct)

    means = sparse.csr_array((precision / totals[group], (group, np.arange(n))), (count, n))
    numbers = np.arange(len(totals), count)
    picks = sparse.csr_array((np.ones(len(direct)), (numbers, direct)), (count, sites))
    # What is read directly is taken out of the groups' means.
    only_direct = sparse.diags_array(is_direct.astype(float), shape=(sites, sites))
    direct_gains = np.arange(len(gains))[:, None] == ties.owners[direct]
    return Readings(
        of_rows=means,
        of_ties=picks - means @ ties.loadings @ only_direct,
        examples=np.append(examples, ties.examples[direct]),
        gains=np.hstack([gains[:, examples], direct_gains]),
        noise=np.append(1 / totals, _TIED_NOISE_SHARE / ties.precision.diagonal()[direct]),
    )


class Field(NamedTuple):
    """A predictor: of_weights(weights) + columns @ coefficients + constant + scatter + noise."""

    of_weights: Callable[[np.ndarray], np.ndarray]
    sds: np.ndarray  # of the white noise
    columns: np.ndarray
    constant: np.ndarray | float = 0.0
    # A draw of what is neither white nor a function of the weights.
    scatter: Callable[[np.random.Generator], np.ndarray | float] = lambda _: 0.0


def _by_count(counts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each count but zero, with the rows that have it, a chunk at a time."""
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for part in row_chunks(len(rows), count**2):
            yield count, rows[part]


@dataclass(frozen=True)
class Tail:
    """The fitted rows, as far as they bear on the tail."""

    rows: Rows
    # Each tail that can be seen, with its variance for a gain of 1.
    shapes: list[tuple[TailShape, float]]
    ties: Ties
    precision: np.ndarray
    field: Field
    # The working response of each row, less its offset.
    responses: np.ndarray

    @cached_property
    def _readings(self) -> Readings:
        places = [shape.places(self.rows) for shape, _ in self.shapes]
        return readings_of(self.ties, places, self.precision)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [shape.places(self.rows)[self._readings.examples] for shape, _ in self.shapes]

    @cached_property
    def _trees(self) -> list[tuple[KDTree, np.ndarray]]:
        """For each tail, the readings that have it, and their numbers with one more for none."""
        trees = []
        for at, has_tail in zip(self._places, self._readings.gains != 0, strict=True):
            numbers = np.append(np.flatnonzero(has_tail), len(has_tail))
            trees.append((KDTree(at[has_tail], balanced_tree=False), numbers))
        return trees

    def _near(self, rows: Rows) -> np.ndarray:
        """The readings near each new row in any tail, padded with the number of readings."""
        by_tail = []
        for (shape, _), (tree, numbers) in zip(self.shapes, self._trees, strict=True):
            at = shape.places(rows)
            _, found = tree.query(at, MOST_CLOSE, distance_upper_bound=_REACH_RADIANS, workers=-1)
            by_tail.append(numbers[found])

        near = np.sort(np.hstack(by_tail))
        is_first = np.diff(near, prepend=-1) > 0
        return np.sort(np.where(is_first, near, len(self._readings.noise)))

    def _kriging(self, rows: Rows, shown: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (rows, readings) weights, and the variance that they explain."""
        readings = self._readings
        design = self.shapes[0][0].design
        n = len(rows.columns)

        # A slope is a combination of the values at some points around its row.
        points, combine = around_rows(design, rows) if rows.derivative else (rows, np.asarray)
        terms = terms_at(design, points)
        new_places = []
        new_gains = []
        for shape, _ in self.shapes:
            at = shape.places(points)
            new_places.append(at.reshape(n, -1, at.shape[1]))
            new_gains.append(shown[shape.term] * terms[shape.term][1].gain.reshape(n, 1, -1))

        near = self._near(rows)
        is_found = near < len(readings.noise)
        counts = is_found.sum(axis=1)
        weights = np.zeros(near.shape)
        explained = np.zeros(n)
        for count, new in _by_count(counts):
            sets = near[new, :count]
            among = np.zeros((len(new), count, count))
            cross = np.zeros((len(new), count, 1))
            for i, (shape, variance) in enumerate(self.shapes):
                gains = readings.gains[i][sets, None]
                close = self._places[i][sets]
                correlations = add_to_diagonal(shape.correlations(close, close), _NUGGET)
                among += variance * gains * correlations * gains.mT
                with_new = new_gains[i][new] * shape.correlations(close, new_places[i][new])
                cross += variance * gains * combine(with_new)

            solved = np.linalg.solve(add_to_diagonal(among, readings.noise[sets]), cross)
            weights[new, :count] = solved[:, :, 0]
            explained[new] = np.sum(solved * cross, axis=(1, 2))

        entries = weights[is_found], near[is_found], np.append(0, np.cumsum(counts))
        return sparse.csr_array(entries, (n, len(readings.noise))), explained

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the readings nearby."""
        weights, explained = self._kriging(rows, shown)
        if not explained.any():
            return field
        on_ties = weights @ self._readings.of_ties

        def kriged(residuals: np.ndarray) -> np.ndarray:
            tied = on_ties @ self.ties.mean(residuals) if on_ties.nnz else 0
            return weights @ (self._readings.of_rows @ residuals) + tied

        def of_weights(basis_weights: np.ndarray) -> np.ndarray:
            return field.of_weights(basis_weights) - kriged(self.field.of_weights(basis_weights))

        def scatter(rng: np.random.Generator) -> np.ndarray | float:
            return on_ties @ self.ties.deviation(rng) if on_ties.nnz else 0.0

        kriged_columns = [kriged(column) for column in self.rows.columns.T]
        return Field(
            of_weights=of_weights,
            sds=np.sqrt(np.maximum(field.sds**2 - explained, 0)),
            columns=field.columns - np.reshape(kriged_columns, (-1, len(explained))).T,
            constant=kriged(self.responses),
            scatter=scatter,
        )
