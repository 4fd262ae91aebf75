"""Whether a basis holds all that the rows can show.

The functions that it leaves out are those of a finer basis. They matter in any of three ways:

- their prior variance is a notable share of the posterior's at some row;
- with them, the residuals would move the mean at some row by a notable share of its sd;
- the residuals have far more power in some octave of them than noise has, so that a fit of ρ would
  have made use of them. No spectrum at the fitted ρ can tell that.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot, to_float
from ..bases._discrete import Discrete
from ..bases._waves import Harmonic, Sine
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..gp._nested import embed, octaves, with_m, with_sizes
from ..gp._points import Tables
from ..likelihoods._base import Likelihood
from ._data import Data, count_groups
from ._responses import Responses
from ._sites import Places

# The share of the posterior variance that may be left out, which takes 7% from an sd.
_VARIANCE_SHARE = 0.15
# How far the mean may be off, in its sds.
_MEAN_ERROR = 0.25
# An octave holds a signal if its power is this many times that of noise, and if a variance of its
# own would gain this many nats. Noise alone gains half a nat on average.
_POWER = 1.5
_NATS = 12.0
# The posterior is read at this many rows, evenly spaced among them all.
_SAMPLED_ROWS = 256
# A signal is sought among this many functions for each row, up to this many for a term.
_FUNCTIONS_A_ROW = 4
_MOST_SOUGHT = 2**13


class Shortfall(NamedTuple):
    """What a basis lacks."""

    ratio: Array  # the worst of the three errors over its limit
    signal: Array  # whether an octave holds one
    factor: Array  # by which m should grow
    least_std: Array  # of the posterior at the rows

    @property
    def resolved(self) -> Array:
        return self.ratio <= 1

    @classmethod
    def of_exact(cls, ratio: Array, least_std: Array) -> "Shortfall":
        return cls(ratio, jnp.array(False), jnp.ones_like(ratio), least_std)


def _finer(expansion: Expansion, rows: int, groups: int) -> Expansion:
    """At least an octave finer, and as fine as that many `rows` could show."""
    sought = min(_FUNCTIONS_A_ROW * rows, _MOST_SOUGHT) / groups

    def finer(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        # Along a lone axis a rough spectrum falls slowly, and functions are cheap.
        least = wave.m * (4 if axes == 1 and wave.m < _MOST_SOUGHT else 2 if axes < 3 else 1.5)
        wanted = 0 if isinstance(wave, Harmonic) else (sought / levels) ** (1 / axes)
        return with_m(wave, math.ceil(max(least, wanted)))

    return with_sizes(expansion, finer)


def _mean_square(basis: Any) -> float:
    """Of one of its functions, at a typical input."""
    if isinstance(basis, Discrete):
        return 1 / basis.size
    return basis.gain**2 / 2


class _Term(NamedTuple):
    """One term of the finer basis."""

    part: slice
    octave: Array  # of each function beyond the basis; 0 for those that it has
    counts: np.ndarray  # of the functions in each octave
    variances: Array  # (groups or 1, functions): what each adds to the prior at a typical input
    mean_square: float
    gain: Array  # squared, at each row

    def by_octave(self, values: Array) -> Array:
        """The sums along the last axis."""
        members = self.octave[:, None] == jnp.arange(len(self.counts), dtype=jnp.int32)[None]
        return dot(values, to_float(members))


def _terms(gp: HSGP, fine: HSGP, rows: Any) -> list[_Term]:
    expansion = expansion_of(fine)
    scales = fine.scales().reshape(expansion.size, -1).T
    terms = []
    for term, part in enumerate(expansion.slices):
        along = octaves(expansion_of(gp), expansion, term)
        top = max(int(axis.max()) for axis in along)
        if not top:
            continue
        octave = reduce(jnp.maximum, jnp.meshgrid(*along, indexing="ij", sparse=True)).ravel()
        within = [math.prod(int(np.sum(axis <= k)) for axis in along) for k in range(top + 1)]
        mean_square = math.prod(map(_mean_square, expansion.axes(term)))
        variances = mean_square * scales[:, part] ** 2
        gain = expansion.settle(gp.kernel, rows, term).gain
        gain = to_float(jnp.ones(Places(rows, None).count)) if gain is None else gain**2
        terms.append(_Term(part, octave, np.diff(within, prepend=0), variances, mean_square, gain))
    return terms


def _sampled(tree: Any, n: int) -> Any:
    step = -(-n // _SAMPLED_ROWS)
    return jax.tree.map(lambda a: jax.lax.slice_in_dim(a, 0, n, step), tree)


def _left_out(terms: Sequence[_Term], group: Array | None, n: int) -> Array:
    """(sampled rows, octaves): the prior variance in each octave beyond the basis, and above it."""
    top = max(len(term.counts) for term in terms)
    total = jnp.zeros((), terms[0].gain.dtype)
    for term in terms:
        sums = jnp.pad(term.by_octave(term.variances), ((0, 0), (0, top - len(term.counts))))
        above = jax.lax.cumsum(sums[:, 1:], axis=1, reverse=True)
        at_rows = above if len(above) == 1 else above[_sampled(group, n)]
        total = total + at_rows * _sampled(term.gain, n)[:, None]
    return total


def _over(errors: Array, limits: Array, seen: Array) -> Array:
    """The largest ratio among the rows that are `seen`, along the first axis."""
    return jnp.max(jnp.where(seen & (errors > 0), errors / limits, 0), axis=0)


def variance_ratio(
    gp: HSGP, at: Places, seen: Array, variances: Callable[[Places], Array]
) -> Array:
    """The first of the three errors over its limit, which takes no pass over the rows."""
    fine = on_basis(gp, _finer(expansion_of(gp), 0, 1))
    at, seen = _sampled((at, seen), at.count)
    terms = _terms(gp, fine, at.rows)
    if not terms:
        return to_float(jnp.zeros(()))
    left_out = _left_out(terms, at.group, at.count)[:, 0]
    return _over(left_out, _VARIANCE_SHARE * variances(at), seen)


def assess(
    gp: HSGP,
    level: Array,
    likelihood: Likelihood,
    data: Data,
    variances: Callable[[Places], Array] | None,
    fitted: Sequence[int] = (),
) -> Shortfall:
    """For a posterior whose mean is `level` + `gp`, on cleaned rows.

    Args:
        variances: the posterior's at some places. Without it, the rows are taken to be evenly
            spread.
        fitted: the terms whose ρ was fitted.
    """
    n = len(data.y)
    coarse = expansion_of(gp)
    expansion = _finer(coarse, n if fitted else 0, count_groups(gp))
    fine = on_basis(gp, expansion)
    tables = Tables.build(None, expansion, data.rows, "auto")

    def apply(weights: Array) -> Array:
        return tables.total(gp.kernel, expansion, weights, data.group)

    values, transpose = jax.vjp(apply, fine.scales() * embed(gp.beta, coarse, expansion))
    eta = data.offset + level + values
    responses = Responses(
        likelihood, data.y, data.offset, data.weights, data.known, eta, data.others
    )
    slope, _, precision = responses.slopes(eta)
    # Each is (groups, functions).
    pulls, densities = (transpose(a)[0].reshape(expansion.size, -1).T for a in (slope, precision))

    terms = _terms(gp, fine, data.rows)
    seen = _sampled(data.weights > 0, n)
    steps = jnp.zeros_like(pulls)
    highest_signal = jnp.zeros((), jnp.int32)
    even_variance = jnp.zeros((), eta.dtype)
    for term in terms:
        masses = _group_sums(precision * term.gain, data.group, count_groups(gp))
        crowding = _crowding(term, densities[:, term.part], masses)
        visibility = term.variances * masses[:, None] * crowding[0]
        posterior = term.variances / (1 + visibility)
        step = pulls[:, term.part] * posterior / term.mean_square
        steps = steps.at[:, term.part].set(jnp.where(term.octave[None] > 0, step, 0))
        even_variance += term.by_octave(posterior)[0, 0]
        if expansion.slices.index(term.part) in fitted:
            octave = _signal_octave(term, pulls[:, term.part], masses, crowding)
            highest_signal = jnp.maximum(highest_signal, octave)

    if variances is None:
        variance = jnp.broadcast_to(even_variance, seen.shape)
    else:
        variance = variances(_sampled(Places(data.rows, data.group), n))
    least_std = jnp.sqrt(jnp.min(jnp.where(seen, variance, jnp.inf)))
    if not terms:
        return Shortfall.of_exact(jnp.zeros_like(least_std), least_std)
    left_out = _left_out(terms, data.group, n)
    ratios = _over(left_out, _VARIANCE_SHARE * variance[:, None], seen[:, None])
    moves = _sampled(apply(steps.T.reshape(fine.beta.shape)), n)
    mean_ratio = _over(jnp.abs(moves), _MEAN_ERROR * jnp.sqrt(variance), seen)
    signal = highest_signal > 0
    ratio = jnp.maximum(jnp.maximum(ratios[0], mean_ratio), jnp.where(signal, 2, 0))
    # With room to spare, since ρ moves in the new basis.
    doublings = jnp.maximum(jnp.sum(ratios > 0.25, dtype=jnp.int32), highest_signal + 1)
    return Shortfall(ratio, signal, 2 ** to_float(doublings), least_std)


def _group_sums(values: Array, group: Array | None, groups: int) -> Array:
    return values.sum()[None] if group is None else jax.ops.segment_sum(values, group, groups)


def _crowding(term: _Term, densities: Array, masses: Array) -> Array:
    """How many functions speak of the same rows, up to each octave.

    By Parseval's identity it is the domain's size times ∫ p², for the density p of the rows.
    """
    squares = jnp.cumsum(term.by_octave(jnp.sum(densities**2, axis=0)))
    even = term.mean_square * jnp.sum(masses**2)
    return jnp.maximum(squares / jnp.where(even > 0, even, 1), 1)


def _signal_octave(term: _Term, pulls: Array, masses: Array, crowding: Array) -> Array:
    """The highest octave beyond the basis in which the residuals hold a signal; or else 0."""
    counts = to_float(term.counts)
    power = term.by_octave(jnp.sum(pulls**2, axis=0)) / (counts * term.mean_square * masses.sum())
    groups = masses.sum() ** 2 / jnp.sum(masses**2)
    gain = groups * counts / crowding * (power - 1 - jnp.log(power)) / 2
    numbers = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.max(jnp.where((power > _POWER) & (gain > _NATS), numbers, 0))
