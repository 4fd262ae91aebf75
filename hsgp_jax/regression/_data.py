"""The responses of a regression, checked, and their moments."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import as_numbers, is_traced, require_finite
from ..inference._posterior import take
from ..kernels._base import Kernel
from ..kernels._parts import parts
from ._design import Rows
from ._families import Family
from ._reading import Reading


def vector(values: Any, name: str, n: int, broadcast: bool = True) -> np.ndarray:
    if is_traced(values):
        raise TypeError(
            f"{name} is traced, but this fit runs in Python. Under jit or vmap use hs.gaussian_map."
        )
    # A copy, since the caller may go on to change theirs.
    array = np.array(as_numbers(values, name), np.float64)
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
        y = vector(y, name, n, False)
        offset = vector(0.0 if offset is None else offset, "offset", n)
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

    def take(self, index: np.ndarray) -> "Observed":
        return Observed(*take((self.rows, self.y, self.offset, self.trials), index), self.skipped)


def observe(
    kernel: Kernel, reading: Reading, x: Any, y: Any, offset: Any, trials: Any, family: Family
) -> tuple[Observed, tuple[np.ndarray, ...]]:
    """The rows of an intercept and a kernel; and the inputs of all, those with no response too."""
    inputs = reading.select(kernel, x)
    if is_traced(inputs):
        raise TypeError(
            "x is traced, but fit runs in Python. Under jit or vmap use hs.gaussian_map."
        )
    inputs = tuple(np.array(a, np.float64) for a in inputs)
    for part, own in zip(parts(kernel), inputs, strict=True):
        part.check_codes(own)
    rows = Rows(np.ones((len(inputs[0]), 1)), inputs)
    return Observed.checked(rows, y, offset, trials, family), inputs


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


def moments_of(data: Observed, family: Family) -> Moments:
    """With the center and the scale on the scale of the link."""
    found = moments([data])
    if family.link == "identity":
        return found
    return replace(found, center=family.baseline(data.y, data.offset, data.trials), scale=1.0)


def moments(pieces: Iterable[Observed], across_processes: bool = False) -> Moments:
    tallies, skipped, widths = [], 0, []
    for part in pieces:
        tallies.append(_tally(part))
        skipped, widths = skipped + part.skipped, [x.shape[1] for x in part.rows.inputs]
    if not tallies:
        raise ValueError(
            "The iterator of chunks is empty. One that was read before must be made anew."
        )
    table = np.array(tallies)
    if across_processes:
        table, skipped = np.concatenate(gather(table)), int(gather(np.array([skipped])).sum())
    return _pool(table, skipped, widths)


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's `array`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))
