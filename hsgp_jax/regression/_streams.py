"""Gaussian rows that are never held together: chunks that are read once, or shards on devices."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Values, is_sharded, take
from ..conditioning._reduced import products
from ..conditioning.designs._choice import design_of
from ..gp._expansion import Expansion
from ..inference._compile import Bound, for_many_rows
from ..kernels._base import Kernel
from ..likelihoods._family import Family
from ..reporting._progress import report
from .model._design import RegressionDesign
from .model._observed import Extras, Moments, Observed, gather, observe, pooled_moments
from .model._reading import InputReader


class Statistics(NamedTuple):
    """The sufficient statistics of Gaussian rows in a basis. Those of several parts add up."""

    gram: np.ndarray  # (size, size): of the intercept's column and then Φ
    projection: np.ndarray  # (size,): of r, the response less the offset and a first guess
    squares: np.ndarray  # rᵀr
    rows: np.ndarray  # their number

    @classmethod
    def of(cls, products: np.ndarray, rows: float) -> Self:
        """From [Φ 1 r]ᵀW[Φ 1 r], which has the intercept after the basis."""
        return cls(
            gram=np.roll(products[:-1, :-1], 1, axis=(0, 1)),
            projection=np.roll(products[-1, :-1], 1),
            squares=products[-1, -1],
            rows=np.array(rows),
        )

    @classmethod
    def of_no_rows(cls, size: int) -> Self:
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros(()), np.zeros(()))


class _Pass(NamedTuple):
    """What one pass over a stream has found."""

    expansion: Expansion
    statistics: Statistics
    guess: np.ndarray
    moments: Moments


class Stream:
    """Gaussian data in parts. `read` yields each with the device that should reduce it, or None.

    The last pass is remembered, so chunks that can be read only once still answer `moments`, and
    `reduce` in the same basis.
    """

    def __init__(
        self, read: Callable[[], Iterable[tuple[Observed, Any]]], across_processes: bool
    ) -> None:
        self._read = read
        self._across_processes = across_processes
        self._last_pass: _Pass | None = None
        self.reader = InputReader()

    def moments(self) -> Moments:
        if self._last_pass is not None:
            return self._last_pass.moments
        return pooled_moments((part for part, _ in self._read()), self._across_processes)

    def without_rows(self) -> Observed:
        """An `Observed` with no rows, which shows what optional columns the parts have."""
        first_part, _ = next(iter(self._read()))
        return first_part.take(np.zeros(0, int))

    def hold(self) -> None:
        """Keep the parts in memory, so that they can be read again."""
        parts = list(self._read())
        self._read = lambda: parts

    def gathered(self) -> Observed:
        """All the rows, on this host."""
        parts = [part for part, _ in self._read()]
        skipped = pooled_moments(parts, self._across_processes).skipped

        by_part = [(part.rows, part.y, part.offset) for part in parts]
        rows, y, offset = jax.tree.map(lambda *arrays: np.concatenate(arrays), *by_part)
        if self._across_processes:
            lengths = gather(np.array([len(y)])).ravel()
            rows, y, offset = jax.tree.map(partial(_gather_rows, lengths), (rows, y, offset))
        return Observed(rows, y, offset, None, skipped)

    def reduce(self, design: RegressionDesign) -> tuple[Statistics, np.ndarray]:
        """The summed statistics, and the intercept that was subtracted to keep their digits."""
        if self._last_pass is None or self._last_pass.expansion != design.expansion:
            self._last_pass = self._pass(design)
        return self._last_pass.statistics, self._last_pass.guess

    def _pass(self, design: RegressionDesign) -> _Pass:
        """Read every part once, for both its statistics and its moments."""
        total: Any = None
        # All processes must subtract the same guess. A lone one takes it from its first part.
        guess: Any = np.array([self.moments().center]) if self._across_processes else None

        def parts_as_they_are_summed() -> Iterator[Observed]:
            nonlocal total, guess
            for part, device in self._read():
                if len(part.y):
                    if guess is None:
                        guess = np.mean(part.y - part.offset, keepdims=True)
                    placement = jax.default_device(device) if device else for_many_rows(True)
                    with placement:
                        statistics = _statistics_of(design, part, guess)
                    total = statistics if total is None else jax.tree.map(np.add, total, statistics)
                report()
                yield part

        moments = pooled_moments(parts_as_they_are_summed(), self._across_processes)
        if self._across_processes:
            if total is None:
                total = Statistics.of_no_rows(design.size)
            total = jax.tree.map(lambda array: gather(array[None]).sum(axis=(0, 1)), total)
        return _Pass(design.expansion, total, guess, moments)


def _gather_rows(lengths: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Every process's rows of an array, in order. Each process has `lengths` of them."""
    # A gather needs equal shapes.
    padded = np.resize(local, (lengths.max(), *local.shape[1:]))
    pieces = [piece[:length] for piece, length in zip(gather(padded), lengths, strict=True)]
    return np.concatenate(pieces)


