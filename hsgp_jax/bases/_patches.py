"""Several axes: the series on a lattice, one axis at a time, and then a patch of it for each point.

An axis with few distinct values is evaluated at those, so points on a lattice read one number each.
Along any other a point reads a few neighboring nodes (`_windows`); or, if the points are concrete
and many, they share polynomials (`_blocks`).
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, is_traced, namespace, planned_rows, to_float
from ._blocks import Blocks, Cut, in_blocks
from ._scattered import Scattered
from ._waves import Sine, Wave, within_period
from ._windows import LANES, Windowed, Windows, bumps

# The last series fills whole vectors of the processor.
_TERMS = (5, 6, 8, 10, 12, 16)
_LAST_TERMS = (8, 12, 16)
_BLOCKS = (16, 32)
# The most numbers in the lattice, and in the matrix of one of its axes.
_MOST_ENTRIES = 2**25
_MOST_DENSE = 2**23
# Nanoseconds for a value and its gradient on a CPU: for a multiply-add in a large matmul and in a
# block, a number of the lattice and of a block's patch, a point, and a line of a window.
MATMUL = 0.05
_SHARED = 0.18
_ENTRY = 4.0
_PATCH = 2.5
_POINT = 15.0
_LINE = 20.0
# A line's cost doubles with this many numbers in the lattice, as that leaves the cache.
_CACHED = 2**19
# An axis that is transformed costs like this many functions. A lattice costs this many times more
# if its gradient has to be summed over devices.
_TRANSFORM = 2000
_SENT = 150


class Listed(NamedTuple):
    """An axis that is evaluated at its distinct values, with each point's code among them."""

    values: np.ndarray
    codes: np.ndarray
    terms: int = 1

    @property
    def size(self) -> int:
        return len(self.values)

    def nodes(self) -> np.ndarray:
        return self.values


Side: TypeAlias = Listed | Windowed | Cut


class Layout(NamedTuple):
    cost: float  # in nanoseconds
    block: int  # the points in each, or 0 for windows
    sides: tuple[Side, ...]


def _reach(wave: Wave, phase: Numeric) -> tuple[float, float]:
    """Most points lie within the range that the layer was built on, and so share a program."""
    if isinstance(wave, Sine) and isinstance(phase, np.ndarray):
        reach = 0.25 / wave.c
        if np.abs(phase - 0.25).max() < reach + 1e-12:
            return 0.25 - reach, 0.25 + reach
    return 0.0, wave.span


def _listed(phase: Numeric, most: int) -> list[Side]:
    """That way, if the values are no more than `most`."""
    if not isinstance(phase, np.ndarray) or len(np.unique(phase[: 2 * most + 1])) > most:
        return []
    values = np.unique(phase)
    if len(values) > most:
        return []
    return [Listed(values, np.searchsorted(values, phase).astype(np.int32))]


def _order(waves: Sequence[Wave], sizes: Sequence[int]) -> list[int]:
    """The axes that grow least go first."""
    return sorted(range(len(sizes)), key=lambda i: sizes[i] / waves[i].size)


def _cost(n: int, levels: int, waves: Sequence[Wave], sides: Sequence[Side], block: int) -> float:
    size = levels * math.prod(wave.size for wave in waves)
    lattice = 0.0
    sizes = [side.size for side in sides]
    terms = [side.terms for side in sides if side.terms > 1]
    for i in _order(waves, sizes):
        size = size // waves[i].size * sizes[i]
        stored = sizes[i] * waves[i].size <= _MOST_DENSE
        products = MATMUL * size * (waves[i].size if stored else _TRANSFORM)
        # A matrix that meets few vectors costs what it takes to read it.
        lattice += size * _ENTRY + max(products, 4 * MATMUL * stored * sizes[i] * waves[i].size)
    patch = math.prod(terms)
    if size > _MOST_ENTRIES or (block and not (terms and terms[-1] in _LAST_TERMS)):
        return math.inf
    if not terms:
        return lattice + n * _ENTRY
    if not block:
        if terms[-1] % LANES:
            return math.inf
        lines = math.prod(terms[:-1]) * min(1 + size / _CACHED, 4)
        return lattice + n * (_POINT + _LINE * lines + patch)
    # The last block of a patch is half empty.
    one_each = size / patch * block
    slots = max(n + one_each / 2, one_each)
    return lattice + slots * (_POINT + sum(terms) / 2 + patch * (_SHARED + _PATCH / block))


