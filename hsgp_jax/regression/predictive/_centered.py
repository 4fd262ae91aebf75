"""A term less its mean over the fitted rows, and the coefficients that take up such means.

The data cannot tell a term's level from the intercept, or from a factor's effect where each level
has a curve. That uncertainty may be hundreds of times the uncertainty of the sum. The means are
linear in the latent vector, so within each component of the posterior all of this stays Gaussian.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular

from ..._arrays import take
from ...inference._posterior import CovarianceRoot, Posterior
from ..model._design import Design, Rows
from ..subspace._sites import row_chunks
from ._predictor import Average, Predictor, PredictorPosterior, predicting, values_at


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The weighted mean of a term over the fitted rows, as if all were in each group in turn.

    Those of its posterior mode take all rows, and what differs from that at most `most`.
    """

    fitted: PredictorPosterior
    weights: np.ndarray
    # For each group: a factor's position → the input that it is given.
    settings: Sequence[dict[int, float]]
    most: int

    def _in_each_group(self, rows: Rows) -> Iterator[Rows]:
        for setting in self.settings:
            inputs = list(rows.inputs)
            for i, value in setting.items():
                inputs[i] = np.full_like(inputs[i], value)
            yield rows._replace(inputs=tuple(inputs))

    @cached_property
    def _sample(self) -> np.ndarray:
        return np.sort(np.random.default_rng(0).permutation(len(self.weights))[: self.most])

    @cached_property
    def averages(self) -> list[Average]:
        shares = self.weights[self._sample] / self.weights[self._sample].sum()
        groups = self._in_each_group(take(self.fitted.rows, self._sample))
        return [Average(rows, self.fitted.mask, shares) for rows in groups]

    @cached_property
    def shifts(self) -> np.ndarray:
        """What each of the `averages` lacks of its group's mean."""
        out = np.zeros(len(self.settings))
        if len(self.weights) <= self.most:
            return out
        fitted = self.fitted
        for i, rows in enumerate(self._in_each_group(fitted.rows)):
            with predicting():
                mode = values_at(fitted.predictor, *fitted.posterior.mode, rows, fitted.mask)
            whole = np.average(mode, weights=self.weights)
            out[i] = whole - mode[self._sample] @ self.averages[i].shares
        return out

    @cached_property
    def means(self) -> np.ndarray:
        """In each component of the posterior: (K, groups)."""
        columns = []
        for rows, _, shares in self.averages:
            term = self.fitted.at(rows)
            columns.append(sum(term.means(part) @ shares[part] for part in term.chunks()))
        return np.transpose(columns) + self.shifts


@dataclass(frozen=True, eq=False)
class Centered(PredictorPosterior):
    """f(x) - gain · f̄, where f̄ is the mean that `levels` gives the row's group."""

    levels: GroupMeans
    groups: np.ndarray
    gains: np.ndarray

    @cached_property
    def _level_variances(self) -> np.ndarray:
        with predicting():
            covariances = self.predictor.covariances_of(self.posterior, self.levels.averages)
        return np.einsum("kii->ki", covariances[:, -len(self.levels.settings) :])

    def means(self, part: slice) -> np.ndarray:
        return super().means(part) - self.levels.means[:, self.groups[part]] * self.gains[part]

    def variances(self, part: slice) -> np.ndarray:
        total = super().variances(part)
        if not self.posterior.covariances:
            return total
        groups = self.groups[part]
        crosses = np.zeros_like(total)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            rows = take(take(self.rows, part), own)
            average = self.levels.averages[group]
            with predicting():
                crosses[:, own] = self.predictor.covariances_with(self.posterior, rows, average)
        gains = self.gains[part]
        total += gains**2 * self._level_variances[:, groups] - 2 * gains * crosses
        return np.maximum(total, 0)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        averages = self.levels.averages
        reference = Rows.joined(*(average.rows for average in averages))
        # Rows that are asked for twice would get two draws of what is white in them.
        same = jax.tree.all(jax.tree.map(np.array_equal, self.rows.inputs, reference.inputs))
        index, draws = self.at(self.rows if same else self.rows.joined(reference)).draws(rng, n)
        by_group = draws[:, -len(reference.columns) :].reshape(n, len(averages), -1)
        level = by_group @ averages[0].shares + self.levels.shifts
        return index, draws[:, : len(self)] - level[:, self.groups] * self.gains


