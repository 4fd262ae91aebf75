"""Gaussian rows that are never held together: chunks that are read once, or shards on devices."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Values, is_sharded, take
from ..conditioning._data import design_of
from ..conditioning._reduced import products
from ..gp._expansion import Expansion
from ..inference._compile import Bound, for_many_rows
from ..kernels._base import Kernel
from ..likelihoods._family import Family
from ..reporting._progress import report
from .model._design import Design
from .model._observed import Extras, Moments, Observed, gather, moments, observe
from .model._reading import InputReader


class Statistics(NamedTuple):
    """The sufficient statistics of Gaussian rows in a basis. Those of several parts add up."""

    gram: np.ndarray  # of the intercept's column and then Φ
    projection: np.ndarray  # of r, the response less the offset and a first guess
    squares: np.ndarray  # rᵀr
    rows: np.ndarray

    @classmethod
    def of(cls, products: np.ndarray, rows: float) -> "Statistics":
        """From [Φ 1 r]ᵀW[Φ 1 r]."""
        gram = np.roll(products[:-1, :-1], 1, axis=(0, 1))
        return cls(gram, np.roll(products[-1, :-1], 1), products[-1, -1], np.array(rows))


def _products(bundle: tuple[Kernel, Expansion, Any, Array, Array]) -> Array:
    kernel, expansion, rows, residual, weights = bundle
    return products(design_of(kernel, expansion, rows, weights), weights, residual)[0]


def _reduce(design: Design, part: Observed, guess: np.ndarray) -> Statistics:
    """The statistics of one part. Its rows are padded, so that similar lengths share a program."""
    n = len(part.y)
    extra = -n % (1 << max(6, n.bit_length() - 2))
    located = design.expansion.locate(design.kernel, part.rows.inputs)
    rows, residual = take((located, part.y - part.offset - guess), np.pad(np.arange(n), (0, extra)))
    weights = np.pad(np.ones(n), (0, extra))
    bundle = design.kernel, design.expansion, rows, residual, weights
    return Statistics.of(Bound(bundle)(_products), n)


class Stream:
    """Gaussian data in parts. `read` yields each with the device that should reduce it, or None."""

    def __init__(
        self, read: Callable[[], Iterable[tuple[Observed, Any]]], across_processes: bool
    ) -> None:
        self._read = read
        self._across = across_processes
        self._last: Any = None
        self.reader = InputReader()

    def moments(self) -> Moments:
        if self._last is not None:
            return self._last[3]
        return moments((part for part, _ in self._read()), self._across)

    def columns(self) -> Observed:
        """An `Observed` with no rows, which shows what optional columns the parts have."""
        return next(iter(self._read()))[0].take(np.zeros(0, int))

    def hold(self) -> None:
        """Keep the parts in memory."""
        parts = list(self._read())
        self._read = lambda: parts

    def gathered(self) -> Observed:
        """All the rows, on this host."""
        held = [part for part, _ in self._read()]
        skipped = moments(held, self._across).skipped
        arrays = jax.tree.map(
            lambda *a: np.concatenate(a), *((p.rows, p.y, p.offset) for p in held)
        )
        if self._across:
            counts = gather(np.array([len(arrays[1])])).ravel()

            def joined(mine: np.ndarray) -> np.ndarray:
                padded = np.resize(mine, (counts.max(), *mine.shape[1:]))
                return np.concatenate([a[:n] for a, n in zip(gather(padded), counts, strict=True)])

            arrays = jax.tree.map(joined, arrays)
        rows, y, offset = arrays
        return Observed(rows, y, offset, None, skipped)

    def reduce(self, design: Design) -> tuple[Statistics, np.ndarray]:
        """The summed statistics, and the intercept that was subtracted to keep their digits."""
        if self._last is not None and self._last[0] == design.expansion:
            return self._last[1:3]
        total: Any = None
        guess = np.array([self.moments().center]) if self._across else None

        def parts() -> Iterator[Observed]:
            nonlocal total, guess
            for part, device in self._read():
                if len(part.y):
                    guess = np.mean(part.y - part.offset, keepdims=True) if guess is None else guess
                    with jax.default_device(device) if device else for_many_rows(True):
                        stats = _reduce(design, part, guess)
                    total = stats if total is None else jax.tree.map(np.add, total, stats)
                report()
                yield part

        summary = moments(parts(), self._across)
        if self._across:
            total = jax.tree.map(
                lambda a: gather(a[None]).sum(axis=(0, 1)), total or _nothing(design)
            )
        self._last = design.expansion, total, guess, summary
        return self._last[1:3]


def _nothing(design: Design) -> Statistics:
    """The statistics of a process that has no response."""
    return Statistics(np.zeros((design.size,) * 2), np.zeros(design.size), *np.zeros(2))


def from_chunks(
    kernel: Kernel, expansion: Expansion, chunks: Any, likelihood: type[Family]
) -> Stream:
    def read() -> Iterator[tuple[Observed, None]]:
        first = True
        for number, chunk in enumerate(chunks):
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
                raise TypeError("Without y, x must yield chunks (x, y) or (x, y, offset).")
            try:
                if len(chunk[1]):
                    x, y, offset = (*chunk, None)[:3]
                    if first:
                        stream.reader = InputReader.of(kernel, x)
                        first = False
                    part, inputs = observe(kernel, stream.reader, x, y, Extras(offset), likelihood)
                    expansion.locate(kernel, inputs)
                    yield part, None
            except ValueError as error:
                raise ValueError(f"In chunk {number}: {error}") from None

    stream = Stream(read, False)
    return stream


def from_shards(
    kernel: Kernel, x: Values, y: Any, extras: Extras, likelihood: type[Family]
) -> Stream:
    """A stream of this process's shards, each to be reduced on the device that holds it."""

    def local(array: Any, shard: Any) -> Any:
        if not is_sharded(array):
            return array if np.ndim(array) == 0 else np.asarray(array)[shard.index[0]]
        for piece in array.addressable_shards:
            if piece.index[0] == shard.index[0] and piece.data.shape[1:] == array.shape[1:]:
                return np.asarray(piece.data)
        raise ValueError("x, y and the other columns must be sharded alike, by rows only.")

    def read() -> Iterator[tuple[Observed, Any]]:
        for shard in y.addressable_shards:
            if shard.replica_id == 0:
                xs, ys, more = jax.tree.map(partial(local, shard=shard), (x, y, extras))
                device = None if shard.device.platform == "tpu" else shard.device
                yield observe(kernel, InputReader(), xs, ys, more, likelihood)[0], device

    return Stream(read, not y.is_fully_addressable)
