"""Several axes: the series on a lattice, one axis at a time, and then a patch of it for each point.

A tensor-product series can be evaluated on a lattice by one matmul for each axis. A point then
needs only the small *patch* of the lattice around it. Each axis, or *side* of the lattice, is of
one of three kinds:

- `Listed`: its distinct values, if those are few. A point reads one number along it.
- `Windowed`: even nodes, of which a point reads a few neighbors (`_windows`).
- `Cut`: cells with a polynomial each, which many concrete points share (`_blocks`).

`design` estimates the cost of every combination that is accurate enough, and takes the cheapest.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, is_traced, namespace, planned_rows, to_float
from ._blocks import BlockPolynomials, Cut, in_blocks
from ._scattered import Scattered
from ._waves import Sine, Wave, within_period
from ._windows import LANES, Windowed, Windows, bumps

# The lengths of polynomial that are tried. Longer ones need fewer cells, but more work a point.
_POLYNOMIAL_TERMS = (5, 6, 8, 10, 12, 16)
# Along the last axis, only those that fill whole vectors of the processor.
_LAST_AXIS_TERMS = (8, 12, 16)
# The points per block that are tried. Longer blocks gather less often, but leave more slots spare.
_BLOCK_POINTS = (16, 32)
# Beyond this many axes there would be too many combinations, so each axis has one option.
_MAX_SEARCHED_AXES = 3
# A larger lattice would take hundreds of megabytes with its gradient.
_MAX_LATTICE_ENTRIES = 2**25
# An axis whose matrix would be larger takes an FFT instead, which trades speed for memory.
_MAX_MATRIX_ENTRIES = 2**23

# Costs on a CPU, as in `_strategy`. This one is for a multiply-add in a large matmul.
MATMUL_NS = 0.05
# For a multiply-add in a block.
_BLOCK_MULTIPLY_NS = 0.18
# For writing or reading a number of the lattice.
_LATTICE_ENTRY_NS = 4.0
# For gathering a number of a block's patch.
_PATCH_ENTRY_NS = 2.5
# For each point.
_POINT_NS = 15.0
# For each line of a point's window, along the last axis.
WINDOW_LINE_NS = 20.0
# A line's cost doubles with this many numbers in the lattice, as that leaves the cache.
_CACHED_ENTRIES = 2**19
# An axis that takes an FFT costs like a matrix of this many functions.
_FFT_EQUIVALENT_FUNCTIONS = 2000
# A lattice costs this many times more if its gradient has to be summed over devices.
_CROSS_DEVICE_SLOWDOWN = 150


class Listed(NamedTuple):
    """An axis that is evaluated at its distinct values.

    Attributes:
        values: the distinct phases, in order.
        codes: each point's position among them, of shape (n,).
        terms: how many numbers a point reads along it.
    """

    values: np.ndarray
    codes: np.ndarray
    terms: int = 1

    @property
    def size(self) -> int:
        """Its length in the lattice."""
        return len(self.values)

    def nodes(self) -> np.ndarray:
        """Return the phases at which the lattice is evaluated."""
        return self.values


Side: TypeAlias = Listed | Windowed | Cut


class PatchLayout(NamedTuple):
    """A lattice, and how points read it.

    Attributes:
        cost: in nanoseconds; infinite if the layout is not possible.
        block: the points in each block, or 0 if they read windows.
        sides: one for each axis.
    """

    cost: float
    block: int
    sides: tuple[Side, ...]


def _reach(wave: Wave, phase: Numeric) -> tuple[float, float]:
    """Return the range of phases that the lattice is to cover.

    It is not fitted to the points. Most lie within the range that the layer was built on, and so
    share a program.
    """
    if isinstance(wave, Sine) and isinstance(phase, np.ndarray):
        middle = 0.25
        half_range = 0.25 / wave.c
        if np.abs(phase - middle).max() < half_range + 1e-12:
            return middle - half_range, middle + half_range
    return 0.0, wave.span


def _as_listed(phase: Numeric, max_values: int) -> Listed | None:
    """Return the axis as a list, if it is concrete and has no more than `max_values`."""
    if not isinstance(phase, np.ndarray):
        return None

    # A look at the first rows spares scattered points a whole sort.
    if len(np.unique(phase[: 2 * max_values + 1])) > max_values:
        return None

    values = np.unique(phase)
    if len(values) > max_values:
        return None
    return Listed(values, np.searchsorted(values, phase).astype(np.int32))


def _axis_order(waves: Sequence[Wave], sizes: Sequence[int]) -> list[int]:
    """Return the order in which axes are evaluated. Those that grow the array least go first."""
    return sorted(range(len(sizes)), key=lambda axis: sizes[axis] / waves[axis].size)


def _lattice_cost(levels: int, waves: Sequence[Wave], sides: Sequence[Side]) -> tuple[float, int]:
    """Return the nanoseconds that the lattice takes, and its number of entries."""
    sizes = [side.size for side in sides]
    entries = levels * math.prod(wave.size for wave in waves)

    cost = 0.0
    for axis in _axis_order(waves, sizes):
        functions = waves[axis].size
        entries = entries // functions * sizes[axis]

        if sizes[axis] * functions <= _MAX_MATRIX_ENTRIES:
            # A matrix that meets few vectors costs what it takes to read it.
            reading = 4 * MATMUL_NS * sizes[axis] * functions
            products = max(MATMUL_NS * entries * functions, reading)
        else:
            products = MATMUL_NS * entries * _FFT_EQUIVALENT_FUNCTIONS
        cost += entries * _LATTICE_ENTRY_NS + products
    return cost, entries


def _windows_cost(n: int, entries: int, terms: Sequence[int]) -> float:
    """Return the nanoseconds in which n points read windows of a lattice of that many entries."""
    if not terms:
        return n * _LATTICE_ENTRY_NS
    if terms[-1] % LANES != 0:
        return math.inf

    cache_slowdown = min(1 + entries / _CACHED_ENTRIES, 4)
    lines = math.prod(terms[:-1]) * cache_slowdown
    return n * (_POINT_NS + WINDOW_LINE_NS * lines + math.prod(terms))


def _blocks_cost(n: int, entries: int, terms: Sequence[int], block: int) -> float:
    """Return the nanoseconds in which n points read the lattice in blocks of that many."""
    if not terms or terms[-1] not in _LAST_AXIS_TERMS:
        return math.inf

    # Each patch has at least one block, and its last is half empty.
    patch_size = math.prod(terms)
    fewest_slots = entries / patch_size * block
    slots = max(n + fewest_slots / 2, fewest_slots)

    per_coefficient = _BLOCK_MULTIPLY_NS + _PATCH_ENTRY_NS / block
    return slots * (_POINT_NS + sum(terms) / 2 + patch_size * per_coefficient)


def _cost(n: int, levels: int, waves: Sequence[Wave], sides: Sequence[Side], block: int) -> float:
    """Return the nanoseconds that a layout takes for n points."""
    lattice, entries = _lattice_cost(levels, waves, sides)
    if entries > _MAX_LATTICE_ENTRIES:
        return math.inf

    terms = [side.terms for side in sides if not isinstance(side, Listed)]
    if block:
        return lattice + _blocks_cost(n, entries, terms, block)
    return lattice + _windows_cost(n, entries, terms)


def _side_options(
    wave: Wave, phase: Numeric, tolerance: float, is_searched: bool
) -> tuple[list[Side], list[Side]]:
    """Return the accurate sides for one axis: those that go with windows, and with blocks."""
    low, high = _reach(wave, phase)

    accurate_bumps = bumps(tolerance) if is_searched else bumps(tolerance)[:1]
    with_windows: list[Side] = [Windowed.of(wave, low, high, bump) for bump in accurate_bumps]

    lengths = _POLYNOMIAL_TERMS if is_searched else _LAST_AXIS_TERMS[:1]
    with_blocks: list[Side] = [Cut.of(wave, low, high, terms, tolerance) for terms in lengths]

    # Values that seldom repeat would differ in number, and so in program, on every call.
    finest_cut = Cut.of(wave, low, high, _POLYNOMIAL_TERMS[0], tolerance)
    listed = _as_listed(phase, min(2 * finest_cut.size, planned_rows(phase) // 4))
    if listed is not None:
        with_windows.append(listed)
        with_blocks.append(listed)
    return with_windows, with_blocks


def design(
    waves: Sequence[Wave], phases: Sequence[Numeric], levels: int, shared: bool, tolerance: float
) -> PatchLayout:
    """Return the cheapest accurate layout.

    Args:
        waves: the basis along each axis.
        phases: the points' phases along each, of shape (n,).
        levels: the number of sets of weights.
        shared: whether all points read the same weights, without which blocks cannot share patches.
        tolerance: the relative error that is allowed.
    """
    n = planned_rows(phases[0])
    axis_tolerance = 2 * tolerance / len(waves)
    is_searched = len(waves) <= _MAX_SEARCHED_AXES

    window_options = []
    block_options = []
    for wave, phase in zip(waves, phases, strict=True):
        with_windows, with_blocks = _side_options(wave, phase, axis_tolerance, is_searched)
        window_options.append(with_windows)
        block_options.append(with_blocks)

    choices = [(sides, 0) for sides in itertools.product(*window_options)]
    if shared and all(isinstance(phase, np.ndarray) for phase in phases):
        choices.extend(itertools.product(itertools.product(*block_options), _BLOCK_POINTS))

    # Counting the points for less keeps a lattice small that would cross between devices.
    counted_points = n
    if is_traced(phases) and jax.device_count() > 1:
        counted_points = n // (_CROSS_DEVICE_SLOWDOWN * jax.device_count())

    sides, block = min(choices, key=lambda choice: _cost(counted_points, levels, waves, *choice))
    return PatchLayout(_cost(n, levels, waves, sides, block), block, sides)


class _AxisTransform(eqx.Module):
    """From the weights along an axis to its side of the lattice, by a matrix or else by an FFT.

    Attributes:
        matrix: the whole map, of shape (functions, size). If it is None, the rest are not.
        gains: multiply the weights first, of shape (1, functions).
        fft: the plan that then evaluates the series at the nodes.
        to_series: turns the values at each cell's nodes into its numbers in the lattice.
    """

    matrix: Array | None = None
    gains: Array | None = None
    fft: Scattered | None = None
    to_series: Array | None = None

    @classmethod
    def build(cls, wave: Wave, side: Side, to_series: np.ndarray) -> "_AxisTransform":
        """Make the map for one side. `to_series` is (1, 1) unless that is a `Cut`."""
        gains = side.gains(wave) if isinstance(side, Windowed) else np.ones(wave.size)

        if side.size * wave.size > _MAX_MATRIX_ENTRIES:
            # Far finer than the layer's tolerance, since `to_series` magnifies errors.
            tolerance = 1e-7 if float_dtype() == np.float32 else 1e-10
            # The outer nodes of a window overhang the domain; the series is periodic all the same.
            fft = Scattered.build(wave, side.nodes(), tables=1, tolerance=tolerance, span=1.0)
            return cls(gains=to_float(gains[None]), fft=fft, to_series=to_float(to_series.T))

        by_cell = (wave.features(side.nodes()) * gains).reshape(-1, len(to_series), wave.size)
        matrix = (to_series @ by_cell).reshape(side.size, -1)
        return cls(matrix=to_float(matrix.T))

    def __call__(self, wave: Wave, weights: Array) -> Array:
        """Transform the last axis of `weights`."""
        flat = weights.reshape(-1, wave.size)

        fft = self.fft
        if fft is None or self.to_series is None or self.gains is None:
            values = dot(flat, self.matrix)
        else:
            at_nodes = jax.vmap(lambda line: fft.apply([wave], line[None], None))(flat * self.gains)
            values = dot(at_nodes.reshape(-1, len(self.to_series)), self.to_series)

        return values.reshape(*weights.shape[:-1], -1)


def _cell_and_place(wave: Wave, side: Windowed | Cut, phase: Numeric) -> tuple[Numeric, Numeric]:
    """Return each point's cell, and its place there, from -1 to 1."""
    position = (within_period(phase, wave.span) - side.low) / side.width
    cell = namespace(phase).clip(position.astype(np.int32), 0, side.cells - 1)
    place = 2 * (position - cell.astype(position.dtype)) - 1
    return cell, place


