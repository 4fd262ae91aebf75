"""A term less its mean over the fitted rows, and the coefficients that take up such means.

The data cannot tell a term's level from the intercept, or from a factor's effect where each level
has a curve. That uncertainty may be hundreds of times the uncertainty of the sum. So a term is
shown as f - f̄, and its mean f̄ is moved into the coefficients.

The means are linear in the latent vector, so within each component of the posterior all of this
stays Gaussian. Var(f - f̄) = Var(f) + Var(f̄) - 2 Cov(f, f̄), and the covariances with a mean take
one more solve. The same covariances give those of the coefficients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular

from ..._arrays import take
from ...inference._posterior import CovarianceRoot, MixturePosterior
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import row_chunks
from ._predictor import Average, FittedPredictor, PredictorPosterior, predicting, values_at


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The weighted mean of a term over the fitted rows, as if all were in each group in turn.

    The mean of the term's posterior mode is taken over all rows. What a component or a draw differs
    from that by is averaged over a sample of them.

    Attributes:
        fitted: the term at the n fitted rows.
        weights: (n,), of those rows.
        settings: for each group, a factor's position → the input that it is given.
        most: the size of the sample.
    """

    fitted: PredictorPosterior
    weights: np.ndarray
    settings: Sequence[dict[int, float]]
    most: int

    def _in_each_group(self, rows: Rows) -> Iterator[Rows]:
        for setting in self.settings:
            inputs = list(rows.inputs)
            for factor, value in setting.items():
                inputs[factor] = np.full_like(inputs[factor], value)
            yield rows._replace(inputs=tuple(inputs))

    @cached_property
    def _sample(self) -> np.ndarray:
        shuffled = np.random.default_rng(0).permutation(len(self.weights))
        return np.sort(shuffled[: self.most])

    @cached_property
    def averages(self) -> list[Average]:
        """Each group's mean over the sample."""
        weights = self.weights[self._sample]
        shares = weights / weights.sum()
        groups = self._in_each_group(take(self.fitted.rows, self._sample))
        return [Average(rows, self.fitted.mask, shares) for rows in groups]

    @cached_property
    def shifts(self) -> np.ndarray:
        """What each of the `averages` lacks of its group's mean over all rows: (groups,)."""
        shifts = np.zeros(len(self.settings))
        if len(self.weights) <= self.most:
            return shifts

        fitted = self.fitted
        params, latent = fitted.posterior.mode
        for group, rows in enumerate(self._in_each_group(fitted.rows)):
            with predicting():
                values = values_at(fitted.predictor, params, latent, rows, fitted.mask)
            over_all = np.average(values, weights=self.weights)
            over_sample = values[self._sample] @ self.averages[group].shares
            shifts[group] = over_all - over_sample
        return shifts

    @cached_property
    def means(self) -> np.ndarray:
        """The groups' means in each component of the posterior: (K, groups)."""
        means = np.zeros((len(self.fitted.posterior.probabilities), len(self.settings)))
        for group, average in enumerate(self.averages):
            term = self.fitted.at(average.rows)
            for part in term.chunks():
                means[:, group] += term.means(part) @ average.shares[part]
        return means + self.shifts


@dataclass(frozen=True, eq=False)
class CenteredTerm(PredictorPosterior):
    """f(x) - gain · f̄, where f̄ is the mean that `levels` gives the row's group."""

    levels: GroupMeans
    groups: np.ndarray  # (n,)
    gains: np.ndarray  # (n,)

    @cached_property
    def _level_variances(self) -> np.ndarray:
        """Var(f̄) in each component: (K, groups)."""
        with predicting():
            covariances = self.predictor.covariances_of(self.posterior, self.levels.averages)
        among_levels = covariances[:, -len(self.levels.settings) :]
        return np.einsum("kii->ki", among_levels)

    def means(self, part: slice) -> np.ndarray:
        levels = self.levels.means[:, self.groups[part]]
        return super().means(part) - levels * self.gains[part]

    def variances(self, part: slice) -> np.ndarray:
        variances = super().variances(part)
        if not self.posterior.covariances:
            # Each component is one draw, in which the mean is known.
            return variances

        groups = self.groups[part]
        rows = take(self.rows, part)
        with_level = np.zeros_like(variances)
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            with predicting():
                with_level[:, members] = self.predictor.covariances_with(
                    self.posterior, take(rows, members), self.levels.averages[group]
                )

        gains = self.gains[part]
        variances += gains**2 * self._level_variances[:, groups] - 2 * gains * with_level
        return np.maximum(variances, 0)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        averages = self.levels.averages
        averaged_rows = Rows.joined(*(average.rows for average in averages))

        # Rows that are asked for twice would get two draws of what is white in them.
        are_same = jax.tree.all(
            jax.tree.map(np.array_equal, self.rows.inputs, averaged_rows.inputs)
        )
        all_rows = self.rows if are_same else self.rows.joined(averaged_rows)
        index, draws = self.at(all_rows).draws(rng, n)

        by_group = draws[:, -len(averaged_rows.columns) :].reshape(n, len(averages), -1)
        levels = by_group @ averages[0].shares + self.levels.shifts
        return index, draws[:, : len(self)] - levels[:, self.groups] * self.gains


