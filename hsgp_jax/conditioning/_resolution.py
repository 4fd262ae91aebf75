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

from .._arrays import dot, frozen, to_float
from ..bases._discrete import Discrete
from ..bases._waves import Harmonic, Sine
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..gp._nested import embed, octaves, with_m, with_sizes
from ..gp._points import Tables
from ._data import Places, count_groups

# The share of the posterior variance that may be left out, which takes 7% from an sd.
VARIANCE_SHARE = 0.15
# How far the mean may be off, in its sds.
_MEAN_ERROR = 0.25
# An octave holds a signal if its power is this many times that of noise, and if a variance of its
# own would gain this many nats. Noise alone gains half a nat on average.
_POWER = 1.5
_NATS = 12.0
# The posterior is read at this many rows, evenly spaced among them all, and the rows' density at
# this many.
_SAMPLED_ROWS = 256
_DENSITY_ROWS = 4096
# A signal is sought among this many functions for each row, up to this many for a term, by a
# transform of this accuracy. With more, evenly spaced rows would show aliases of slow signals.
_FUNCTIONS_A_ROW = 2
_MOST_SOUGHT = 2**12
_ROUGH_TRANSFORM = 1e-3
# It is sought in at most this many rows, which show one with a thousandth of the noise's variance.
_SEARCHED_ROWS = 2**21


class Shortfall(NamedTuple):
    """What a basis lacks."""

    ratio: Array  # the worst of the three errors over its limit
    signal: Array  # whether an octave holds one that the fitted spectrum does not hint at
    factor: Array  # by which m should grow
    least_std: Array  # of the posterior at the rows

    def advice(self, gp: HSGP, basis: str = "this basis") -> str:
        """For the caller's layer, if it is concrete and not resolved."""
        wanted = np.asarray(gp.m) * int(frozen(self.factor))
        m = tuple(wanted.tolist()) if wanted.ndim else wanted
        return (
            f"The rows show more detail than {basis} (m={gp.m}) holds, so the means or the sds are "
            f"not the Gaussian process's. Use m={m}, or give the HSGP neither m nor c."
        )

    @classmethod
    def of_exact(cls, ratio: Array, least_std: Array) -> "Shortfall":
        return cls(ratio, jnp.array(False), jnp.ones_like(ratio), least_std)