def _axis_transforms(
    waves: Sequence[Wave], sides: Sequence[Side], polynomials: BlockPolynomials
) -> tuple[_AxisTransform, ...]:
    """Make the map for each side. `polynomials` has an axis for each that is a `Cut`."""
    transforms = []
    cuts_before = 0
    for wave, side in zip(waves, sides, strict=True):
        to_series = np.ones((1, 1))
        if isinstance(side, Cut):
            to_series = polynomials.to_series(cuts_before)
            cuts_before += 1
        transforms.append(_AxisTransform.build(wave, side, to_series))
    return tuple(transforms)


class Patches(eqx.Module):
    """The plan that evaluates a lattice, and reads a patch of it for each point.

    A point's *site* is its combined position along the listed axes.

    Attributes:
        axes: the map from the weights to the lattice along each axis.
        rows: as the reader takes them. With no reader, only each point's site.
        slots: where each point lies among the blocks, or None without blocks.
        reader: interpolates along the axes that are not listed, if there are any.
        sizes: each axis's length in the lattice.
        terms: how many numbers a point reads along each.
    """

    name: ClassVar[str] = "patches"

    axes: tuple[_AxisTransform, ...]
    rows: tuple[Numeric, ...]
    slots: Numeric | None
    reader: Windows | BlockPolynomials | None = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    terms: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def build(
        cls, waves: Sequence[Wave], phases: Sequence[Numeric], layout: PatchLayout
    ) -> "Patches":
        """Make the tables for a layout from `design`."""
        site = namespace(phases[0]).zeros_like(phases[0], np.int32)
        interpolated: list[Any] = []
        cells = []
        places = []
        for wave, phase, side in zip(waves, phases, layout.sides, strict=True):
            if isinstance(side, Listed):
                site = site * np.int32(side.size) + side.codes
            else:
                cell, place = _cell_and_place(wave, side, phase)
                interpolated.append(side)
                cells.append(cell)
                places.append(place)

        polynomials = BlockPolynomials(tuple(side.terms for side in interpolated))
        axes = _axis_transforms(waves, layout.sides, polynomials)
        sizes = tuple(side.size for side in layout.sides)
        terms = tuple(side.terms for side in layout.sides)

        if not layout.block:
            windows = Windows(tuple(side.bump for side in interpolated)) if interpolated else None
            rows = (*(to_float(place) for place in places), *cells, site)
            return cls(axes, rows, None, windows, sizes, terms)

        patch = site
        for side, cell in zip(interpolated, cells, strict=True):
            patch = patch * np.int32(side.cells) + cell
        patch_count = math.prod(sizes) // math.prod(terms)
        points, slots = in_blocks(patch, patch_count, layout.block)

        rows = polynomials.rows([place[points] for place in places], patch[points[:, 0]])
        return cls(axes, rows, slots, polynomials, sizes, terms)

    def _lattice(self, waves: Sequence[Wave], weights: Array) -> Array:
        """Return the lattice: (levels · sites, a size for each axis that is not listed)."""
        # The first axis is for the levels, so the others are one further on.
        lattice = weights.reshape(-1, *(wave.size for wave in waves))
        for axis in _axis_order(waves, self.sizes):
            transformed = self.axes[axis](waves[axis], jnp.moveaxis(lattice, axis + 1, -1))
            lattice = jnp.moveaxis(transformed, -1, axis + 1)

        listed = [axis for axis, terms in enumerate(self.terms) if terms == 1]
        interpolated = [axis for axis, terms in enumerate(self.terms) if terms > 1]
        lattice = lattice.transpose(0, *(axis + 1 for axis in listed + interpolated))
        return lattice.reshape(-1, *(self.sizes[axis] for axis in interpolated))

    def _read_blocks(self, reader: BlockPolynomials, lattice: Array) -> Array:
        """Return each point's value, from a lattice of coefficients."""
        # Split each axis into (cells, terms), and then put all the cells before all the terms.
        split_shape = []
        for size, terms in zip(lattice.shape[1:], reader.terms, strict=True):
            split_shape.extend([size // terms, terms])
        lattice = lattice.reshape(-1, *split_shape)

        cell_axes = range(1, lattice.ndim, 2)
        term_axes = range(2, lattice.ndim, 2)
        patches = lattice.transpose(0, *cell_axes, *term_axes).reshape(-1, *reader.terms)

        by_slot = reader(patches, *self.rows).ravel()
        return by_slot.at[self.slots].get(
            mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        if isinstance(self.reader, BlockPolynomials):
            if level is None:
                return self._read_blocks(self.reader, self._lattice(waves, weights))

            # The points of a block may belong to different groups, so all are evaluated.
            by_level = jax.vmap(lambda of_level: self.apply(waves, of_level[None], None))(weights)
            return by_level[level, jnp.arange(len(level), dtype=level.dtype)]

        lattice = self._lattice(waves, weights)
        *places_and_cells, site = self.rows
        if level is not None:
            sites_per_level = len(lattice) // len(weights)
            site = site + level * sites_per_level

        if self.reader is None:
            return lattice.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.reader(lattice, *places_and_cells, site)
