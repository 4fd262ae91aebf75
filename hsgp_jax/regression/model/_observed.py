"""The responses of a regression, checked, and their moments."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Values, as_numbers, is_traced, take
from ...kernels._base import Kernel
from ...kernels._parts import parts
from ...likelihoods._checks import (
    check_responses,
    columns_of,
    fitted_rows,
    no_response,
    no_weight,
    require_sound,
)
from ...likelihoods._continuous import Gaussian
from ...likelihoods._family import Family
from ...likelihoods._rows import RowLikelihood, winsorized
from ...tables._totals import require_no_total_row
from ._design import Rows
from ._reading import InputReader

# An offset that leaves this sd to be explained, on the scale of a log or a logit, is a mistake.
_WILD = 4.0


def vector(values: Values, name: str, n: int, broadcast: bool = True) -> np.ndarray:
    if is_traced(values):
        raise TypeError(
            f"{name} is traced, but this fit runs in Python. Under jit or vmap use hs.fit_map."
        )
    # A copy, since the caller may go on to change theirs.
    array = np.array(as_numbers(values, name), np.float64)
    if array.shape not in ((n,), (n, 1)) and not (broadcast and array.ndim == 0):
        raise ValueError(
            f"{name} must have one value for each of the {n} rows, got shape {array.shape}."
        )
    return np.broadcast_to(array.reshape(-1), (n,))


def known_noise(
    se: Any, n: int, family: type[Family], needed: np.ndarray | bool = True
) -> np.ndarray | None:
    if se is None:
        return None
    if not family._takes("se"):
        raise ValueError(
            f"se is for the likelihoods 'gaussian' and 'student_t', not {family._name!r}. To count "
            "some rows for less, use weights."
        )
    se = vector(se, "se", n)
    require_sound(se, needed, "se")
    return se


def _require_logged(
    family: type[Family], y: np.ndarray, offset: np.ndarray, trials: np.ndarray | None
) -> None:
    """Refuse an offset that varies far more than the responses do, on the scale of the link."""
    # A count at its bound agrees with any offset beyond it.
    inner = (y > 0) & (trials is None or y < trials)
    if inner.any() and np.ptp(offset) > _WILD:
        saturated = family._saturated(*take((y, trials), inner))
        if np.std(saturated - offset[inner]) > max(_WILD, 3 * np.std(saturated)):
            raise ValueError(
                f"The offset runs from {offset.min():g} to {offset.max():g}, but it is on the "
                f"scale of the {family._link} link, where the responses vary by only "
                f"{np.ptp(saturated):.2g}. For an exposure, pass its log."
            )


def require_once(given: np.ndarray, held: np.ndarray | None) -> None:
    """Refuse an `offset=` that is the one which the formula's `offset()` adds already."""
    if held is not None and held.any() and np.allclose(given, held, atol=0):
        raise ValueError(
            "offset= repeats the offset that the model reads from the table, so it would count "
            "twice. Leave offset= out."
        )


class Extras(NamedTuple):
    """What a caller may give for each row, besides its inputs and its response."""

    offset: Any = None
    trials: Values | None = None
    se: Values | None = None
    weights: Any = None


@dataclass(frozen=True)
class Observed:
    """The fitted rows, which have a response and a weight above zero. Each column is (n,)."""

    rows: Rows
    y: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None
    skipped: int
    se: np.ndarray | None = None
    weights: np.ndarray | None = None
    # (n, k): further columns of the response, for a user's likelihood.
    others: np.ndarray | None = None
    # Whether an offset was given that new rows do not hold.
    needs_offset: bool = False

    @classmethod
    def checked(
        cls, rows: Rows, y: Values, extras: Extras, family: type[Family], name: str = "y"
    ) -> tuple["Observed", np.ndarray]:
        """Check the responses and drop the missing. Also returns which rows were kept."""
        n = len(rows.columns)
        (offset, trials, se, weights) = extras
        y, others = (y, None) if is_traced(y) else columns_of(family, as_numbers(y, name), n)
        y = vector(y, name, n, False)
        others = None if others is None else np.array(others, float)
        offset = vector(0.0 if offset is None else offset, "offset", n)
        if family._takes("trials") and (trials is not None or family._link):
            trials = vector(1.0 if trials is None else trials, "trials", n)
        elif trials is not None:
            raise ValueError(
                f"trials is for the binomial likelihoods, not {family._name!r}. For exposure use "
                "offset."
            )
        check_responses(family, y, trials, name)
        weights = None if weights is None else vector(weights, "weights", n)
        se = known_noise(se, n, family, False)
        seen = fitted_rows(y, offset, weights, se)[0]
        if not seen.any() and not np.isnan(y).all():
            raise no_weight()
        if family._link in ("log", "logit"):
            _require_logged(family, *take((y, offset, trials), seen))
        whole = cls(rows, y, offset, trials, n - int(seen.sum()), se, weights, others)
        whole = replace(whole, needs_offset=bool(offset[seen].any()))
        return whole if seen.all() else whole.take(seen), seen

    def take(self, index: np.ndarray) -> "Observed":
        rows, y, offset, trials = take((self.rows, self.y, self.offset, self.trials), index)
        return Observed(
            rows,
            y,
            offset,
            trials,
            self.skipped,
            *take((self.se, self.weights, self.others), index),
            self.needs_offset,
        )

    def written_out(self) -> "Observed":
        return replace(self, rows=self.rows.written_out())

    def emptied(self) -> "Observed":
        """A copy with no rows, which still shows which of the optional columns there were."""
        single = self.trials is not None and len(self.y) > 0 and np.all(self.trials == 1)
        return replace(self, trials=None if single else self.trials).take(np.zeros(0, int))

    @property
    def needs_trials(self) -> bool:
        return self.trials is not None and (not len(self.y) or bool(np.any(self.trials != 1)))

    @property
    def responses(self) -> np.ndarray:
        return self.y if self.others is None else np.column_stack([self.y, self.others])

    def has_responses_of(self, other: "Observed") -> bool:
        pairs = (
            (self.responses, other.responses),
            (self.trials, other.trials),
            (self.weights, other.weights),
        )
        return self.responses.shape == other.responses.shape and all(
            np.all((1 if a is None else a) == (1 if b is None else b)) for a, b in pairs
        )

    def likelihood(self, family: type[Family]) -> RowLikelihood:
        return RowLikelihood(family, self.responses, self.trials, self.se, self.weights)

    def is_conjugate(self, family: type[Family]) -> bool:
        """Whether the noise is normal with variance σ² / weight, so one reduction serves all σ."""
        return family is Gaussian and self.se is None


