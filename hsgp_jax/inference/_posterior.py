"""What every method returns: a weighted set of hyperparameters, each with its latent vector.

Under "map" there are a few components, each with a Gaussian latent vector. Under NUTS each draw is
a component, with no covariance. Predictions and summaries then need not know the method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from .._arrays import Params, take
from ..reporting._progress import report
from ..reporting._warnings import ApproximationWarning, HSGPWarning, warn

# The draws that stand for a mixture. They give a mean to about 2% of its sd.
LAPLACE_DRAWS = 2000
# The first component gives the estimates, so it gets this many draws however little it weighs.
_LEAST_DRAWS_AT_MODE = 50
# The text of a warning, with a place for what is wrong.
SPARSE = 'Where the counts are nearly all zero, or all successes, {}. Use method="nuts".'

Key: TypeAlias = jax.Array | int | None


def generator(key: Key) -> np.random.Generator:
    """A NumPy generator from a JAX key or an integer. None means 0, so results repeat."""
    if key is None:
        return np.random.default_rng(0)
    if isinstance(key, int | np.integer):
        return np.random.default_rng(key)

    try:
        words = np.asarray(jax.random.key_data(key)).tolist()
        return np.random.default_rng(words)
    except TypeError:
        raise TypeError(f"key must be a JAX random key or an integer, got {key!r}.") from None


class LatentCovariance(Protocol):
    """The Gaussian uncertainty of one component's latent vector."""

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, size) deviations from the mean."""

    def leading(self, p: int) -> "CovarianceRoot":
        """The covariance of the first p entries alone."""


class CovarianceRoot(NamedTuple):
    """The covariance RᵀR, for a root R = `matrix` of shape (rank, size)."""

    matrix: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.normal(size=(len(self.matrix), n)).T @ self.matrix

    def leading(self, p: int) -> "CovarianceRoot":
        return CovarianceRoot(np.asarray(np.linalg.qr(self.matrix[:, :p], mode="r")))


@dataclass(frozen=True)
class MixturePosterior:
    """A mixture of K components, each a set of hyperparameters with a Gaussian latent vector.

    Attributes:
        method: "map", "nuts" or "joint_map".
        converged: whether the search reached a mode, or the sampler passed its checks.
        log_marginal_likelihood: log p(data | hyperparameters) at their mode, if it is known.
        estimate: the hyperparameters at their mode, or under NUTS their mean.
        mode: the most probable hyperparameters, and their latent vector.
        hyper_draws: name → (chains, draws, ...), for the hyperparameters' own intervals.
        probabilities: those of the components, (K,).
        hyper: name → (K, ...), each component's hyperparameters.
        latent: the mean of each component's latent vector, (K, size), unconstrained.
        covariances: one for each component. Without them the components are single draws.
        conditional_means: under NUTS with a Gaussian likelihood, the mean of the latent vector
            given each draw's hyperparameters, (K, size).
        statistics: name → (chains, draws), from the sampler.
        warnings: what the fit's checks found wrong.
        seed: for draws that are asked for without a key.
        sampling_error: if "map" sampled the hyperparameters, the largest standard errors of a mean
            and of an sd, (2,).
    """

    method: str
    converged: bool
    log_marginal_likelihood: float | None
    estimate: Params
    mode: tuple[Params, np.ndarray]
    hyper_draws: Params
    probabilities: np.ndarray
    hyper: Params
    latent: np.ndarray
    covariances: Sequence[LatentCovariance] | None = None
    conditional_means: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    seed: int = 0
    sampling_error: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        if self.method == "nuts":
            return self.statistics["diverging"].shape
        return 1, LAPLACE_DRAWS

    @property
    def pointlike(self) -> bool:
        """Whether it is a mode alone, with no uncertainty."""
        return self.covariances is None and len(self.probabilities) == 1

    def with_warnings(self, *warnings: HSGPWarning | None) -> "MixturePosterior":
        """Issue each warning that is not None, and record it for the summary."""
        issued = [warning for warning in warnings if warning]
        for warning in issued:
            warn(warning)
        return replace(self, warnings=(*self.warnings, *map(str, issued)))

    def seeded(self, key: Key, rng: np.random.Generator) -> "MixturePosterior":
        """A copy whose `seed` follows from the fit's `key`, of which `rng` was made."""
        seed = 0 if key is None else int(rng.integers(2**31))
        return replace(self, seed=seed)

    def cropped(self, kept: np.ndarray) -> "MixturePosterior":
        """The margin of the latent entries `kept`. Any covariances must be `CovarianceRoot`s."""
        covariances = None
        if self.covariances is not None:
            covariances = []
            for covariance in self.covariances:
                assert isinstance(covariance, CovarianceRoot)
                root = covariance.matrix[:, kept]
                covariances.append(CovarianceRoot(root[root.any(axis=1)]))

        hyper, latent = self.mode
        return replace(
            self, mode=(hyper, latent[kept]), latent=self.latent[:, kept], covariances=covariances
        )

    def with_gaussians(
        self, each: Sequence[tuple[np.ndarray, LatentCovariance]]
    ) -> "MixturePosterior":
        """With another mean and covariance for each component, of which the mode's is the first."""
        means, covariances = zip(*each, strict=True)
        hyper, _ = self.mode
        return replace(
            self, mode=(hyper, means[0]), latent=np.array(means), covariances=list(covariances)
        )

    def sampled(self, draw: Callable[[int, int], tuple[np.ndarray, bool]]) -> "MixturePosterior":
        """With each Gaussian component replaced by its share of `LAPLACE_DRAWS` draws.

        `draw(k, n)` gives (n, size) draws for component k, and says whether their chains mixed.
        """
        report("correcting for sparse counts")
        edges = np.round(np.cumsum([0, *self.probabilities]) * LAPLACE_DRAWS)
        counts = np.diff(edges).astype(int)

        at_mode, mode_has_mixed = draw(0, max(int(counts[0]), _LEAST_DRAWS_AT_MODE))
        latent = [at_mode[: counts[0]]]
        have_mixed = [mode_has_mixed]
        for component in range(1, len(counts)):
            if counts[component] > 0:
                draws, has_mixed = draw(component, int(counts[component]))
                latent.append(draws)
                have_mixed.append(has_mixed)

        hyper, _ = self.mode
        posterior = replace(
            self,
            mode=(hyper, at_mode.mean(axis=0)),
            probabilities=np.full(LAPLACE_DRAWS, 1 / LAPLACE_DRAWS),
            hyper=take(self.hyper, np.repeat(np.arange(len(counts)), counts)),
            latent=np.concatenate(latent),
            covariances=None,
        )
        if np.mean(have_mixed) > 0.5:
            return posterior
        warning = ApproximationWarning(SPARSE.format("the intervals are unreliable"))
        return posterior.with_warnings(warning)

    def require_spread(self) -> None:
        """Raise if it has no uncertainty to report."""
        if self.pointlike:
            raise ValueError(
                'This "joint_map" fit has too many weights for a covariance, so it gives only '
                'point predictions. Use method="map" with a smaller basis for uncertainty.'
            )

    def sample(self, rng: np.random.Generator, n: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n draws, (n,), and its latent vector, (n, size).

        If n is None they are as many as `shape` says, and NUTS's keep their order.
        """
        self.require_spread()
        count = len(self.probabilities)
        if self.covariances is None:
            components = np.arange(count) if n is None else np.resize(rng.permutation(count), n)
            return components, self.latent[components]

        # Systematic sampling gives each component its share exactly.
        n = n or LAPLACE_DRAWS
        evenly_spaced = (np.arange(n) + rng.random()) / n
        components = np.searchsorted(np.cumsum(self.probabilities), evenly_spaced)
        components = rng.permutation(np.minimum(components, count - 1))

        latent = self.latent[components]
        for component, covariance in enumerate(self.covariances):
            rows = np.flatnonzero(components == component)
            if len(rows):
                latent[rows] += covariance.draw(rng, len(rows))
        return components, latent

    def leading(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """`sample` for the first p latent entries alone, with the posterior's own seed."""
        if self.pointlike:
            return np.zeros(LAPLACE_DRAWS, int), self.latent[:, :p].repeat(LAPLACE_DRAWS, axis=0)

        covariances = None
        if self.covariances is not None:
            covariances = [covariance.leading(p) for covariance in self.covariances]
        margin = replace(self, latent=self.latent[:, :p], covariances=covariances)
        return margin.sample(generator(self.seed), None)


class Hyperdraws(NamedTuple):
    """The hyperparameters of some draws: draw i has the set `picks[i]` of `sets`."""

    sets: Params  # name → (K, ...)
    picks: np.ndarray  # (draws,)

    def distinct(self) -> Iterator[tuple[Params, np.ndarray]]:
        """Each distinct set of hyperparameters, with the indices of the draws that have it."""
        sets, picks = self
        # The column of zeros serves a model that has no hyperparameters.
        columns = [np.zeros_like(picks)]
        columns += [values[picks].reshape(len(picks), -1) for values in sets.values()]
        _, codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        codes = codes.ravel()

        order = np.argsort(codes, kind="stable")
        boundaries = np.flatnonzero(np.diff(codes[order])) + 1
        for draws in np.split(order, boundaries):
            component = picks[draws[0]]
            yield {name: values[component] for name, values in sets.items()}, draws
