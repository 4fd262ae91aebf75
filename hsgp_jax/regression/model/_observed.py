"""The responses of a regression, checked, and their moments.

`Observed.checked` tests y against its likelihood's support, and drops the rows that are missing.
`moments_of` takes its center and scale, which set the default priors and the starting points.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Values, as_numbers, is_traced, require_finite, take
from ...kernels._base import Kernel
from ...kernels._parts import parts
from ...likelihoods._checks import (
    check_responses,
    columns_of,
    fitted_rows,
    no_response,
    no_weight,
    require_counts,
    require_sound,
)
from ...likelihoods._continuous import Gaussian
from ...likelihoods._family import Family
from ...likelihoods._rows import RowLikelihood, winsorized
from ...tables._totals import require_no_total_row
from ._design import Rows
from ._reading import InputReader

# An offset that leaves this sd to be explained, on the scale of a log or a logit, is a mistake:
# that is a factor of over fifty.
_WILD_OFFSET_SD = 4.0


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
    # The number of rows that were dropped.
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
        """Check the responses and drop the missing. Also returns (n,) flags of the rows kept."""
        n = len(rows.columns)
        offset, trials, se, weights = extras

        others = None
        # `vector` refuses a traced y, with a remedy.
        if not is_traced(y):
            y, others = columns_of(family, as_numbers(y, name), n)
        y = vector(y, name, n, broadcast=False)
        if others is not None:
            others = np.array(others, float)

        offset = vector(0.0 if offset is None else offset, "offset", n)
        if _counts_trials(family, trials):
            trials = vector(1.0 if trials is None else trials, "trials", n)
        elif trials is not None:
            raise ValueError(
                f"trials is for the binomial likelihoods, not {family._name!r}. For exposure use "
                "offset."
            )
        check_responses(family, y, trials, name)

        if weights is not None:
            weights = vector(weights, "weights", n)
        se = known_noise(se, n, family, needed=False)

        kept = fitted_rows(y, offset, weights, se)[0]
        if not kept.any() and not np.isnan(y).all():
            raise no_weight()
        if family._link in ("log", "logit"):
            _require_offset_on_link_scale(family, *take((y, offset, trials), kept))

        whole = cls(
            rows=rows,
            y=y,
            offset=offset,
            trials=trials,
            skipped=n - int(kept.sum()),
            se=se,
            weights=weights,
            others=others,
            needs_offset=bool(offset[kept].any()),
        )
        if kept.all():
            return whole, kept
        return whole.take(kept), kept

    def take(self, index: np.ndarray) -> "Observed":
        """Some of the rows."""
        return replace(
            self,
            rows=take(self.rows, index),
            y=self.y[index],
            offset=self.offset[index],
            trials=take(self.trials, index),
            se=take(self.se, index),
            weights=take(self.weights, index),
            others=take(self.others, index),
        )

    def written_out(self) -> "Observed":
        """The same, with the coefficients' columns as a plain array."""
        return replace(self, rows=self.rows.written_out())

    def emptied(self) -> "Observed":
        """A copy with no rows, which still shows which of the optional columns new rows need."""
        trials = self.trials if self.needs_trials else None
        return replace(self, trials=trials).take(np.zeros(0, int))

    @property
    def needs_trials(self) -> bool:
        """Whether new observations must be given trials, since the fitted ones were not all 1."""
        if self.trials is None:
            return False
        was_emptied = not len(self.y)
        return was_emptied or bool(np.any(self.trials != 1))

    @property
    def responses(self) -> np.ndarray:
        """y, or (n, 1 + k) if it has further columns."""
        if self.others is None:
            return self.y
        return np.column_stack([self.y, self.others])

    def has_responses_of(self, other: "Observed") -> bool:
        """Whether both have the same responses, trials and weights, in the same order."""
        return (
            np.array_equal(self.responses, other.responses)
            and _equal_or_ones(self.trials, other.trials)
            and _equal_or_ones(self.weights, other.weights)
        )

    def likelihood(self, family: type[Family]) -> RowLikelihood:
        return RowLikelihood(family, self.responses, self.trials, self.se, self.weights)

    def is_conjugate(self, family: type[Family]) -> bool:
        """Whether the noise is normal with variance σ² / weight, so one reduction serves all σ."""
        return family is Gaussian and self.se is None