class KnownTransfers(NamedTuple):
    """`Transfers` as a file holds them."""

    moves: np.ndarray
    means: np.ndarray
    covariances: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Transfers:
    """q means of terms, and the (q, columns) `moves` by which each adds to the coefficients.

    The first p columns are the coefficients of the design.
    """

    predictor: FittedPredictor
    posterior: MixturePosterior
    levels: Sequence[GroupMeans]
    moves: np.ndarray

    @cached_property
    def means(self) -> np.ndarray:
        """The terms' means in each component: (K, q)."""
        no_means = np.zeros((len(self.posterior.probabilities), 0))
        return np.hstack([no_means, *(level.means for level in self.levels)])

    @cached_property
    def covariances(self) -> np.ndarray | None:
        """(K, p + q, q), as `FittedPredictor.covariances_of`; None if components are draws."""
        if not (self.posterior.covariances and self.levels):
            return None
        averages = [average for level in self.levels for average in level.averages]
        with predicting():
            return self.predictor.covariances_of(self.posterior, averages)


def net_means(
    design: RegressionDesign, posterior: MixturePosterior, transfers: Transfers | KnownTransfers
) -> np.ndarray:
    """The coefficients with the terms' means in them, in each component: (K, columns of moves)."""
    components = np.arange(len(posterior.probabilities))
    coefficients = design.coefficient_values(posterior.hyper, components, posterior.latent)
    net = transfers.means @ transfers.moves
    net[:, : coefficients.shape[1]] += coefficients
    return net


def net_posterior(
    design: RegressionDesign, posterior: MixturePosterior, transfers: Transfers | KnownTransfers
) -> MixturePosterior:
    """The posterior whose latent vector is `net_means`.

    With RᵀR the covariance of the coefficients' weights, and C theirs with the means, G = R⁻ᵀC
    completes the root [[R, G], [0, S]] of both, in which SᵀS = Cov(means) - GᵀG.
    """
    p = len(design.sds)
    moves = transfers.moves

    roots = []
    for component, covariance in enumerate(posterior.covariances or ()):
        weights_root = covariance.leading(p).matrix if p else np.zeros((0, 0))
        root = np.zeros((p + len(moves), moves.shape[1]))
        root[:p, :p] = weights_root * design.sds

        if transfers.covariances is not None:
            with_weights, among_means = np.split(transfers.covariances[component], [p])
            # The oldest SciPy that we support refuses an empty matrix.
            shared = solve_triangular(weights_root, with_weights, trans="T") if p else with_weights
            # What is left may be singular, so it has no Cholesky factor.
            variances, axes = np.linalg.eigh(among_means - shared.T @ shared)
            own = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T
            root += np.vstack([shared, own]) @ moves
        roots.append(CovarianceRoot(root))

    means = net_means(design, posterior, transfers)
    return replace(posterior, latent=means, covariances=roots or None)


@dataclass(frozen=True, eq=False)
class FixedPart(PredictorPosterior):
    """`table[index]` times the entries `places` of the latent vector of a `net_posterior`."""

    places: np.ndarray  # (k,)
    table: np.ndarray  # (distinct rows, k)
    index: np.ndarray  # (n,)

    def means(self, part: slice) -> np.ndarray:
        distinct, inverse = np.unique(self.index[part], return_inverse=True)
        means = self.posterior.latent[:, self.places] @ self.table[distinct].T
        return means[:, inverse]

    def variances(self, part: slice) -> np.ndarray:
        distinct, inverse = np.unique(self.index[part], return_inverse=True)
        variances = np.zeros((len(self.posterior.probabilities), len(distinct)))

        for component, covariance in enumerate(self.posterior.covariances or ()):
            assert isinstance(covariance, CovarianceRoot)
            root = covariance.matrix[:, self.places]
            among_places = root.T @ root
            for rows in row_chunks(len(distinct), len(among_places)):
                columns = self.table[distinct[rows]]
                variances[component, rows] = np.einsum("ij,ij->i", columns @ among_places, columns)
        return np.maximum(variances, 0)[:, inverse]

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        components, latent = self.sample(rng, n)
        values = latent[:, self.places] @ self.table.T
        return components, values[:, self.index]
