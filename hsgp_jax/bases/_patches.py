"""Several axes: the series on a lattice, one axis at a time, and then a patch of it for each point.

An axis with few distinct values is evaluated at those. Any other is cut into cells, with a short
Chebyshev series in each. A point then reads one contiguous patch of coefficients, which is the
shape that XLA gathers and scatters fastest. Points on a lattice read one number each. Others are
sorted, if they are concrete, into blocks that share a patch and so a small matmul.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .._arrays import Numeric, dot, float_dtype, is_traced, namespace, planned_rows, to_float
from ._grid import widest_angle
from ._rows import CHUNK_BYTES, fill_rows, map_rows
from ._scattered import Scattered
from ._waves import Sine, Wave

_DEGREES, _BLOCKS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24), (32, 64, 128, 256, 512)
# The most numbers in the lattice, and in anything that is stored for one of its axes.
_MOST_ENTRIES, _MOST_DENSE = 2**25, 2**23
# Nanoseconds for a value and its gradient on a CPU: for a multiply-add in a large matmul and in a
# block's, a number of the lattice, one that is gathered, a point and a block.
MATMUL, _SHARED, _ENTRY, _PATCH, _POINT, _BLOCK = 0.05, 0.3, 9.0, 5.0, 15.0, 4000.0
# An axis that is transformed costs like this many functions. A lattice costs this many times more
# if its gradient has to be summed over devices.
_TRANSFORM, _SENT = 2000, 150


class Cut(NamedTuple):
    """Equal cells from the phase `low` on, each with a series of `terms`. One term is a value."""

    cells: int
    terms: int = 1
    low: float = 0.0
    width: float = 0.0

    @property
    def size(self) -> int:
        return self.cells * self.terms

    def nodes(self) -> np.ndarray:
        within = (chebyshev.chebpts1(self.terms) + 1) / 2
        return (self.low + self.width * (np.arange(self.cells)[:, None] + within)).ravel()

    def to_series(self) -> np.ndarray:
        """From the values at a cell's nodes to its coefficients."""
        return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(self.terms), self.terms - 1))

    def locate(self, phase: Numeric) -> tuple[Numeric, Numeric]:
        """Each point's cell, and its place there, from -1 to 1."""
        position = (phase - self.low) / self.width
        cell = namespace(phase).clip(position.astype(np.int32), 0, self.cells - 1)
        return cell, 2 * (position - cell.astype(position.dtype)) - 1


def _cuts(wave: Wave, phase: Numeric, tolerance: float) -> list[Cut]:
    """The accurate ways to cut an axis."""
    low, high = 0.0, wave.span
    if isinstance(wave, Sine) and isinstance(phase, np.ndarray):
        # Most points lie within the range that the layer was built on, and so share a program.
        reach = 0.25 / wave.c
        low, high = (
            (0.25 - reach, 0.25 + reach)
            if np.abs(phase - 0.25).max() < reach + 1e-12
            else (low, high)
        )
    cuts = []
    for terms in _DEGREES:
        cells = math.ceil(np.pi * wave.order * (high - low) / widest_angle(terms, tolerance))
        cuts.append(Cut(cells, terms, low, (high - low) / cells))
    return cuts