def _finer(gp: HSGP, sought: float = 0) -> HSGP:
    """A layer with all that matters of the prior's tail, and about `sought` functions a term."""

    def finer(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        # Along a lone axis a rough spectrum falls slowly, and functions are cheap.
        least = wave.m * (4 if axes == 1 and wave.m < _MOST_SOUGHT else 2 if axes < 3 else 1.5)
        wanted = 0 if isinstance(wave, Harmonic) else (sought / levels) ** (1 / axes)
        return with_m(wave, math.ceil(max(least, wanted)))

    return on_basis(gp, with_sizes(expansion_of(gp), finer))


def _mean_square(basis: Any) -> float:
    """Of one of its functions, at a typical input."""
    if isinstance(basis, Discrete):
        return 1 / basis.size
    return basis.gain**2 / 2


class _Term(NamedTuple):
    """One term of a finer basis."""

    number: int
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
    """Those that have a continuous axis."""
    expansion = expansion_of(fine)
    scales = fine.scales().reshape(expansion.size, -1).T
    terms = []
    for term, part in enumerate(expansion.slices):
        along = octaves(expansion_of(gp), expansion, term)
        top = max((int(axis.max()) for axis in along), default=0)
        if not top:
            continue
        octave = reduce(jnp.maximum, jnp.meshgrid(*along, indexing="ij", sparse=True)).ravel()
        within = [math.prod(int(np.sum(axis <= k)) for axis in along) for k in range(top + 1)]
        counts = np.diff(within, prepend=0)
        mean_square = math.prod(map(_mean_square, expansion.axes(term)))
        variances = mean_square * scales[:, part] ** 2
        gain = expansion.settle(gp.kernel, rows, term).gain
        gain = to_float(jnp.ones(len(jax.tree.leaves(rows)[0]))) if gain is None else gain**2
        terms.append(_Term(term, part, octave, counts, variances, mean_square, gain))
    return terms


def sampled(tree: Any, most: int = _SAMPLED_ROWS) -> Any:
    """At `most` so many of its rows."""
    return jax.tree.map(lambda a: jax.lax.slice_in_dim(a, 0, len(a), -(-len(a) // most)), tree)


def _left_out(terms: Sequence[_Term], group: Array | None) -> Array:
    """(sampled rows, octaves): the prior variance in each octave beyond the basis, and above it."""
    top = max(len(term.counts) for term in terms)
    total = jnp.zeros((1, 1), terms[0].gain.dtype)
    for term in terms:
        sums = jnp.pad(term.by_octave(term.variances), ((0, 0), (0, top - len(term.counts))))
        above = jax.lax.cumsum(sums[:, 1:], axis=1, reverse=True)
        at_rows = above if len(above) == 1 else above[sampled(group)]
        total = total + at_rows * sampled(term.gain)[:, None]
    return total


def _over(errors: Array, limits: Array, seen: Array) -> Array:
    """The largest ratio among the rows that are `seen`, along the first axis."""
    return jnp.max(jnp.where(seen & (errors > 0), errors / limits, 0), axis=0)


def variance_ratio(gp: HSGP, at: Places, seen: Array, variances: Array) -> Array:
    """The first of the three errors over its limit, which takes no pass over the rows.

    `variances` are the posterior's at the `sampled` places.
    """
    at, seen = sampled((at, seen))
    terms = _terms(gp, _finer(gp), at.rows)
    if not terms:
        return to_float(jnp.zeros(()))
    return _over(_left_out(terms, at.group)[:, 0], VARIANCE_SHARE * variances, seen)


def _transform(gp: HSGP, at: Places) -> Callable[[Array], Array]:
    """Roughly Φ times weights in the shape of `beta`."""
    expansion = expansion_of(gp)
    tables = Tables.build(None, expansion, at.rows, "auto", tolerance=_ROUGH_TRANSFORM)
    return lambda weights: tables.total(gp.kernel, expansion, weights, at.group)


def _transposed(gp: HSGP, at: Places, values: Array) -> Array:
    """Roughly Φᵀ values, as (groups, functions)."""
    sums = jax.vjp(_transform(gp, at), jnp.zeros_like(gp.beta))[1](values)[0]
    return sums.reshape(len(sums), -1).T


def _group_sums(gp: HSGP, values: Array, group: Array | None) -> Array:
    if group is None:
        return values.sum()[None]
    return jax.ops.segment_sum(values, group, count_groups(gp))


def _crowding(near: HSGP, terms: Sequence[_Term], at: Places, squares: Array) -> list[Array]:
    """For each term, how many of its functions speak of the same rows.

    That is the domain's size times ∫ p², where p is the density of the rows, weighted by their
    `squares`. By Parseval's identity it is a sum over the functions.
    """
    at, squares = sampled((at, squares), _DENSITY_ROWS)
    densities = _transposed(near, at, squares)
    found = []
    for term in terms:
        masses = _group_sums(near, squares * sampled(term.gain, _DENSITY_ROWS), at.group)
        even = term.mean_square * jnp.sum(masses**2)
        total = jnp.sum(densities[:, term.part] ** 2)
        found.append(jnp.maximum(total / jnp.where(even > 0, even, 1), 1))
    return found


def _signal_octave(term: _Term, pulls: Array, masses: Array, crowding: Array, rows: Array) -> Array:
    """The highest octave beyond the basis in which the residuals hold a signal; or else 0.

    `pulls` is Φᵀ times the slopes, `masses` holds each group's total precision, and `rows` is their
    effective number.
    """
    counts = to_float(term.counts)
    of_noise = counts * term.mean_square * masses.sum()
    power = term.by_octave(jnp.sum(pulls[:, term.part] ** 2, axis=0)) / of_noise
    groups = masses.sum() ** 2 / jnp.sum(masses**2)
    independent = 1 / (crowding / (groups * counts) + 1 / rows)
    gain = independent * (power - 1 - jnp.log(power)) / 2
    numbers = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.max(jnp.where((power > _POWER) & (gain > _NATS), numbers, 0))


def assess(
    gp: HSGP,
    places: Places,
    seen: Array,
    slope: Array,
    precision: Array,
    variances: Array | None,
    fitted: Sequence[int] = (),
) -> Shortfall:
    """For a posterior on the basis of `gp`, given the rows at these `places` that are `seen`.

    Args:
        slope: of each row's log likelihood, at the posterior mode; and likewise its `precision`.
        variances: the posterior's at the `sampled` places. Without them, the rows are taken to be
            evenly spread over their part of the domain.
        fitted: the terms whose ρ was fitted.
    """
    near = _finer(gp)
    sought = min(_FUNCTIONS_A_ROW * places.size, _MOST_SOUGHT) / count_groups(gp)
    far = _finer(gp, sought) if fitted else near
    searched, searched_slope = sampled((places, slope), _SEARCHED_ROWS)
    far_pulls = _transposed(far, searched, searched_slope)
    if searched.size == places.size:
        pulls = embed(far_pulls.T, expansion_of(far), expansion_of(near)).T
    else:
        pulls = _transposed(near, places, slope)
    terms = _terms(gp, near, places.rows)
    masses = [_group_sums(gp, precision * term.gain, places.group) for term in terms]
    crowding = _crowding(near, terms, places, slope**2)

    seen = sampled(seen)
    if variances is None:
        (term,) = terms
        shrunk = term.variances / (1 + term.variances * masses[0][:, None] * crowding[0])
        variance = jnp.broadcast_to(term.by_octave(shrunk)[0, 0], seen.shape)
    else:
        variance = variances
    least_std = jnp.sqrt(jnp.min(jnp.where(seen, variance, jnp.inf)))
    if not terms:
        return Shortfall.of_exact(jnp.zeros_like(least_std), least_std)

    left_out = _left_out(terms, places.group)
    ratios = _over(left_out, VARIANCE_SHARE * variance[:, None], seen[:, None])

    # One Newton step of each function that is left out, as if it were alone.
    steps = jnp.zeros_like(pulls)
    for term, mass in zip(terms, masses, strict=True):
        shrunk = term.variances / (1 + term.variances * mass[:, None]) / term.mean_square
        steps = steps.at[:, term.part].set(
            jnp.where(term.octave[None] > 0, shrunk * pulls[:, term.part], 0)
        )
    moves = _transform(near, sampled(places))(steps.T.reshape(near.beta.shape))
    mean_ratio = _over(jnp.abs(moves), _MEAN_ERROR * jnp.sqrt(variance), seen)

    shares = searched_slope**2 / jnp.sum(searched_slope**2)
    rows = 1 / jnp.sum(shares**2)
    highest_signal = jnp.zeros((), jnp.int32)
    for term, mass, crowded in zip(_terms(gp, far, places.rows), masses, crowding, strict=True):
        if term.number in fitted:
            octave = _signal_octave(
                term, far_pulls, mass * searched.size / places.size, crowded, rows
            )
            highest_signal = jnp.maximum(highest_signal, octave)
    signal = highest_signal > 0

    ratio = jnp.maximum(jnp.maximum(ratios[0], mean_ratio), jnp.where(signal, 2, 0))
    # With room to spare, since ρ moves in the new basis, and a signal brings a tail of its own.
    doublings = jnp.sum(ratios > 0.25, dtype=jnp.int32)
    doublings = jnp.maximum(doublings, jnp.where(signal, highest_signal + 2, 1))
    # Where the spectrum is cut short too, a signal next to the basis is only its tail.
    is_tail = (ratios[0] > 1) & (highest_signal == 1)
    return Shortfall(ratio, signal & ~is_tail, 2 ** to_float(doublings), least_std)