class KnownTransfers(NamedTuple):
    """`Transfers` as a file holds them."""

    moves: np.ndarray
    means: np.ndarray
    covariances: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Transfers:
    """q means of terms, and the (q, p) `moves` by which each adds to the coefficients."""

    predictor: Predictor
    posterior: Posterior
    levels: Sequence[GroupMeans]
    moves: np.ndarray

    @cached_property
    def means(self) -> np.ndarray:
        none = np.zeros((len(self.posterior.probabilities), 0))
        return np.hstack([none, *(each.means for each in self.levels)])

    @cached_property
    def covariances(self) -> np.ndarray | None:
        """As `Predictor.covariances_of`; None where the posterior's components are draws."""
        if not (self.posterior.covariances and self.levels):
            return None
        averages = [average for each in self.levels for average in each.averages]
        with predicting():
            return self.predictor.covariances_of(self.posterior, averages)


def net_means(
    design: Design, posterior: Posterior, transfers: Transfers | KnownTransfers
) -> np.ndarray:
    """The coefficients with the terms' means in them, in each component: (K, columns of moves)."""
    index = np.arange(len(posterior.probabilities))
    own = design.coefficient_values(posterior.hyper, index, posterior.latent)
    out = transfers.means @ transfers.moves
    out[:, : own.shape[1]] += own
    return out


def net_posterior(
    design: Design, posterior: Posterior, transfers: Transfers | KnownTransfers
) -> Posterior:
    """The posterior whose latent vector is `net_means`.

    With RᵀR the covariance of the coefficients' weights, and C theirs with the means, G = R⁻ᵀC
    completes the root [[R, G], [0, S]] of both, in which SᵀS = Cov(means) - GᵀG.
    """
    p = len(design.sds)
    moves = transfers.moves
    roots = []
    for k, covariance in enumerate(posterior.covariances or ()):
        own = covariance.leading(p).matrix if p else np.zeros((0, 0))
        root = np.zeros((p + len(moves), moves.shape[1]))
        root[:p, :p] = own * design.sds
        if transfers.covariances is not None:
            crosses, among = np.split(transfers.covariances[k], [p])
            shared = solve_triangular(own, crosses, trans="T")
            variances, axes = np.linalg.eigh(among - shared.T @ shared)
            rest = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T
            root += np.vstack([shared, rest]) @ moves
        roots.append(CovarianceRoot(root))
    means = net_means(design, posterior, transfers)
    return replace(posterior, latent=means, covariances=roots or None)


@dataclass(frozen=True, eq=False)
class FixedPart(PredictorPosterior):
    """`table[index]` times the entries `places` of the latent vector of a `net_posterior`."""

    places: np.ndarray
    table: np.ndarray
    index: np.ndarray

    def means(self, part: slice) -> np.ndarray:
        distinct, inverse = np.unique(self.index[part], return_inverse=True)
        return (self.posterior.latent[:, self.places] @ self.table[distinct].T)[:, inverse]

    def variances(self, part: slice) -> np.ndarray:
        distinct, inverse = np.unique(self.index[part], return_inverse=True)
        out = np.zeros((len(self.posterior.probabilities), len(distinct)))
        for k, covariance in enumerate(self.posterior.covariances or ()):
            assert isinstance(covariance, CovarianceRoot)
            root = covariance.matrix[:, self.places]
            among = root.T @ root
            for rows in row_chunks(len(distinct), len(among)):
                columns = self.table[distinct[rows]]
                out[k, rows] = np.einsum("ij,ij->i", columns @ among, columns)
        return np.maximum(out, 0)[:, inverse]

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        index, latent = self.sample(rng, n)
        return index, (latent[:, self.places] @ self.table.T)[:, self.index]