def observe(
    kernel: Kernel, reader: InputReader, x: Any, y: Any, extras: Extras, family: type[Family]
) -> tuple[Observed, tuple[np.ndarray, ...]]:
    """Read `fit`'s x and y. Returns the fitted rows, and each factor's inputs on all rows."""
    inputs = reader.select(kernel, x)
    if is_traced(inputs):
        raise TypeError("x is traced, but fit runs in Python. Under jit or vmap use hs.fit_map.")
    inputs = tuple(np.array(a, np.float64) for a in inputs)
    for part, values in zip(parts(kernel), inputs, strict=True):
        part.check_codes(values)
    rows = Rows(np.ones((len(inputs[0]), 1)), inputs)
    data, seen = Observed.checked(rows, y, extras, family)
    if seen.any():
        columns = {"y": data.y, "x": data.rows.inputs[0][:, 0]}
        require_no_total_row(columns, "y", np.flatnonzero(seen)[-1])
    return data, inputs


@dataclass(frozen=True)
class Moments:
    """Counts, means and standard deviations (with n - 1) of the response and of the inputs."""

    count: int
    skipped: int
    center: float
    scale: float
    sds: list[np.ndarray]


def _tally(part: Observed) -> np.ndarray:
    """Rows of total weight, mean and sum of squared deviations, for y and each input column."""
    columns = [part.y - part.offset, *(column for x in part.rows.inputs for column in x.T)]
    return np.array([tally(column, part.weights) for column in columns]).T


def tally(values: np.ndarray, weights: np.ndarray | None) -> tuple[float, float, float]:
    if not len(values):
        return 0, 0, 0
    total = len(values) if weights is None else weights.sum()
    mean = np.average(values, weights=weights)
    return total, mean, total * np.average((values - mean) ** 2, weights=weights)


def deviation(total: float, squares: np.ndarray | float) -> np.ndarray:
    """The sd of rows that count as many times as their weights."""
    return np.sqrt(squares / max(total - 1, total / 2))


def moments_of(data: Observed, family: type[Family]) -> Moments:
    """The data's `Moments`, with the response's center and scale taken on the scale of the link."""
    if family._robust and len(data.y):
        data = replace(data, y=winsorized(data.y - data.offset, data.weights) + data.offset)
    found = moments([data])
    if family._link in ("identity", None):
        return found
    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    center = float(family._level(data.y, data.offset, weights, data.trials))
    return replace(found, center=center, scale=1.0)


def moments(pieces: Iterable[Observed], across_processes: bool = False) -> Moments:
    """The `Moments` of rows that come in pieces, pooled over the processes if need be."""
    tallies = []
    counts = np.zeros(2, int)
    widths = []
    for part in pieces:
        tallies.append(_tally(part))
        counts += len(part.y), part.skipped
        widths = [x.shape[1] for x in part.rows.inputs]
    if not tallies:
        raise ValueError(
            "The iterator of chunks is empty. One that was read before must be made anew."
        )
    table = np.array(tallies)
    if across_processes:
        table = np.concatenate(gather(table))
        counts = gather(counts[None]).sum(axis=(0, 1))
    if not counts[0]:
        raise no_response()
    totals, means, squares = table.transpose(1, 0, 2)
    total = totals[:, 0].sum()
    mean = (totals * means).sum(axis=0) / total
    sd = deviation(total, (squares + totals * (means - mean) ** 2).sum(axis=0))
    sds = np.split(sd[1:], np.cumsum(widths))[:-1]
    return Moments(int(counts[0]), int(counts[1]), float(mean[0]), float(sd[0]), sds)


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's `array`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))
