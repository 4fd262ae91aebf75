"""Laplace's method for K predictors η_k = offset_k + A_k (Fz)_k, where z is standard normal.

The posterior precision is H = I + FᵀGF, and G has the blocks A_kᵀ W_kl A_l, for each row's K × K
precision W. F is diagonal, or else a root of an earlier posterior. The time is O(n (Σ m_k)²).
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from .._arrays import dot, frozen, on_cpu
from ..conditioning._laplace import Gaussian
from ..conditioning.designs._linalg import cholesky, epsilon, inverse_root, invert_lower
from ..inference._newton import SHORTEST, SHRINK
from ..optimize._implicit import stationary
from ..posterior._row_laplace import log_det
from ._predictor import split
from ._rows import JointResponses

_MAX_STEPS = 200
# A loss of this power of the float's precision, in nats, may be rounding.
_SLACK_POWER = 0.3
# The rows of a chunk on a CPU, whose features then stay in its cache.
_CHUNK_ROWS = 2000
# From this tolerance up, the last Newton step may take the Hessian of the one before.
_ROUGH_TOLERANCE = 1e-3
# The steps from the mode to the mean, and the share of each that is taken.
_CENTERING_STEPS = 5
_DAMPING = 0.7


def in_chunks(values: Array) -> Array:
    """(n, ...) as (chunks, ..., rows), padded with zeros. XLA's products are twice as fast so."""
    n = len(values)
    chunks = -(-n // _CHUNK_ROWS) if on_cpu() else 1
    rows = -(-n // chunks)
    padded = jnp.pad(values, [(0, chunks * rows - n)] + [(0, 0)] * (values.ndim - 1))
    return jnp.moveaxis(padded.reshape(chunks, rows, *values.shape[1:]), 1, -1)


def in_rows(chunks: Array, n: int) -> Array:
    """The inverse of `in_chunks`."""
    return jax.lax.collapse(jnp.moveaxis(chunks, -1, 1), 0, 2)[:n]


class JointMode(NamedTuple):
    z: Array
    eta: Array
    lower: Array  # the factor of the true Hessian, as it was before the last step
    converged: Array


class _Search(NamedTuple):
    mode: JointMode
    anchor: Array  # where the likelihood is expanded; after the first step, the predictors
    decrement: Array
    steps: Array
    stopped: Array


class JointLaplace(eqx.Module):
    features: tuple[Array, ...]  # each A_k, `in_chunks`
    factor: Array
    responses: JointResponses

    def _split(self, values: Array) -> list[Array]:
        return split(values, [each.shape[1] for each in self.features])

    def scaled(self, values: Array, transposed: bool = False) -> Array:
        """F or Fᵀ times a vector or a matrix."""
        if self.factor.ndim == 1:
            return self.factor.reshape(-1, *[1] * (values.ndim - 1)) * values
        return dot(self.factor.T if transposed else self.factor, values)

    def _values(self, z: Array) -> Array:
        weights = self._split(self.scaled(z))
        values = [
            jnp.sum(a * w[None, :, None], axis=1)
            for a, w in zip(self.features, weights, strict=True)
        ]
        return in_rows(jnp.stack(values, axis=1), len(self.responses.weights))

    def predictors(self, z: Array) -> Array:
        return self.responses.offset + self._values(z)

    def transposed(self, values: Array) -> Array:
        """Each A_kᵀ times its column of the `values`, end to end."""
        chunks = in_chunks(values)
        sums = [dot(a, chunks[:, k, :, None]).sum(axis=0) for k, a in enumerate(self.features)]
        return jnp.concatenate(sums)[:, 0]

    def _pull(self, slope: Array) -> Array:
        return self.scaled(self.transposed(slope), transposed=True)

    def gram(self, precision: Array) -> Array:
        """G."""
        count = len(self.features)

        def add(sums: dict, chunk: tuple[tuple[Array, ...], Array]) -> tuple[dict, None]:
            features, weights = chunk
            blocks = {
                (k, j): dot(features[k], (weights[k, j, None] * features[j]).T) for k, j in sums
            }
            return jax.tree.map(jnp.add, sums, blocks), None

        sizes = [each.shape[1] for each in self.features]
        pairs = itertools.combinations_with_replacement(range(count), 2)
        zeros = {(k, j): jnp.zeros((sizes[k], sizes[j]), precision.dtype) for k, j in pairs}
        chunks = self.features, in_chunks(precision)
        upper = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, chunks)[0]
        return jnp.block(
            [[upper[k, j] if k <= j else upper[j, k].T for j in range(count)] for k in range(count)]
        )

    def _hessian(self, precision: Array) -> Array:
        """H."""
        gram = self.scaled(self.scaled(self.gram(precision), True).T, True)
        return jnp.eye(len(gram), dtype=gram.dtype) + gram

    def _gain(self, mode: JointMode, step: Array, move: Array, size: Array | float) -> Array:
        """In the log joint density, where the `step` in z makes that `move` in the predictors."""
        # Row by row, so that the sum keeps its digits.
        before = self.responses.terms(mode.eta)
        after = self.responses.terms(mode.eta + size * move)
        gain = jnp.sum(after - before) - size * dot(step, mode.z + size * step / 2)
        return jnp.nan_to_num(gain, nan=-jnp.inf)

    def _step(self, search: _Search, tolerance: float) -> _Search:
        mode = search.mode
        is_later = search.steps > 0
        slope, curvature, precision = self.responses.slopes(search.anchor)
        expected = jnp.sum(precision * (search.anchor - mode.eta)[:, None], axis=2)
        gradient = self._pull(slope + expected) - mode.z
        lower = cholesky(self._hessian(precision))
        step = cho_solve((lower, True), gradient)
        move = self._values(step)
        if not self.responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            lower = cholesky(self._hessian(curvature))
            other = cho_solve((lower, True), gradient)
            other_move = self._values(other)
            gain = self._gain(mode, other, other_move, 1.0)
            better = is_later & (gain > self._gain(mode, step, move, 1.0))
            step = jnp.where(better, other, step)
            move = jnp.where(better, other_move, move)
        decrement = dot(gradient, step)

        slack = epsilon() ** _SLACK_POWER
        size = jax.lax.while_loop(
            lambda size: (size > SHORTEST) & (self._gain(mode, step, move, size) < -slack),
            lambda size: size / SHRINK,
            jnp.ones_like(decrement),
        )
        accepted = size > SHORTEST
        z = jnp.where(accepted, mode.z + size * step, mode.z)
        eta = jnp.where(accepted, mode.eta + size * move, mode.eta)

        stalled = (decrement < slack) & (decrement > search.decrement / 2)
        is_peak = jnp.isfinite(lower[-1, -1])
        converged = is_later & is_peak & ((decrement < tolerance) | stalled)
        if tolerance >= _ROUGH_TOLERANCE:
            left = self._pull(self.responses.slope(eta)) - z
            last = cho_solve((lower, True), left)
            is_close = accepted & (dot(left, last) < tolerance)
            z = jnp.where(is_close, z + last, z)
            eta = jnp.where(is_close, eta + self._values(last), eta)
            converged = converged | is_close
        stuck = ~jnp.isfinite(decrement) | (is_later & ~accepted)
        stopped = converged | stuck | (search.steps >= _MAX_STEPS)
        return _Search(
            JointMode(z, eta, lower, converged), eta, decrement, search.steps + 1, stopped
        )

    def mode(self, near: Array | None = None, tolerance: float = 1e-9) -> JointMode:
        """From predictors that are `near` it, if any are known. It carries no derivative.

        The `tolerance` is on the decrement before the last step, which is twice the nats it gains.
        """
        held, near = frozen((self, near))
        offset = held.responses.offset
        z = jnp.zeros(len(held.factor), offset.dtype)
        no = jnp.array(False)
        start = JointMode(z, offset, jnp.outer(z, z), no)
        endless = jnp.full((), jnp.inf, z.dtype)
        search = _Search(start, offset if near is None else near, endless, jnp.int32(0), no)
        return jax.lax.while_loop(
            lambda search: ~search.stopped, lambda search: held._step(search, tolerance), search
        ).mode

    def _at(self, mode: JointMode) -> tuple[Array, Array, Array]:
        """The mode with its implicit derivatives, the log joint density there, and H."""

        def gradient(z: Array) -> Array:
            return z - self._pull(self.responses.slope(self.predictors(z)))

        z = stationary(gradient, mode.z, lambda _, b: cho_solve((mode.lower, True), b))
        eta = self.predictors(z)
        joint = self.responses.terms(eta).sum() - dot(z, z) / 2
        return z, joint, self._hessian(self.responses.slopes(eta).precision)

    def posterior(self, mode: JointMode) -> Gaussian:
        """Around the mode. It is differentiable any number of times."""
        z, joint, hessian = self._at(mode)
        root = inverse_root(hessian).T
        return Gaussian(z, root, joint + jnp.log(jnp.diagonal(root)).sum())

    def evidence(self, mode: JointMode) -> Gaussian:
        """The same, with a cheaper derivative of the evidence alone."""
        z, joint, hessian = self._at(mode)
        lower = cholesky(jax.lax.stop_gradient(hessian))
        return Gaussian(z, invert_lower(lower).T, joint - log_det(hessian, lower) / 2)

    def _covariances(self, root: Array) -> Array:
        """(n, K, K): of each row's predictors, for weights whose covariance has this `root`."""
        roots = self._split(self.scaled(root))

        def of_chunk(features: tuple[Array, ...]) -> Array:
            loadings = jnp.stack([dot(part.T, a) for part, a in zip(roots, features, strict=True)])
            return jnp.sum(loadings[:, None] * loadings[None], axis=2)

        return in_rows(jax.lax.map(of_chunk, self.features), len(self.responses.weights))

    def centered(self, found: Gaussian) -> Gaussian:
        """Moved from the mode to the mean, if the density is not concave.

        The mode of a log sd is too low, since the other predictors have fitted some of the noise.
        At the mean the log posterior's slope is zero on average. To second order that adds
        -∇ tr(CV) / 2 to each row's slope, for its curvature C and its predictors' covariance V.
        """
        if self.responses.likelihood._concave:
            return found

        def step(found: Gaussian, _: None) -> tuple[Gaussian, None]:
            eta = self.predictors(found.z)
            slopes = self.responses.slopes(eta)
            root = inverse_root(self._hessian(slopes.precision)).T
            spread = self._covariances(root)
            skew = jax.grad(lambda eta: jnp.sum(self.responses.curvature(eta) * spread))(eta)
            move = _DAMPING * dot(root, dot(self._pull(slopes.slope - skew / 2) - found.z, root))
            # The expansion holds for about an sd.
            variances = jnp.diagonal(spread, axis1=1, axis2=2)
            squares = self._values(move) ** 2 / jnp.where(variances > 0, variances, 1)
            move = move * jax.lax.rsqrt(jnp.maximum(squares.max(), 1))
            return Gaussian(found.z + move, root, found.evidence), None

        return jax.lax.scan(step, found, length=_CENTERING_STEPS)[0]