def _equal_or_ones(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Whether two columns are equal, where one that is absent counts as all ones."""
    first_values = 1 if first is None else first
    second_values = 1 if second is None else second
    return bool(np.all(first_values == second_values))


def observe(
    kernel: Kernel, reader: InputReader, x: Any, y: Any, extras: Extras, family: type[Family]
) -> tuple[Observed, tuple[np.ndarray, ...]]:
    """Read `fit`'s x and y. Returns the fitted rows, and each factor's inputs on all rows."""
    inputs = reader.select(kernel, x)
    if is_traced(inputs):
        raise TypeError("x is traced, but fit runs in Python. Under jit or vmap use hs.fit_map.")
    inputs = tuple(np.array(values, np.float64) for values in inputs)
    for part, values in zip(parts(kernel), inputs, strict=True):
        part.check_codes(values)

    data, kept = Observed.checked(Rows.with_intercept(inputs), y, extras, family)
    if kept.any():
        columns = {"y": data.y, "x": data.rows.inputs[0][:, 0]}
        last_row = np.flatnonzero(kept)[-1]
        require_no_total_row(columns, "y", last_row)
    return data, inputs


# Checks of single columns.


def vector(values: Values, name: str, n: int, broadcast: bool = True) -> np.ndarray:
    """One float64 for each of n rows, from (n,), (n, 1), or a scalar if that may be `broadcast`."""
    if is_traced(values):
        raise TypeError(
            f"{name} is traced, but this fit runs in Python. Under jit or vmap use hs.fit_map."
        )
    # A copy, since the caller may go on to change theirs.
    array = np.array(as_numbers(values, name), np.float64)

    is_column = array.shape in ((n,), (n, 1))
    is_scalar = broadcast and array.ndim == 0
    if not (is_column or is_scalar):
        raise ValueError(
            f"{name} must have one value for each of the {n} rows, got shape {array.shape}."
        )
    return np.broadcast_to(array.reshape(-1), (n,))


def known_noise(
    se: Any, n: int, family: type[Family], needed: np.ndarray | bool = True
) -> np.ndarray | None:
    """`se` as (n,) or None, checked on the rows where it is `needed`."""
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


def _counts_trials(family: type[Family], trials: Values | None) -> bool:
    """Whether rows have trials. A user's likelihood, which has no link, has no default of 1."""
    return family._takes("trials") and (trials is not None or family._link is not None)


def trials_to_predict(
    trials: Values | None, n: int, family: type[Family], fitted: Observed | None, with_noise: bool
) -> np.ndarray | None:
    """The (n,) trials of new rows, checked; or None unless their observations depend on them."""
    if trials is not None and not family._takes("trials"):
        raise ValueError(f"trials is for the binomial likelihoods, not {family._name!r}.")
    if not (with_noise and _counts_trials(family, trials)):
        return None
    if trials is None and fitted is not None and fitted.needs_trials:
        raise ValueError('kind="observation" needs trials= for the new rows.')

    trials = vector(1.0 if trials is None else trials, "trials", n)
    require_finite(trials, "trials")
    require_counts(trials, "trials")
    return trials


def _require_offset_on_link_scale(
    family: type[Family], y: np.ndarray, offset: np.ndarray, trials: np.ndarray | None
) -> None:
    """Refuse an offset that varies far more than the responses do, on the scale of the link."""
    # A count at its bound agrees with any offset beyond it.
    is_inside = y > 0
    if trials is not None:
        is_inside &= y < trials
    if not (is_inside.any() and np.ptp(offset) > _WILD_OFFSET_SD):
        return

    linked = family._saturated(*take((y, trials), is_inside))
    unexplained_sd = np.std(linked - offset[is_inside])
    if unexplained_sd > max(_WILD_OFFSET_SD, 3 * np.std(linked)):
        raise ValueError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, but it is on the "
            f"scale of the {family._link} link, where the responses vary by only "
            f"{np.ptp(linked):.2g}. For an exposure, pass its log."
        )


