"""Recurrences along a series, by halving.

Two steps of x_i = A_i x_(i-1) + b_i are one step of the same form, with A₂A₁ and A₂b₁ + b₂. So
pairs of steps are merged, the series of half the length is solved, and the steps between are filled
in. That is O(n) work in O(log n) NumPy calls, with no loop over the rows.

Matrices are small, and are stacked along their last axis: (rows, columns, n).
"""

import math
from collections.abc import Callable

import numpy as np

# The steps that are multiplied out into one dense block. Longer runs cost more arithmetic, and
# shorter ones leave more to the slower recurrence between them.
_RUN_STEPS = 16


def times(*matrices: np.ndarray) -> np.ndarray:
    """Return the product of stacks of matrices."""
    *others, product = matrices
    for matrix in reversed(others):
        product = np.einsum("ijn,jkn->ikn", matrix, product)
    return product


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(0, 1)


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return outer · inner · outerᵀ."""
    return times(outer, inner, transposed(outer))


def previous(values: np.ndarray) -> np.ndarray:
    """Return each step's predecessor, and zero for the first."""
    return np.concatenate([np.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second of each whole pair of steps, contiguous for speed."""
    return values[..., :-1:2].copy(), values[..., 1::2].copy()


def _interleave(first: np.ndarray, odd: np.ndarray, even: np.ndarray) -> np.ndarray:
    """Return a whole series from its step 0, its steps 1, 3, ... and its steps 2, 4, ...."""
    length = 1 + odd.shape[2] + even.shape[2]
    series = np.empty((*odd.shape[:2], length))
    series[..., 0] = first
    series[..., 1::2] = odd
    series[..., 2::2] = even
    return series


def forward_recurrence(
    steps: np.ndarray, added: np.ndarray, act: Callable[..., np.ndarray] = times
) -> np.ndarray:
    """Return x_i = act(steps_i, x_(i-1)) + added_i, starting from zero.

    With `sandwich` to `act`, x is a covariance.
    """
    length = added.shape[2]
    if length == 1:
        return added

    first_steps, second_steps = _pairs(steps)
    merged_steps = times(second_steps, first_steps)
    merged_added = act(second_steps, added[..., :-1:2]) + added[..., 1::2]
    odd = forward_recurrence(merged_steps, merged_added, act)

    before_even = odd[..., : (length - 1) // 2]
    even = act(steps[..., 2::2], before_even) + added[..., 2::2]
    return _interleave(added[..., 0], odd, even)


def backward_recurrence(
    steps: np.ndarray, added: np.ndarray, act: Callable[..., np.ndarray] = times
) -> np.ndarray:
    """Return x_i = act(steps_(i+1)ᵀ, x_(i+1)) + added_i, starting from the end."""
    reversed_steps = previous(transposed(steps)[..., ::-1])
    return forward_recurrence(reversed_steps, added[..., ::-1], act)[..., ::-1]


def _damping(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return (I + covariance · information)⁻¹, by cofactors, for up to three rows."""
    size = len(covariance)
    matrix = times(covariance, information) + np.eye(size)[:, :, None]
    if size == 1:
        return 1 / matrix

    if size == 2:
        adjugate = np.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    else:
        rows = [np.cross(matrix[:, i - 2], matrix[:, i - 1], axis=0) for i in range(3)]
        adjugate = np.array(rows)

    determinant = np.sum(adjugate[0] * matrix[:, 0], axis=0)
    return adjugate / determinant


def riccati_recurrence(steps: np.ndarray, added: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return P_i = steps_i (P_(i-1)⁻¹ + information_i)⁻¹ steps_iᵀ + added_i, starting from zero.

    Two such steps are one of the same form (Särkkä and García-Fernández 2021).
    """
    length = added.shape[2]
    if length == 1:
        return added

    first_steps, second_steps = _pairs(steps)
    first_added, second_added = _pairs(added)
    first_information, second_information = _pairs(information)

    damping = _damping(first_added, second_information)
    damped_steps = times(damping, first_steps)
    odd = riccati_recurrence(
        times(second_steps, damped_steps),
        sandwich(second_steps, times(damping, first_added)) + second_added,
        times(transposed(damped_steps), second_information, first_steps) + first_information,
    )

    before_even = odd[..., : (length - 1) // 2]
    updated = times(_damping(before_even, information[..., 2::2].copy()), before_even)
    even = sandwich(steps[..., 2::2].copy(), updated) + added[..., 2::2]
    return _interleave(added[..., 0], odd, even)


def _by_place_in_run(values: np.ndarray) -> np.ndarray:
    """Return (..., n) values as (steps of a run, ..., runs), padded with zeros."""
    *leading, length = values.shape
    padding = [(0, 0)] * len(leading) + [(0, -length % _RUN_STEPS)]
    runs = np.pad(values, padding).reshape(*leading, -1, _RUN_STEPS)
    return np.moveaxis(runs, -1, 0).copy()


class SemiseparableTriangle:
    """The lower triangular (n, n) matrix that takes y to `out` through a state x of size q:

        out_i = diagonal_i y_i + readouts_i · x_(i-1),    x_i = steps_i x_(i-1) + gains_i y_i.

    Runs of steps are multiplied out, so that many columns cost a few matmuls.

    Args:
        steps: (q, q, n).
        gains: (q, n).
        readouts: (q, n).
        diagonal: (n,).
    """

    def __init__(
        self, steps: np.ndarray, gains: np.ndarray, readouts: np.ndarray, diagonal: np.ndarray
    ) -> None:
        size = len(steps)
        run_count = math.ceil(len(diagonal) / _RUN_STEPS)
        steps = _by_place_in_run(steps)
        gains = _by_place_in_run(gains)
        readouts = _by_place_in_run(readouts)
        diagonal = _by_place_in_run(diagonal)

        # Both are linear maps. Their columns are the state before the run, and then the run's y.
        state = np.zeros((size, size + _RUN_STEPS, run_count))
        outputs = np.zeros((_RUN_STEPS, size + _RUN_STEPS, run_count))
        state[range(size), range(size)] = 1

        for i in range(_RUN_STEPS):
            column = size + i
            outputs[i, :column] = times(readouts[i][None], state[:, :column])[0]
            outputs[i, column] = diagonal[i]
            state[:, :column] = times(steps[i], state[:, :column])
            state[:, column] = gains[i]

        outputs = np.moveaxis(outputs, 2, 0).copy()
        self._state_from_state = state[:, :size]
        self._state_from_y = np.moveaxis(state[:, size:], 2, 0).copy()
        self._out_from_state = outputs[:, :, :size]
        self._out_from_y = outputs[:, :, size:]

    def _split(self, values: np.ndarray) -> np.ndarray:
        """Return (n, k) values as (runs, steps of a run, k), padded with zeros."""
        padded = np.pad(values, ((0, -len(values) % _RUN_STEPS), (0, 0)))
        return padded.reshape(len(self._out_from_y), _RUN_STEPS, values.shape[1])

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        y = self._split(values)
        out = self._out_from_y @ y

        added = np.moveaxis(self._state_from_y @ y, 0, 2)
        states = forward_recurrence(self._state_from_state, added)
        out[1:] += self._out_from_state[1:] @ np.moveaxis(states, 2, 0)[:-1].copy()
        return out.reshape(len(y) * _RUN_STEPS, y.shape[2])[: len(values)]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """Return the transpose times (n, k) values."""
        y = self._split(values)
        out = self._out_from_y.mT @ y

        # The state at the end of a run is read by the next one.
        read = np.moveaxis(self._out_from_state.mT @ y, 0, 2)
        read_by_next = previous(read[..., ::-1])[..., ::-1]
        states = backward_recurrence(self._state_from_state, read_by_next)
        out += self._state_from_y.mT @ np.moveaxis(states, 2, 0).copy()
        return out.reshape(len(y) * _RUN_STEPS, y.shape[2])[: len(values)]