def _products(bundle: tuple[Kernel, Expansion, Any, Array, Array]) -> Array:
    """[Φ 1 r]ᵀW[Φ 1 r], for located rows with their residuals r and weights W."""
    kernel, expansion, located, residuals, weights = bundle
    design = design_of(kernel, expansion, located, weights)
    return products(design, weights, residuals)[0]


def _statistics_of(design: RegressionDesign, part: Observed, guess: np.ndarray) -> Statistics:
    """The statistics of one part."""
    n = len(part.y)
    # Rows of no weight pad it to a multiple of at least 64, and of a quarter to a half of its
    # length, so that similar lengths share a compiled program.
    multiple = 2 ** max(6, n.bit_length() - 2)
    padding = (0, -n % multiple)
    index = np.pad(np.arange(n), padding)
    weights = np.pad(np.ones(n), padding)

    located = design.expansion.locate(design.kernel, part.rows.inputs)
    located, residuals = take((located, part.y - part.offset - guess), index)
    bundle = (design.kernel, design.expansion, located, residuals, weights)
    return Statistics.of(Bound(bundle)(_products), n)


def from_chunks(
    kernel: Kernel, expansion: Expansion, chunks: Any, likelihood: type[Family]
) -> Stream:
    """A stream of (x, y) or (x, y, offset) chunks. The first decides how x is read."""

    def read() -> Iterator[tuple[Observed, None]]:
        is_first = True
        for number, chunk in enumerate(chunks):
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
                raise TypeError("Without y, x must yield chunks (x, y) or (x, y, offset).")
            x, y = chunk[:2]
            offset = chunk[2] if len(chunk) == 3 else None
            if not len(y):
                continue

            try:
                if is_first:
                    stream.reader = InputReader.of(kernel, x)
                    is_first = False
                part, inputs = observe(kernel, stream.reader, x, y, Extras(offset), likelihood)
                # For its error at an input outside the domain.
                expansion.locate(kernel, inputs)
            except ValueError as error:
                raise ValueError(f"In chunk {number}: {error}") from None
            yield part, None

    stream = Stream(read, across_processes=False)
    return stream


def from_shards(
    kernel: Kernel, x: Values, y: Any, extras: Extras, likelihood: type[Family]
) -> Stream:
    """A stream of this process's shards, each to be reduced on the device that holds it."""

    def read() -> Iterator[tuple[Observed, Any]]:
        for shard in y.addressable_shards:
            if shard.replica_id != 0:
                continue
            local_rows = partial(_rows_of_shard, shard)
            local_x, local_y, local_extras = jax.tree.map(local_rows, (x, y, extras))
            part, _ = observe(kernel, InputReader(), local_x, local_y, local_extras, likelihood)
            # The statistics are in float64, which a TPU lacks.
            device = None if shard.device.platform == "tpu" else shard.device
            yield part, device

    return Stream(read, across_processes=not y.is_fully_addressable)


def _rows_of_shard(shard: Any, array: Any) -> Any:
    """The rows of `array` that go with one shard of y, on the host. A scalar goes with all."""
    rows = shard.index[0]
    if not is_sharded(array):
        return array if np.ndim(array) == 0 else np.asarray(array)[rows]

    for piece in array.addressable_shards:
        if piece.index[0] == rows and piece.data.shape[1:] == array.shape[1:]:
            return np.asarray(piece.data)
    raise ValueError("x, y and the other columns must be sharded alike, by rows only.")
