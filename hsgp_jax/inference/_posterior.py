"""What every method returns: a weighted set of hyperparameters, each with its latent vector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from .._arrays import Params, take
from ..reporting._progress import report
from ..reporting._warnings import HSGPWarning, warn

LAPLACE_DRAWS = 2000
_AT_THE_MODE = 50
SPARSE = 'Where the counts are nearly all zero, or all successes, {}. Use method="nuts".'

Key: TypeAlias = jax.Array | int | None


def generator(key: Key) -> np.random.Generator:
    """A NumPy generator from a JAX key or an integer. None means 0, so results repeat."""
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng(key or 0)
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    except TypeError:
        raise TypeError(f"key must be a JAX random key or an integer, got {key!r}.") from None


class LatentCovariance(Protocol):
    """The Gaussian uncertainty of one component's latent vector."""

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, size) deviations from the mean."""

    def leading(self, p: int) -> "CovarianceRoot":
        """The covariance of the first p entries alone."""


class CovarianceRoot(NamedTuple):
    """A covariance, given by a root R = `matrix` such that it is RᵀR."""

    matrix: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.normal(size=(len(self.matrix), n)).T @ self.matrix

    def leading(self, p: int) -> "CovarianceRoot":
        return CovarianceRoot(np.asarray(np.linalg.qr(self.matrix[:, :p], mode="r")))


@dataclass(frozen=True)
class Posterior:
    """A mixture of K components, each a set of hyperparameters with a Gaussian latent vector.

    Without `covariances` the components are single draws, as under NUTS.
    """

    method: str
    converged: bool
    log_marginal_likelihood: float | None
    estimate: Params  # the hyperparameters at their mode, or mean
    mode: tuple[Params, np.ndarray]  # the most probable ones, with their latent vector
    hyper_draws: Params  # (chains, draws, ...)
    probabilities: np.ndarray  # (K,)
    hyper: Params  # (K, ...)
    latent: np.ndarray  # (K, size), unconstrained
    covariances: Sequence[LatentCovariance] | None = None
    # Under NUTS with a Gaussian likelihood, the mean of the latent vector given each draw.
    conditional_means: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    # What the fit's checks found wrong.
    warnings: tuple[str, ...] = ()
    # For draws that are asked for without a key.
    seed: int = 0
    # If "map" sampled the hyperparameters, the largest standard errors of a mean and of an sd.
    sampling_error: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.statistics["diverging"].shape if self.method == "nuts" else (1, LAPLACE_DRAWS)

    @property
    def pointlike(self) -> bool:
        """Whether it is a mode alone, with no uncertainty."""
        return self.covariances is None and len(self.probabilities) == 1

    def with_warnings(self, *warnings: HSGPWarning | str | None) -> "Posterior":
        """Issue each warning that is not None, and record it for the summary."""
        found = list(filter(None, warnings))
        for warning in found:
            warn(warning)
        return replace(self, warnings=(*self.warnings, *map(str, found)))

    def seeded(self, key: Key, rng: np.random.Generator) -> "Posterior":
        """A copy whose `seed` follows from the fit's `key`."""
        return replace(self, seed=0 if key is None else int(rng.integers(2**31)))

    def cropped(self, kept: np.ndarray) -> "Posterior":
        """The margin of the latent entries `kept`. Its covariances must be `CovarianceRoot`s."""
        roots = [c.matrix[:, kept] for c in self.covariances or () if isinstance(c, CovarianceRoot)]
        covariances = self.covariances and [
            CovarianceRoot(root[root.any(axis=1)]) for root in roots
        ]
        mode = self.mode[0], self.mode[1][kept]
        return replace(self, mode=mode, latent=self.latent[:, kept], covariances=covariances)

    def with_gaussians(self, each: Sequence[tuple[np.ndarray, LatentCovariance]]) -> "Posterior":
        """With another mean and covariance for each component, of which the mode's is the first."""
        means, covariances = zip(*each, strict=True)
        mode = self.mode[0], means[0]
        return replace(self, mode=mode, latent=np.array(means), covariances=list(covariances))

    def sampled(self, draw: Callable[[int, int], tuple[np.ndarray, bool]]) -> "Posterior":
        """With each Gaussian component k replaced by its share n of draws.

        `draw(k, n)` gives those, and says whether their chains mixed.
        """
        report("correcting for sparse counts")
        counts = np.diff(np.round(np.cumsum([0, *self.probabilities]) * LAPLACE_DRAWS)).astype(int)
        # The first gives the estimates, however little it weighs.
        asked = enumerate([max(int(counts[0]), _AT_THE_MODE), *counts[1:].tolist()])
        draws, mixed = zip(*(draw(k, n) for k, n in asked if n), strict=True)
        return replace(
            self,
            mode=(self.mode[0], draws[0].mean(axis=0)),
            probabilities=np.full(LAPLACE_DRAWS, 1 / LAPLACE_DRAWS),
            hyper=take(self.hyper, np.repeat(np.arange(len(counts)), counts)),
            latent=np.concatenate([draws[0][: counts[0]], *draws[1:]]),
            covariances=None,
        ).with_warnings(
            None if np.mean(mixed) > 0.5 else SPARSE.format("the intervals are unreliable")
        )

    def require_spread(self) -> None:
        if self.pointlike:
            raise ValueError(
                'This "joint_map" fit has too many weights for a covariance, so it gives only '
                'point predictions. Use method="map" with a smaller basis for uncertainty.'
            )

    def sample(self, rng: np.random.Generator, n: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n draws, and its latent vector. None keeps NUTS's order."""
        self.require_spread()
        count = len(self.probabilities)
        if self.covariances is None:
            index = np.arange(count) if n is None else np.resize(rng.permutation(count), n)
            return index, self.latent[index]
        n = n or LAPLACE_DRAWS
        # Systematic sampling gives each component its share exactly.
        index = np.searchsorted(np.cumsum(self.probabilities), (np.arange(n) + rng.random()) / n)
        index = rng.permutation(np.minimum(index, count - 1))
        latent = self.latent[index]
        for k, covariance in enumerate(self.covariances):
            if len(rows := np.flatnonzero(index == k)):
                latent[rows] += covariance.draw(rng, len(rows))
        return index, latent

    def leading(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """`sample` for the first p entries alone."""
        if self.pointlike:
            return np.zeros(LAPLACE_DRAWS, int), self.latent[:, :p].repeat(LAPLACE_DRAWS, axis=0)
        covariances = self.covariances and [
            covariance.leading(p) for covariance in self.covariances
        ]
        part = replace(self, latent=self.latent[:, :p], covariances=covariances)
        return part.sample(generator(self.seed), None)


class Hyperdraws(NamedTuple):
    """The hyperparameters of some draws: draw i has the set `picks[i]` of `sets`."""

    sets: Params
    picks: np.ndarray

    def distinct(self) -> Iterator[tuple[Params, np.ndarray]]:
        """Each distinct set of hyperparameters, with the draws that have it."""
        sets, picks = self
        columns = [values[picks].reshape(len(picks), -1) for values in sets.values()]
        codes = np.unique(np.column_stack([0 * picks, *columns]), axis=0, return_inverse=True)[1]
        order = np.argsort(codes.ravel(), kind="stable")
        for draws in np.split(order, np.flatnonzero(np.diff(codes.ravel()[order])) + 1):
            yield {name: values[picks[draws[0]]] for name, values in sets.items()}, draws
