"""Check whether a basis holds all that the rows can show.

The functions that it leaves out are those of a finer basis. They are sorted into octaves: the first
reaches up to twice the highest frequency of the basis, the second to four times, and so on. They
matter in any of three ways:

1. Their prior variance is a notable share of the posterior's at some row, so the sds are too small.
2. Given the residuals, they would move the mean at some row by a notable share of its sd.
3. The residuals have far more power in some octave than noise has, so that a fit of ρ would have
   made use of it. The spectrum at the fitted ρ cannot tell that, since ρ was fitted without it.

Each error is divided by its limit, and the basis is enough if the largest ratio is at most 1. The
check takes a few rough transforms, and no factorization.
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
from ._data import Places, count_groups, is_large

# The share of the posterior variance that may be left out, which takes 7% from an sd.
VARIANCE_SHARE = 0.15
# How far the mean may be off, in its sds.
_MEAN_ERROR_SDS = 0.25
# An octave holds a signal only if its power is this many times that of noise.
_SIGNAL_POWER_RATIO = 1.5
# A variance of its own must also gain this much. Noise alone gains half a nat on average.
_SIGNAL_NATS = 12.0
# A signal is reported as this many times its limit, so that the basis fails.
_SIGNAL_RATIO = 2
# An advised basis aims at this share of the limits, since ρ moves once the basis has grown.
AIMED_RATIO = 0.25

# The posterior variance costs O(m²) a row, so it is read at only this many, evenly spaced.
_SAMPLED_ROWS = 256
# The density of the rows takes a transform, and is read at this many.
_DENSITY_ROWS = 4096
# A signal is sought in at most this many rows, which show one with a thousandth of the noise's
# variance.
_SEARCHED_ROWS = 2**21
# It is sought among this many functions for each row. With more, evenly spaced rows would show
# aliases of slow signals.
_FUNCTIONS_A_ROW = 2
# That number is capped for each term, to bound the cost of the transform.
_MOST_SOUGHT_FUNCTIONS = 2**12
# The relative error of the transforms, whose results are only compared with rough limits.
_TRANSFORM_TOLERANCE = 1e-3


class BasisShortfall(NamedTuple):
    """What a basis lacks."""

    ratio: Array  # the worst of the three errors, over its limit
    signal: Array  # whether an octave holds a signal that the fitted spectrum does not hint at
    factor: Array  # by which m should grow
    least_std: Array  # the smallest posterior sd at the rows

    @classmethod
    def of_exact(cls, ratio: Array, least_std: Array) -> "BasisShortfall":
        """For a posterior that leaves out no function."""
        return cls(ratio, jnp.array(False), jnp.ones_like(ratio), least_std)

    def advice(self, gp: HSGP, basis: str = "this basis") -> str:
        """The text of a warning about the caller's layer. The shortfall must be concrete."""
        wanted = np.asarray(gp.m) * int(frozen(self.factor))
        m = tuple(wanted.tolist()) if wanted.ndim else wanted
        otherwise = "let hs.fit size the basis" if is_large(gp) else "give the HSGP neither m nor c"
        return (
            f"The rows show more detail than {basis} (m={gp.m}) holds, so the means or the sds are "
            f"not the Gaussian process's. Use m={m}, or {otherwise}."
        )


class _FinerTerm(NamedTuple):
    """One term of the kernel's sum, in a finer basis."""

    number: int  # among the terms
    columns: slice  # of its functions, among all those of the finer basis
    octave: Array  # of each function; 0 for those that the fitted basis has
    counts: np.ndarray  # of the functions in each octave
    variances: Array  # (groups or 1, functions): what each adds to the prior at a typical input
    mean_square: float  # of one function, at a typical input
    squared_gain: Array  # (n,): the square of any factor by which each row multiplies the term

    def by_octave(self, values: Array) -> Array:
        """Sums along the last axis, from (..., functions) to (..., octaves)."""
        numbers = jnp.arange(len(self.counts), dtype=jnp.int32)
        is_member = self.octave[:, None] == numbers[None]
        return dot(values, to_float(is_member))