def require_once(given: np.ndarray, held: np.ndarray | None) -> None:
    """Refuse an `offset=` that is the one which the formula's `offset()` adds already."""
    if held is not None and held.any() and np.allclose(given, held, atol=0):
        raise ValueError(
            "offset= repeats the offset that the model reads from the table, so it would count "
            "twice. Leave offset= out."
        )


# Moments.


@dataclass(frozen=True)
class Moments:
    """Counts, means and standard deviations (with n - 1) of the response and of the inputs."""

    count: int  # of the fitted rows
    skipped: int
    center: float  # of the response less its offset
    scale: float
    sds: list[np.ndarray]  # (D,) for each factor's inputs


def moments_of(data: Observed, family: type[Family]) -> Moments:
    """The data's `Moments`, with the response's center and scale taken on the scale of the link.

    For a log or a logit that scale is 1.
    """
    if family._robust and len(data.y):
        # Outliers should not widen the priors of a likelihood that will ignore them.
        data = replace(data, y=winsorized(data.y - data.offset, data.weights) + data.offset)
    moments = pooled_moments([data])
    if family._link in ("identity", None):
        return moments

    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    center = float(family._level(data.y, data.offset, weights, data.trials))
    return replace(moments, center=center, scale=1.0)


def pooled_moments(pieces: Iterable[Observed], across_processes: bool = False) -> Moments:
    """The `Moments` of rows that come in pieces, pooled over the processes if need be."""
    tallies = []
    counts = np.zeros(2, int)
    widths = []
    for piece in pieces:
        tallies.append(_tallies_of(piece))
        counts += (len(piece.y), piece.skipped)
        widths = [x.shape[1] for x in piece.rows.inputs]
    if not tallies:
        raise ValueError(
            "The iterator of chunks is empty. One that was read before must be made anew."
        )

    table = np.array(tallies)
    if across_processes:
        table = np.concatenate(gather(table))
        counts = gather(counts[None]).sum(axis=(0, 1))
    fitted, skipped = counts.tolist()
    if not fitted:
        raise no_response()

    # Each is (pieces, columns). The squares within the pieces and between them add up.
    weights, means, squares = table.transpose(1, 0, 2)
    total_weight = weights[:, 0].sum()
    mean = (weights * means).sum(axis=0) / total_weight
    total_squares = (squares + weights * (means - mean) ** 2).sum(axis=0)
    sd = deviation(total_weight, total_squares)

    input_sds = np.split(sd[1:], np.cumsum(widths))[:-1]
    return Moments(fitted, skipped, center=float(mean[0]), scale=float(sd[0]), sds=input_sds)


def _tallies_of(piece: Observed) -> np.ndarray:
    """The `tally` of y less its offset, and of each input column: (3, columns)."""
    input_columns = [column for x in piece.rows.inputs for column in x.T]
    columns = [piece.y - piece.offset, *input_columns]
    return np.array([tally(column, piece.weights) for column in columns]).T


def tally(values: np.ndarray, weights: np.ndarray | None) -> tuple[float, float, float]:
    """The total weight, the weighted mean, and the weighted sum of squared deviations."""
    if not len(values):
        return 0, 0, 0
    total = len(values) if weights is None else weights.sum()
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    return total, mean, total * variance


def deviation(total: float, squares: np.ndarray | float) -> np.ndarray:
    """The sd of rows that count as many times as their weights, from their `tally`."""
    # Weights may add up to 1 or less.
    degrees_of_freedom = max(total - 1, total / 2)
    return np.sqrt(squares / degrees_of_freedom)


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's `array`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))
