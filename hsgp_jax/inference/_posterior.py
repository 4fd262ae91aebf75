"""What every method returns: a weighted set of hyperparameters, each with its weights."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ._arrow import Layout, Root

LAPLACE_DRAWS = 2000


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator from a JAX key or an integer. None means 0, so results repeat."""
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng(key or 0)
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    except TypeError:
        raise TypeError(f"key must be a JAX random key or an integer, got {key!r}.") from None


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


@dataclass(frozen=True)
class Posterior:
    """A mixture. Under NUTS its components are the draws, and have no spread of their own."""

    method: str
    converged: bool
    log_marginal_likelihood: float | None
    estimate: dict[str, np.ndarray]  # the hyperparameters at their mode, or mean
    mode: tuple[dict[str, np.ndarray], np.ndarray]  # the most probable ones, with their weights
    hyper_draws: dict[str, np.ndarray]  # (chains, draws, ...)
    shares: np.ndarray  # (K,)
    hyper: dict[str, np.ndarray]  # (K, ...)
    latent: np.ndarray  # (K, size), unconstrained
    roots: list[Root] | None = None
    layout: Layout | None = None
    # Under NUTS with a Gaussian likelihood, the mean of the weights given each draw.
    conditional_means: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.statistics["diverging"].shape if self.method == "nuts" else (1, LAPLACE_DRAWS)

    def require_spread(self) -> None:
        if self.method != "nuts" and self.roots is None:
            raise ValueError(
                'This "joint_map" fit has too many weights for a covariance, so it gives only '
                'point predictions. Use method="map" with a smaller basis for uncertainty.'
            )

    def sample(self, rng: np.random.Generator, n: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n draws, and its weights. None gives NUTS's draws in order."""
        self.require_spread()
        count = len(self.shares)
        if self.roots is None:
            index = np.arange(count) if n is None else np.resize(rng.permutation(count), n)
            return index, self.latent[index]
        n = n or LAPLACE_DRAWS
        # Systematic sampling gives each component its share exactly.
        index = np.searchsorted(np.cumsum(self.shares), (np.arange(n) + rng.random()) / n)
        index = rng.permutation(np.minimum(index, count - 1))
        latent = self.latent[index]
        for k, root in enumerate(self.roots):
            rows = np.flatnonzero(index == k)
            if len(rows):
                latent[rows] += root.color(
                    rng.normal(size=(latent.shape[1], len(rows))), self.layout
                ).T
        return index, latent

    def leading(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """`sample` for the first p weights alone, which are always in the border."""
        roots = self.roots and [
            Root(np.linalg.qr(root.border[:, :p], mode="r")) for root in self.roots
        ]
        part = replace(self, latent=self.latent[:, :p], roots=roots, layout=None)
        if roots is None and self.method != "nuts":
            return np.zeros(LAPLACE_DRAWS, int), np.repeat(part.latent, LAPLACE_DRAWS, axis=0)
        return part.sample(generator(None), None)
