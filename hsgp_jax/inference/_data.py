"""The responses of a regression: in memory, or in chunks that are read once each."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._arrays import as_numbers, is_traced, require_finite
from ._arrow import Arrow
from ._compile import Bound
from ._design import Design, Rows
from ._families import Family
from ._gram import Operator
from ._linear import Statistics, statistics
from ._posterior import take


def vector(values: Any, name: str, n: int, broadcast: bool = True) -> np.ndarray:
    if is_traced(values):
        raise TypeError(
            f"{name} is traced, but this fit runs in Python. Under jit or vmap use hs.gaussian_map."
        )
    array = np.asarray(as_numbers(values, name), np.float64)
    if array.shape not in ((n,), (n, 1)) and not (broadcast and array.ndim == 0):
        raise ValueError(
            f"{name} must have one value for each of the {n} rows, got shape {array.shape}."
        )
    return np.broadcast_to(array.reshape(-1), (n,))


@dataclass(frozen=True)
class Observed:
    """The rows that have a response."""

    rows: Rows
    y: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None
    skipped: int

    @classmethod
    def checked(
        cls, rows: Rows, y: Any, offset: Any, trials: Any, family: Family, name: str = "y"
    ) -> "Observed":
        n = len(rows.columns)
        y, offset = (
            vector(y, name, n, False),
            vector(0.0 if offset is None else offset, "offset", n),
        )
        if family.link == "logit":
            trials = vector(1.0 if trials is None else trials, "trials", n)
        elif trials is not None:
            raise ValueError(
                f"trials is for the binomial likelihoods, not {family.name!r}. For exposure use "
                "offset."
            )
        family.check(y, trials, name)
        seen = ~np.isnan(y)
        require_finite(np.where(seen, offset, 0), "offset")
        if not seen.all():
            rows, y, offset, trials = take((rows, y, offset, trials), seen)
        return cls(rows, y, offset, trials, n - int(seen.sum()))


@dataclass(frozen=True)
class Moments:
    """Counts, means and standard deviations (with n - 1) of the response and of the inputs."""

    count: int
    skipped: int
    center: float
    scale: float
    spreads: list[np.ndarray]


def _tally(part: Observed) -> np.ndarray:
    """Rows of count, mean and sum of squared deviations, for y and then each input column."""
    columns = [part.y - part.offset, *(column for x in part.rows.inputs for column in x.T)]
    n = len(part.y)
    return np.array([(n, c.mean(), c.var() * n) if n else (0, 0, 0) for c in columns]).T


def _pool(tallies: np.ndarray, skipped: int, widths: list[int]) -> Moments:
    counts, means, squares = tallies.transpose(1, 0, 2)
    n = int(counts[:, 0].sum())
    if not n:
        raise ValueError("No row has a response: y is missing throughout, or there are no rows.")
    mean = (counts * means).sum(axis=0) / n
    sd = np.sqrt((squares + counts * (means - mean) ** 2).sum(axis=0) / max(n - 1, 1))
    return Moments(
        n, skipped, float(mean[0]), float(sd[0]), np.split(sd[1:], np.cumsum(widths))[:-1]
    )


def moments(parts: Iterable[Observed], across_processes: bool = False) -> Moments:
    tallies, skipped, widths = [], 0, []
    for part in parts:
        tallies.append(_tally(part))
        skipped, widths = skipped + part.skipped, [x.shape[1] for x in part.rows.inputs]
    if not tallies:
        raise ValueError(
            "The iterator of chunks is empty. One that was read before must be made anew."
        )
    table = np.array(tallies)
    if across_processes:
        table, skipped = np.concatenate(_gather(table)), int(_gather(np.array([skipped])).sum())
    return _pool(table, skipped, widths)


def _gather(array: np.ndarray) -> np.ndarray:
    """Every process's `array`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))


def _statistics(bundle: tuple[Operator, Any, Any]) -> Statistics:
    operator, residual, w = bundle
    return statistics(operator, {}, residual, w)


def reduce_rows(
    design: Design, part: Observed, guess: np.ndarray, padded: bool = False
) -> tuple[Statistics, Operator]:
    """The statistics of one part. Padding lets chunks of similar lengths share a program."""
    n = len(part.y)
    rows, residual, w = part.rows, part.y - part.offset - part.rows.columns @ guess, np.ones(n)
    if padded:
        extra = -n % (1 << max(6, n.bit_length() - 2))
        rows, residual = jax.tree.map(
            lambda a: np.concatenate([a, a[:1].repeat(extra, axis=0)]), (rows, residual)
        )
        w = np.pad(w, (0, extra))
    operator = Operator.build(design, rows)
    return Bound((operator.unparameterized(), residual, w))(_statistics), operator


class Stream:
    """Gaussian data in parts. `read` yields each with the device that should reduce it, or None."""

    def __init__(
        self, read: Callable[[], Iterable[tuple[Observed, Any]]], across_processes: bool
    ) -> None:
        self._read, self._across = read, across_processes
        self._last: Any = None

    def moments(self) -> Moments:
        if self._last is not None:
            return self._last[3]
        return moments((part for part, _ in self._read()), self._across)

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
                    with jax.default_device(device):
                        stats = reduce_rows(design, part, guess, padded=True)[0]
                    total = stats if total is None else jax.tree.map(np.add, total, stats)
                yield part

        summary = moments(parts(), self._across)
        if self._across:
            total = jax.tree.map(
                lambda a: _gather(a[None]).sum(axis=(0, 1)), total or _nothing(design)
            )
        self._last = design.expansion, total, guess, summary
        return self._last[1:3]


def _nothing(design: Design) -> Statistics:
    """The statistics of a process that has no response."""
    size = design.size
    return Statistics(
        Arrow(np.zeros((size, size))),
        np.zeros(size),
        np.zeros((size, 1)),
        np.zeros(()),
        np.zeros(()),
    )
