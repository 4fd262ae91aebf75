"""The posterior of method "map" from a short chain of hyperparameters, and its sampling error."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ._metropolis import Chain, Metropolis
from ._mixture import mixture_of
from ._mode import Mode, Objective
from ._posterior import LAPLACE_DRAWS, Posterior
from ._profile import COMPONENTS, Profile, within_slices

# A pass makes this many draws, and there are up to this many. They are cheap up to this many moves.
_DRAWS, _PASSES, _CHEAP = 450, 3, 4000
# A slice with less probability than this has no chain.
_NEGLIGIBLE = 0.004
# The standard errors of any mean, in sds, and of any sd, as a share, that end the passes while they
# are cheap; and those that end them later, and beyond which there is a warning.
_SMALL, _BEARABLE = np.array([0.08, 0.08]), np.array([0.15, 0.25])
# Runs of this many draws are taken as independent, or shorter ones if a slice would have too few.
_BATCH, _FEWEST = 15, 8


class _Pooled(NamedTuple):
    """The draws of every slice. The `weights` add up to 1."""

    u: np.ndarray
    weights: np.ndarray
    # (draws, 2, outputs): how each draw moves every mean, in sds, and every sd, as a share.
    effects: np.ndarray
    slices: np.ndarray  # the number of each draw's own

    @classmethod
    def of(cls, chains: list[Chain], masses: np.ndarray) -> Self:
        u, weights, outputs = Chain.joined(chains)
        slices = np.repeat(np.arange(len(chains)), [len(chain.u) for chain in chains])
        weights *= (masses / np.bincount(slices, weights))[slices]
        apart = outputs[:, 0] - np.tensordot(weights, outputs[:, 0], 1)
        squares = apart**2 + outputs[:, 1]
        variances = np.tensordot(weights, squares, 1)
        # Long before its event, a masked term is all but zero.
        seen = variances > np.maximum(variances.max(axis=1, keepdims=True) / 100, 0)
        both = apart[:, seen] / variances[seen] ** 0.5, (squares[:, seen] / variances[seen] - 1) / 2
        return cls(u, weights, np.stack(both, axis=1), slices)

    def standard_errors(self) -> np.ndarray:
        """Of each mean and sd, by batch means. What differs between slices is no error."""
        members = (self.slices == np.unique(self.slices)[:, None]) * self.weights
        usual = np.tensordot(members / members.sum(axis=1)[:, None], self.effects, 1)
        parts = self.weights[:, None, None] * (self.effects - usual[self.slices])
        _, firsts, counts = np.unique(self.slices, return_index=True, return_counts=True)
        starts = map(np.arange, firsts, firsts + counts, np.clip(counts // _FEWEST, 1, _BATCH))
        return np.linalg.norm(np.add.reduceat(parts, np.concatenate(list(starts))), axis=0)

    def thinned(self) -> np.ndarray:
        """Other weights, all but `COMPONENTS` of them 0, with nearly the same moments.

        Of two draws that matter little, one takes the other's weight: the one that better undoes
        the error so far. The moments of u count too, for what the outputs do not show.
        """
        weights, u = self.weights.copy(), self.u - self.weights @ self.u
        u /= np.sqrt(weights @ u**2) + 1e-9
        effects = np.hstack([self.effects.reshape(len(u), -1), u, (u**2 - 1) / 2])
        sizes, error = np.abs(effects).max(axis=1), np.zeros(effects.shape[1])
        while (extra := len(left := np.flatnonzero(weights)) - COMPONENTS) > 0:
            least = left[np.argsort((weights * sizes)[left])[: 2 * min(extra, len(left) // 4)]]
            for a, b in least.reshape(-1, 2):
                step = effects[a] - effects[b]
                choices = (error + weights[b] * step, a, b), (error - weights[a] * step, b, a)
                error, a, b = min(choices, key=lambda choice: choice[0] @ choice[0])
                weights[a], weights[b] = weights[a] + weights[b], 0
        return weights


def sampled(
    objective: Objective, mode: Mode, slices: Profile | None, sampler: Metropolis
) -> Posterior:
    """From a chain in each slice, or from one if there are none.

    A chain would pass between modes too seldom to weigh them, so the slices keep their masses.
    """
    centers, masses, rng = [mode.point], np.ones(1), sampler.rng
    if slices:
        kept = np.argsort(-slices.probabilities)[: np.sum(slices.probabilities >= _NEGLIGIBLE)]
        centers, masses = [slices.points[k] for k in kept], slices.probabilities[kept]
        blocks = [block for block in sampler.blocks if slices.axis not in block]
        sampler, masses = replace(sampler, blocks=blocks), masses / masses.sum()
    passes, counts = [], np.ceil(masses * _DRAWS).astype(int)
    for _ in range(_PASSES):
        passes.append(list(map(sampler.around, centers, counts)))
        pooled = _Pooled.of(list(map(Chain.joined, zip(*passes, strict=True))), masses)
        errors, cheap = pooled.standard_errors(), len(pooled.u) * len(sampler.blocks) < _CHEAP
        if np.all(errors.max(axis=1, initial=0) < (_SMALL if cheap else _BEARABLE)):
            break
    draws = within_slices(rng.choice(pooled.u, LAPLACE_DRAWS, p=pooled.weights), slices, rng)
    shares = pooled.thinned()
    lost = np.tensordot(shares, pooled.effects, 1)
    errors = np.hypot(errors, lost).max(axis=1, initial=0)
    points = [mode.point, *(objective(u, gradient=False) for u in pooled.u[shares > 0])]
    shares = np.r_[pooled.weights.min(), shares[shares > 0]]
    mixed = mixture_of(objective, mode, points, shares / shares.sum(), draws, sampler.coordinates)
    return _with_errors(mixed, errors)


def with_sampling_error(posterior: Posterior, outputs: np.ndarray) -> Posterior:
    """For components that are independent draws, from their `outputs`, laid out as a chain's."""
    chain = Chain(np.zeros((len(outputs), 0)), posterior.probabilities, outputs)
    pooled = _Pooled.of([chain], np.ones(1))
    errors = np.linalg.norm(pooled.weights[:, None, None] * pooled.effects, axis=0)
    return _with_errors(posterior, errors.max(axis=1, initial=0))


def _with_errors(posterior: Posterior, errors: np.ndarray) -> Posterior:
    return replace(posterior, sampling_error=errors).with_warnings(
        f"The hyperparameters were sampled poorly, so a term's mean may be off by "
        f'{errors[0]:.2f} sd, and its sd by {errors[1]:.0%}. Use method="nuts".'
        if np.any(errors > _BEARABLE)
        else None
    )