def design(
    waves: Sequence[Wave], phases: Sequence[Numeric], levels: int, shared: bool, tolerance: float
) -> Layout:
    """The cheapest accurate layout. Patches are `shared` if all points read the same weights."""
    n = planned_rows(phases[0])
    tolerance = 2 * tolerance / len(waves)
    windows: list[list[Side]] = []
    cuts: list[list[Side]] = []
    for wave, phase in zip(waves, phases, strict=True):
        ends = _reach(wave, phase)
        series = [Cut.of(wave, *ends, terms, tolerance) for terms in _TERMS]
        # Values that seldom repeat would differ in number, and so in program, on every call.
        listed = _listed(phase, min(2 * series[0].size, n // 4))
        # Beyond three axes there would be too many choices.
        options = bumps(tolerance)[: None if len(waves) <= 3 else 1]
        windows.append([*(Windowed.of(wave, *ends, bump) for bump in options), *listed])
        cuts.append([*series[slice(None) if len(waves) <= 3 else slice(2, 3)], *listed])
    choices = [(sides, 0) for sides in itertools.product(*windows)]
    if shared and all(isinstance(phase, np.ndarray) for phase in phases):
        choices += itertools.product(itertools.product(*cuts), _BLOCKS)
    # Counting the points for less keeps a lattice small that would cross between devices.
    spread = is_traced(phases) and jax.device_count() > 1
    counted = n // (_SENT * jax.device_count()) if spread else n
    sides, block = min(choices, key=lambda choice: _cost(counted, levels, waves, *choice))
    return Layout(_cost(n, levels, waves, sides, block), block, sides)


class _Axis(eqx.Module):
    """From the weights along an axis to its part of the lattice: a matrix, or else a transform."""

    matrix: Array | None = None
    gains: Array | None = None
    line: Scattered | None = None
    to_series: Array | None = None

    @classmethod
    def build(cls, wave: Wave, side: Side, to_series: np.ndarray) -> "_Axis":
        """`to_series` turns the values at each cell's nodes into its part of the lattice."""
        gains = side.gains(wave) if isinstance(side, Windowed) else np.ones(wave.size)
        if side.size * wave.size > _MOST_DENSE:
            tolerance = 1e-7 if float_dtype() == np.float32 else 1e-10
            # The outer nodes of a window overhang the domain; the series is periodic all the same.
            line = Scattered.build(wave, side.nodes(), 1, tolerance, 1.0)
            return cls(None, to_float(gains[None]), line, to_float(to_series.T))
        values = (wave.features(side.nodes()) * gains).reshape(-1, len(to_series), wave.size)
        return cls(to_float((to_series @ values).reshape(side.size, -1).T))

    def __call__(self, wave: Wave, weights: Array) -> Array:
        """Along the last axis."""
        flat = weights.reshape(-1, wave.size)
        line = self.line
        if line is None or self.to_series is None or self.gains is None:
            values = dot(flat, self.matrix)
        else:
            values = jax.vmap(lambda w: line.apply([wave], w[None], None))(flat * self.gains)
            values = dot(values.reshape(-1, len(self.to_series)), self.to_series)
        return values.reshape(*weights.shape[:-1], -1)


def _locate(wave: Wave, side: Windowed | Cut, phase: Numeric) -> tuple[Numeric, Numeric]:
    """Each point's cell, and its place there, from -1 to 1."""
    position = (within_period(phase, wave.span) - side.low) / side.width
    cell = namespace(phase).clip(position.astype(np.int32), 0, side.cells - 1)
    return cell, 2 * (position - cell.astype(position.dtype)) - 1


class Patches(eqx.Module):
    axes: tuple[_Axis, ...]
    # As the reader takes them. With none, the points lie on the lattice, and this holds where.
    rows: tuple[Numeric, ...]
    slots: Numeric | None  # where each point lies among the blocks
    reader: Windows | Blocks | None = eqx.field(static=True)
    # Each axis's size in the lattice, and how many of its numbers a point reads.
    sizes: tuple[int, ...] = eqx.field(static=True)
    terms: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, waves: Sequence[Wave], phases: Sequence[Numeric], layout: Layout) -> "Patches":
        site = namespace(phases[0]).zeros_like(phases[0], np.int32)
        series: list[Any] = []
        cells: list[Numeric] = []
        places: list[Numeric] = []
        for wave, phase, side in zip(waves, phases, layout.sides, strict=True):
            if isinstance(side, Listed):
                site = site * np.int32(side.size) + side.codes
            else:
                cell, place = _locate(wave, side, phase)
                series = [*series, side]
                cells = [*cells, cell]
                places = [*places, place]
        blocks = Blocks(tuple(side.terms for side in series))
        to_series = map(blocks.to_series, itertools.count())
        axes = tuple(
            _Axis.build(wave, side, next(to_series) if isinstance(side, Cut) else np.ones((1, 1)))
            for wave, side in zip(waves, layout.sides, strict=True)
        )
        sizes, terms = zip(*((side.size, side.terms) for side in layout.sides), strict=True)
        if not layout.block:
            windows = Windows(tuple(side.bump for side in series)) if series else None
            return cls(axes, (*map(to_float, places), *cells, site), None, windows, sizes, terms)
        for side, cell in zip(series, cells, strict=True):
            site = site * np.int32(side.cells) + cell
        points, slots = in_blocks(site, math.prod(sizes) // math.prod(terms), layout.block)
        rows = blocks.rows([place[points] for place in places], site[points[:, 0]])
        return cls(axes, rows, slots, blocks, sizes, terms)

    def _lattice(self, waves: Sequence[Wave], weights: Array) -> Array:
        """(sites, a size for each axis that is not listed...), with the levels among the sites."""
        lattice = weights.reshape(-1, *(wave.size for wave in waves))
        for i in _order(waves, self.sizes):
            lattice = self.axes[i](waves[i], jnp.moveaxis(lattice, i + 1, -1))
            lattice = jnp.moveaxis(lattice, -1, i + 1)
        listed = [i for i, terms in enumerate(self.terms) if terms == 1]
        others = [i for i, terms in enumerate(self.terms) if terms > 1]
        lattice = lattice.transpose(0, *(i + 1 for i in listed + others))
        return lattice.reshape(-1, *(self.sizes[i] for i in others))

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        reader = self.reader
        if isinstance(reader, Blocks) and level is not None:
            # The points of a block may belong to different groups.
            every = jax.vmap(lambda w: self.apply(waves, w[None], None))(weights)
            return every[level, jnp.arange(len(level), dtype=level.dtype)]
        lattice = self._lattice(waves, weights)
        if isinstance(reader, Blocks):
            count = len(reader.terms)
            pairs = zip(lattice.shape[1:], reader.terms, strict=True)
            lattice = lattice.reshape(-1, *(k for n, terms in pairs for k in (n // terms, terms)))
            patches = lattice.transpose(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2))
            values = reader(patches.reshape(-1, *reader.terms), *self.rows).ravel()
            return values.at[self.slots].get(
                mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
            )
        *rows, site = self.rows
        site = site if level is None else site + level * (len(lattice) // len(weights))
        if reader is None:
            return lattice.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return reader(lattice, *rows, site)
