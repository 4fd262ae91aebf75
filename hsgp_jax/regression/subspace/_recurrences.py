"""Recurrences along a series, by halving: pairs of steps are merged, solved, and then filled in.

That is O(n) work in O(log n) NumPy calls. Matrices are small, and stacked along their last axis.
"""

from collections.abc import Callable

import numpy as np

_RUN = 16


def times(*matrices: np.ndarray) -> np.ndarray:
    """The product of stacks of matrices."""
    product = matrices[-1]
    for matrix in matrices[-2::-1]:
        product = np.einsum("ijn,jkn->ikn", matrix, product)
    return product


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(0, 1)


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return times(outer, inner, transposed(outer))


def earlier(values: np.ndarray) -> np.ndarray:
    """Each step's predecessor, and zero for the first."""
    return np.concatenate([np.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second of each whole pair of steps."""
    return values[..., :-1:2].copy(), values[..., 1::2].copy()


def _woven(first: np.ndarray, odd: np.ndarray, even: np.ndarray) -> np.ndarray:
    out = np.empty((*odd.shape[:2], 1 + odd.shape[2] + even.shape[2]))
    out[..., 0] = first[..., 0]
    out[..., 1::2] = odd
    out[..., 2::2] = even
    return out


def linear(
    steps: np.ndarray, added: np.ndarray, act: Callable[..., np.ndarray] = times
) -> np.ndarray:
    """x_i = steps_i · x_(i-1) + added_i, from zero. With `sandwich` to `act`, x is a covariance."""
    if (n := added.shape[2]) == 1:
        return added
    first, second = _halves(steps)
    odd = linear(times(second, first), act(second, added[..., :-1:2]) + added[..., 1::2], act)
    return _woven(added, odd, act(steps[..., 2::2], odd[..., : (n - 1) // 2]) + added[..., 2::2])


def backward(
    steps: np.ndarray, added: np.ndarray, act: Callable[..., np.ndarray] = times
) -> np.ndarray:
    """x_i = steps_(i+1)ᵀ · x_(i+1) + added_i, from the end."""
    return linear(earlier(transposed(steps)[..., ::-1]), added[..., ::-1], act)[..., ::-1]


def _damping(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(I + covariance · information)⁻¹, by cofactors, for up to three rows."""
    m = times(covariance, information) + np.eye(len(covariance))[:, :, None]
    if len(m) == 1:
        return 1 / m
    if len(m) == 2:
        adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    else:
        adjugate = np.array([np.cross(m[:, i - 2], m[:, i - 1], axis=0) for i in range(3)])
    return adjugate / np.sum(adjugate[0] * m[:, 0], axis=0)


def riccati(steps: np.ndarray, added: np.ndarray, information: np.ndarray) -> np.ndarray:
    """P_i = steps_i (P_(i-1)⁻¹ + information_i)⁻¹ steps_iᵀ + added_i, from zero.

    Two such steps are one of the same form (Särkkä and García-Fernández 2021).
    """
    if (n := added.shape[2]) == 1:
        return added
    (a1, a2), (c1, c2), (j1, j2) = map(_halves, (steps, added, information))
    damping = _damping(c1, j2)
    damped = times(damping, a1)
    odd = riccati(
        times(a2, damped),
        sandwich(a2, times(damping, c1)) + c2,
        times(transposed(damped), j2, a1) + j1,
    )
    before = odd[..., : (n - 1) // 2]
    seen = times(_damping(before, information[..., 2::2].copy()), before)
    return _woven(added, odd, sandwich(steps[..., 2::2].copy(), seen) + added[..., 2::2])


class Triangle:
    """The lower triangular matrix that takes y to out_i = own_i y_i + seen_i · x_(i-1).

    The state is x_i = steps_i x_(i-1) + gains_i y_i. Runs of steps are multiplied out, so that many
    columns cost a few matmuls.
    """

    def __init__(
        self, steps: np.ndarray, gains: np.ndarray, seen: np.ndarray, own: np.ndarray
    ) -> None:
        q = len(steps)
        runs = -(-len(own) // _RUN)

        def by_run(values: np.ndarray) -> np.ndarray:
            padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -len(own) % _RUN)])
            return np.moveaxis(padded.reshape(*values.shape[:-1], runs, _RUN), -1, 0).copy()

        # Both are linear in the state before the run, and then in its y.
        state = np.zeros((q, q + _RUN, runs))
        out = np.zeros((_RUN, q + _RUN, runs))
        state[range(q), range(q)] = 1
        for i, (step, gain, row, entry) in enumerate(
            zip(*map(by_run, (steps, gains, seen, own)), strict=True)
        ):
            known = state[:, : q + i]
            out[i, : q + i] = times(row[None], known)[0]
            out[i, q + i] = entry
            state[:, : q + i] = times(step, known)
            state[:, q + i] = gain
        out = np.moveaxis(out, 2, 0).copy()
        self._steps = state[:, :q]
        self._gains = np.moveaxis(state[:, q:], 2, 0).copy()
        self._seen = out[:, :, :q]
        self._within = out[:, :, q:]

    def _by_run(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, -len(values) % _RUN), (0, 0)))
        return padded.reshape(len(self._within), _RUN, values.shape[1])

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        y = self._by_run(values)
        out = self._within @ y
        states = linear(self._steps, np.moveaxis(self._gains @ y, 0, 2))
        out[1:] += self._seen[1:] @ np.moveaxis(states, 2, 0)[:-1].copy()
        return out.reshape(len(y) * _RUN, y.shape[2])[: len(values)]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        y = self._by_run(values)
        out = self._within.mT @ y
        later = np.moveaxis(self._seen.mT @ y, 0, 2)
        states = backward(self._steps, earlier(later[..., ::-1])[..., ::-1])
        out += self._gains.mT @ np.moveaxis(states, 2, 0).copy()
        return out.reshape(len(y) * _RUN, y.shape[2])[: len(values)]