def _distinct(phase: Numeric, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and each point's code, if they are no more than `most`."""
    if not isinstance(phase, np.ndarray) or len(np.unique(phase[: 2 * most + 1])) > most:
        return None
    values = np.unique(phase)
    return (
        (values, np.searchsorted(values, phase).astype(np.int32)) if len(values) <= most else None
    )


def _order(waves: Sequence[Wave], cuts: Sequence[Cut]) -> list[int]:
    """The axes that grow least go first."""
    return sorted(range(len(cuts)), key=lambda i: cuts[i].size / waves[i].size)


def _cost(
    n: int, levels: int, waves: Sequence[Wave], cuts: Sequence[Cut], shared: bool
) -> tuple[float, int]:
    """With the best number of points to a block, which is 1 unless patches can be `shared`."""
    size, lattice = levels * math.prod(wave.size for wave in waves), 0.0
    for i in _order(waves, cuts):
        size = size // waves[i].size * cuts[i].size
        stored = cuts[i].size * waves[i].size <= _MOST_DENSE
        lattice += size * (_ENTRY + MATMUL * (waves[i].size if stored else _TRANSFORM))
    terms = [cut.terms for cut in cuts if cut.terms > 1]
    patch, rest = math.prod(terms), math.prod(terms[1:])
    options = [(n * (_POINT + _PATCH * patch), 1)]
    for block in _BLOCKS if shared and terms and n * max(terms) <= _MOST_DENSE else ():
        # The last block of a patch is half empty.
        one_each = size / patch * block
        slots = max(n + one_each / 2, one_each)
        gathering = (_BLOCK + _PATCH * patch) / block
        options.append(
            (slots * (2 * _POINT + gathering + _SHARED * patch + _PATCH / 2 * rest), block)
        )
    points, block = min(options)
    return lattice + points if size <= _MOST_ENTRIES else math.inf, block


class Layout(NamedTuple):
    cost: float  # in nanoseconds
    block: int
    cuts: tuple[Cut, ...]
    # For each axis that is evaluated at its values: those, and each point's code.
    listed: tuple[tuple[np.ndarray, np.ndarray] | None, ...]


def design(
    waves: Sequence[Wave], phases: Sequence[Numeric], levels: int, shared: bool, tolerance: float
) -> Layout:
    """The cheapest accurate layout. Patches are `shared` if all points read the same weights."""
    n, options, listed = planned_rows(phases[0]), [], []
    for wave, phase in zip(waves, phases, strict=True):
        cuts = _cuts(wave, phase, 2 * tolerance / len(waves))
        # Values that seldom repeat would differ in number, and so in program, on every call.
        listed.append(found := _distinct(phase, min(cuts[0].size, n // 4)))
        # Beyond three axes there would be too many choices.
        cuts = cuts[:: 1 if len(waves) <= 3 else 5 if len(waves) <= 5 else len(cuts)]
        options.append(cuts + ([Cut(len(found[0]))] if found else []))
    shared = shared and not is_traced(phases)
    # Counting the points for less keeps a lattice small that would cross between devices.
    spread = is_traced(phases) and jax.device_count() > 1
    counted = n // (_SENT * jax.device_count()) if spread else n
    best = min(
        itertools.product(*options), key=lambda cuts: _cost(counted, levels, waves, cuts, shared)
    )
    cost = _cost(n, levels, waves, best, shared)
    pairs = zip(listed, best, strict=True)
    return Layout(*cost, best, tuple(own if cut.terms == 1 else None for own, cut in pairs))


def _locate(
    waves: Sequence[Wave], phases: Sequence[Numeric], layout: Layout
) -> tuple[Numeric, list[tuple[Numeric, int]]]:
    """Each point's patch; and for each axis that has a series, the places and its terms."""
    patch: Numeric = np.int32(0)
    series = []
    for wave, phase, cut, listed in zip(waves, phases, layout.cuts, layout.listed, strict=True):
        if listed:
            cell = listed[1]
        else:
            cell, place = cut.locate(phase % 1 if wave.span == 1 else phase)
            series.append((place, cut.terms))
        patch = patch * np.int32(cut.cells) + cell
    return patch, series


def _in_blocks(patch: np.ndarray, patches: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, block) points, each block within one patch; and where each point lies among them."""
    order, counts = np.argsort(patch, kind="stable"), np.bincount(patch, minlength=patches)
    padded = -(-counts // block) * block
    slots = np.empty(len(patch), np.int32)
    slots[order] = np.arange(len(patch)) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    # Rounded up, so that other points of the same number mostly share the program.
    blocks, step = padded.sum() // block, 1 << max((len(patch) // block).bit_length() - 4, 0)
    points = np.zeros(-(-blocks // step) * step * block, np.intp)
    points[slots] = np.arange(len(patch))
    return points.reshape(-1, block), slots


class _Axis(eqx.Module):
    """From the weights along an axis to its part of the lattice: a matrix, or else a transform."""

    matrix: Array | None
    line: Scattered | None
    to_series: Array | None

    @classmethod
    def build(cls, wave: Wave, cut: Cut, nodes: np.ndarray) -> "_Axis":
        if cut.size * wave.size > _MOST_DENSE:
            tolerance = 1e-7 if float_dtype() == np.float32 else 1e-10
            line = Scattered.build(wave, nodes, 1, tolerance, wave.span)
            return cls(None, line, to_float(cut.to_series().T))
        # In float64, for the digits of the small coefficients, which a derivative magnifies.
        series = cut.to_series() @ wave.features(nodes).reshape(cut.cells, cut.terms, -1)
        return cls(to_float(series.reshape(cut.size, -1).T), None, None)

    def __call__(self, wave: Wave, weights: Array) -> Array:
        """Along the last axis."""
        flat, line = weights.reshape(-1, wave.size), self.line
        if line is None or self.to_series is None:
            values = dot(flat, self.matrix)
        else:
            values = jax.vmap(lambda w: line.apply([wave], w[None], None))(flat)
            values = dot(values.reshape(-1, len(self.to_series)), self.to_series)
        return values.reshape(*weights.shape[:-1], -1)


def _polynomials(place: Array, terms: int) -> Array:
    """Chebyshev's, along a new last axis."""
    rows = [jnp.ones_like(place), place]
    while len(rows) < terms:
        rows.append(2 * place * rows[-1] - rows[-2])
    # Transposed by a matmul, which XLA stores: it would repeat the recurrence for each coefficient.
    flat = dot(jnp.stack(rows).reshape(terms, -1).T, np.eye(terms, dtype=place.dtype))
    return flat.reshape(*place.shape, terms)


class Patches(eqx.Module):
    patch: Array  # of each block of points
    # For each axis that has a series, a point's place in its cell, (blocks, block). Or, where they
    # can be stored, its polynomials, (blocks, block, terms).
    places: tuple[Array, ...]
    slots: Array | None  # where each point lies among the blocks, unless each is a block
    # Tables for traced points may be sharded by row, so they hold nothing else. Their axes are
    # built when they are applied.
    axes: tuple[_Axis, ...] | None
    cuts: tuple[Cut, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, waves: Sequence[Wave], phases: Sequence[Numeric], layout: Layout) -> "Patches":
        patch, series = _locate(waves, phases, layout)
        places = [place[:, None] for place, _ in series]
        slots: Numeric = None
        if layout.block > 1:
            patches = math.prod(cut.cells for cut in layout.cuts)
            points, slots = _in_blocks(patch, patches, layout.block)
            patch, places = patch[points[:, 0]], [place[points] for place, _ in series]
        if is_traced(phases):
            return cls(patch, tuple(map(to_float, places)), None, None, layout.cuts)
        for i, (place, terms) in enumerate(series):
            if len(place) * terms <= _MOST_DENSE:
                places[i] = chebyshev.chebvander(places[i], terms - 1)
        axes = tuple(
            _Axis.build(wave, cut, listed[0] if listed else cut.nodes())
            for wave, cut, listed in zip(waves, layout.cuts, layout.listed, strict=True)
        )
        return cls(patch, tuple(map(to_float, places)), slots, axes, layout.cuts)

    def _table(self, waves: Sequence[Wave], weights: Array) -> Array:
        """(patches, the terms of the first series, those of the rest)."""
        cuts, count = self.cuts, len(waves)
        axes = self.axes or [
            _Axis.build(w, cut, cut.nodes()) for w, cut in zip(waves, cuts, strict=True)
        ]
        table = weights.reshape(-1, *(wave.size for wave in waves))
        for i in _order(waves, cuts):
            table = jnp.moveaxis(axes[i](waves[i], jnp.moveaxis(table, i + 1, -1)), -1, i + 1)
        table = table.reshape(len(table), *(size for cut in cuts for size in cut[:2]))
        table = table.transpose(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2))
        terms = [cut.terms for cut in cuts if cut.terms > 1]
        return table.reshape(-1, math.prod(terms[:1]), math.prod(terms[1:]))

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        table, terms = (
            self._table(waves, weights),
            [cut.terms for cut in self.cuts if cut.terms > 1],
        )
        block = self.places[0].shape[1] if terms else 1

        def evaluate(rows: Any) -> Array:
            values = table.at[rows[0]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for i, (place, count) in enumerate(zip(rows[1], terms, strict=True)):
                own = _polynomials(place, count) if place.ndim == 2 else place
                # After the first axis, each point has coefficients of its own.
                own = own.reshape(-1, 1, count) if i else own
                if values.size == own.size and own.shape[1] == 1:
                    # XLA is slow at many dot products, and at sums along a short axis.
                    values = dot(own[:, 0] * values.reshape(-1, count), np.ones(count, own.dtype))
                else:
                    values = dot(own, values.reshape(own.shape[0], count, -1))
            return values.reshape(-1, block)

        patch = (
            self.patch
            if level is None or len(weights) == 1
            else self.patch + level * (len(table) // len(weights))
        )
        # Each chunk's adjoint fills a table of its own, so a chunk is no smaller than that.
        entries = max(CHUNK_BYTES // float_dtype().itemsize, table.size)
        size = max(entries // (table.shape[2] * max(table.shape[1], block)), 1)
        values = (fill_rows if self.axes else map_rows)(
            evaluate, (patch, self.places), size
        ).ravel()
        if self.slots is None:
            return values
        return values.at[self.slots].get(mode="promise_in_bounds", unique_indices=True)