def sampled(tree: Any, most: int = _SAMPLED_ROWS) -> Any:
    """Every array of the tree at evenly spaced rows, of which there are at most `most`."""

    def thin(values: Array) -> Array:
        stride = math.ceil(len(values) / most)
        return jax.lax.slice_in_dim(values, 0, len(values), stride)

    return jax.tree.map(thin, tree)


def _finer_layer(gp: HSGP, sought: float = 0) -> HSGP:
    """A layer with all that matters of the prior's tail, and about `sought` functions a term."""

    def refine(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        if axes == 1 and wave.m < _MOST_SOUGHT_FUNCTIONS:
            # Along a lone axis a rough spectrum falls slowly, and functions are cheap.
            growth = 4.0
        elif axes < 3:
            growth = 2.0
        else:
            growth = 1.5

        wanted = 0 if isinstance(wave, Harmonic) else (sought / levels) ** (1 / axes)
        return with_m(wave, math.ceil(max(growth * wave.m, wanted)))

    return on_basis(gp, with_sizes(expansion_of(gp), refine))


def _mean_square(basis: Any) -> float:
    """The square of one of its functions, at a typical input."""
    if isinstance(basis, Discrete):
        return 1 / basis.size
    return basis.gain**2 / 2


def _finer_terms(gp: HSGP, finer: HSGP, rows: Any) -> list[_FinerTerm]:
    """The terms in which `finer` has more functions than `gp`: those with a continuous axis."""
    expansion = expansion_of(finer)
    scales = finer.scales().reshape(expansion.size, -1).T
    n = len(jax.tree.leaves(rows)[0])

    terms = []
    for number, columns in enumerate(expansion.slices):
        by_axis = octaves(expansion_of(gp), expansion, number)
        highest = max((int(axis.max()) for axis in by_axis), default=0)
        if highest == 0:
            continue

        # A product of functions lies in the highest octave of its factors.
        octave = reduce(jnp.maximum, jnp.meshgrid(*by_axis, indexing="ij", sparse=True)).ravel()
        counts_up_to = []
        for limit in range(highest + 1):
            counts_up_to.append(math.prod(int(np.sum(axis <= limit)) for axis in by_axis))

        mean_square = math.prod(map(_mean_square, expansion.axes(number)))
        gain = expansion.settle(gp.kernel, rows, number).gain
        term = _FinerTerm(
            number=number,
            columns=columns,
            octave=octave,
            counts=np.diff(counts_up_to, prepend=0),
            variances=mean_square * scales[:, columns] ** 2,
            mean_square=mean_square,
            squared_gain=to_float(jnp.ones(n)) if gain is None else gain**2,
        )
        terms.append(term)
    return terms


def _left_out_variances(terms: Sequence[_FinerTerm], group: Array | None) -> Array:
    """(sampled rows, octaves): the prior variance left out after 0, 1, … doublings of m."""
    width = max(len(term.counts) for term in terms)
    total = jnp.zeros((1, 1), terms[0].squared_gain.dtype)
    for term in terms:
        in_octave = term.by_octave(term.variances)
        in_octave = jnp.pad(in_octave, ((0, 0), (0, width - len(term.counts))))
        from_octave_on = jax.lax.cumsum(in_octave[:, 1:], axis=1, reverse=True)
        if len(from_octave_on) > 1:
            # Each group has a kernel of its own.
            from_octave_on = from_octave_on[sampled(group)]
        total += from_octave_on * sampled(term.squared_gain)[:, None]
    return total


def _worst_ratio(errors: Array, limits: Array, seen: Array) -> Array:
    """The largest of errors / limits along the first axis, among the rows that are `seen`."""
    return jnp.max(jnp.where(seen & (errors > 0), errors / limits, 0), axis=0)


def variance_ratio(gp: HSGP, at: Places, seen: Array, variances: Array) -> Array:
    """The first of the three errors over its limit, which takes no pass over the rows.

    `variances` are the posterior's at the `sampled` places.
    """
    at, seen = sampled((at, seen))
    terms = _finer_terms(gp, _finer_layer(gp), at.rows)
    if not terms:
        return to_float(jnp.zeros(()))

    left_out = _left_out_variances(terms, at.group)[:, 0]
    return _worst_ratio(left_out, VARIANCE_SHARE * variances, seen)


def _rough_transform(gp: HSGP, at: Places) -> Callable[[Array], Array]:
    """The function that gives roughly Φ times weights in the shape of the layer's `beta`."""
    expansion = expansion_of(gp)
    tables = Tables.build(None, expansion, at.rows, "auto", tolerance=_TRANSFORM_TOLERANCE)
    return lambda weights: tables.total(gp.kernel, expansion, weights, at.group)


def _rough_adjoint(gp: HSGP, at: Places, values: Array) -> Array:
    """Roughly Φᵀ values, as (groups, functions)."""
    _, pullback = jax.vjp(_rough_transform(gp, at), jnp.zeros_like(gp.beta))
    (sums,) = pullback(values)
    return sums.reshape(len(sums), -1).T


def _group_sums(gp: HSGP, values: Array, group: Array | None) -> Array:
    """From (n,) to (groups,)."""
    if group is None:
        return values.sum()[None]
    return jax.ops.segment_sum(values, group, count_groups(gp))


def _crowding(finer: HSGP, terms: Sequence[_FinerTerm], at: Places, squares: Array) -> list[Array]:
    """For each term, how many of its functions speak of the same rows: 1 if those are even.

    That is the domain's size times ∫ p², where p is the density of the rows, weighted by their
    `squares`. By Parseval's identity it is a sum over the functions.
    """
    at, squares = sampled((at, squares), _DENSITY_ROWS)
    density_coefficients = _rough_adjoint(finer, at, squares)

    crowding = []
    for term in terms:
        gained_squares = squares * sampled(term.squared_gain, _DENSITY_ROWS)
        masses = _group_sums(finer, gained_squares, at.group)
        if_even = term.mean_square * jnp.sum(masses**2)
        actual = jnp.sum(density_coefficients[:, term.columns] ** 2)
        crowding.append(jnp.maximum(actual / jnp.where(if_even > 0, if_even, 1), 1))
    return crowding


def _moves_of_mean(
    finer: HSGP, terms: Sequence[_FinerTerm], masses: Sequence[Array], gradient: Array, at: Places
) -> Array:
    """How far the functions that are left out would move the mean at the `sampled` places.

    Each takes one Newton step, as if it were alone.
    """
    steps = jnp.zeros_like(gradient)
    for term, mass in zip(terms, masses, strict=True):
        weight_variances = term.variances / (1 + term.variances * mass[:, None]) / term.mean_square
        is_left_out = term.octave[None] > 0
        step = jnp.where(is_left_out, weight_variances * gradient[:, term.columns], 0)
        steps = steps.at[:, term.columns].set(step)

    return _rough_transform(finer, sampled(at))(steps.T.reshape(finer.beta.shape))


def _signal_octave(
    term: _FinerTerm, gradient: Array, masses: Array, crowding: Array, effective_rows: Array
) -> Array:
    """The highest octave beyond the basis in which the residuals hold a signal; or else 0.

    If N independent normal numbers have a mean square of r, a variance of their own raises their
    log likelihood by N (r - 1 - log r) / 2.
    """
    counts = to_float(term.counts)
    noise_power = counts * term.mean_square * masses.sum()
    power_ratio = term.by_octave(jnp.sum(gradient[:, term.columns] ** 2, axis=0)) / noise_power

    effective_groups = masses.sum() ** 2 / jnp.sum(masses**2)
    independent = 1 / (crowding / (effective_groups * counts) + 1 / effective_rows)
    nats = independent * (power_ratio - 1 - jnp.log(power_ratio)) / 2

    has_signal = (power_ratio > _SIGNAL_POWER_RATIO) & (nats > _SIGNAL_NATS)
    numbers = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.max(jnp.where(has_signal, numbers, 0))


def _verdict(
    variance_ratios: Array, mean_ratio: Array, signal_octave: Array, least_std: Array
) -> BasisShortfall:
    """From the three errors. `variance_ratios` has the first for each doubling of m."""
    has_signal = signal_octave > 0
    signal_ratio = jnp.where(has_signal, _SIGNAL_RATIO, 0)
    ratio = jnp.maximum(jnp.maximum(variance_ratios[0], mean_ratio), signal_ratio)

    # A signal brings a tail of its own, which takes two more octaves.
    for_variance = jnp.sum(variance_ratios > AIMED_RATIO, dtype=jnp.int32)
    for_signal = jnp.where(has_signal, signal_octave + 2, 1)
    doublings = jnp.maximum(for_variance, for_signal)

    # Where the spectrum is cut short too, a signal next to the basis is only its tail.
    is_tail = (variance_ratios[0] > 1) & (signal_octave == 1)
    return BasisShortfall(ratio, has_signal & ~is_tail, 2 ** to_float(doublings), least_std)


def assess_basis(
    gp: HSGP,
    places: Places,
    seen: Array,
    slope: Array,
    precision: Array,
    variances: Array,
    fitted: Sequence[int] = (),
) -> BasisShortfall:
    """Measure the three errors of a posterior on the basis of `gp`.

    Args:
        places: the rows of the fit.
        seen: which of them have weight, (n,).
        slope: that of each row's log likelihood at the posterior mode, (n,). For Gaussian noise it
            is the residual over σ².
        precision: each row's precision there, (n,).
        variances: the posterior's at the `sampled` places, or one for them all.
        fitted: the terms whose ρ was fitted. Only there is a signal sought.
    """
    finer = _finer_layer(gp)
    sought = min(_FUNCTIONS_A_ROW * places.size, _MOST_SOUGHT_FUNCTIONS) / count_groups(gp)
    finest = _finer_layer(gp, sought) if fitted else finer

    # Φᵀ slope is the gradient of the log likelihood in the weights of those layers.
    searched, searched_slope = sampled((places, slope), _SEARCHED_ROWS)
    finest_gradient = _rough_adjoint(finest, searched, searched_slope)
    if searched.size == places.size:
        gradient = embed(finest_gradient.T, expansion_of(finest), expansion_of(finer)).T
    else:
        gradient = _rough_adjoint(finer, places, slope)

    # A term's mass is the sum of the precisions with which each group's rows measure it.
    terms = _finer_terms(gp, finer, places.rows)
    masses = [_group_sums(gp, precision * term.squared_gain, places.group) for term in terms]
    crowding = _crowding(finer, terms, places, slope**2)

    seen = sampled(seen)
    variances = jnp.broadcast_to(variances, seen.shape)
    least_std = jnp.sqrt(jnp.min(jnp.where(seen, variances, jnp.inf)))
    if not terms:
        return BasisShortfall.of_exact(jnp.zeros_like(least_std), least_std)

    left_out = _left_out_variances(terms, places.group)
    variance_ratios = _worst_ratio(left_out, VARIANCE_SHARE * variances[:, None], seen[:, None])

    moves = _moves_of_mean(finer, terms, masses, gradient, places)
    mean_ratio = _worst_ratio(jnp.abs(moves), _MEAN_ERROR_SDS * jnp.sqrt(variances), seen)

    power_shares = searched_slope**2 / jnp.sum(searched_slope**2)
    effective_rows = 1 / jnp.sum(power_shares**2)
    signal_octave = jnp.zeros((), jnp.int32)
    finest_terms = _finer_terms(gp, finest, places.rows)
    for term, mass, crowded in zip(finest_terms, masses, crowding, strict=True):
        if term.number in fitted:
            searched_mass = mass * searched.size / places.size
            octave = _signal_octave(term, finest_gradient, searched_mass, crowded, effective_rows)
            signal_octave = jnp.maximum(signal_octave, octave)

    return _verdict(variance_ratios, mean_ratio, signal_octave, least_std)
