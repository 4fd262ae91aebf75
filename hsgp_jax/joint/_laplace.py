"""Laplace's method for K predictors η_k = offset_k + A_k (Fz)_k, where z is standard normal.

A_k holds the features of predictor k, which has m_k weights. F is diagonal, with their scales, or
else it is a root of an earlier posterior. Newton's method finds the mode ẑ, where the posterior
precision is

    H = I + FᵀGF,    G_kl = A_kᵀ W_kl A_l,

for each row's K × K precision W. The log marginal likelihood is ℓ(ẑ) - ẑᵀẑ / 2 - ½ log det H. A
step takes O(n (Σ m_k)²) time.
"""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from .._arrays import dot, frozen, on_cpu
from ..conditioning._laplace import WeightGaussian
from ..conditioning.designs._linalg import cholesky, epsilon, inverse_root, invert_lower
from ..inference._newton import SHORTEST, SHRINK, has_stalled
from ..optimize._implicit import stationary
from ..posterior._row_laplace import log_det
from ._predictor import split
from ._rows import JointResponses

# This cap trades the time lost on a search that fails against giving up on one that is slow.
_MAX_NEWTON_STEPS = 200
# A loss of this power of the float's precision, in nats, may be rounding.
_ROUNDING_POWER = 0.3
# From this tolerance up, the last Newton step may take the Hessian of the one before.
_ROUGH_DECREMENT = 1e-3
# The rows of a chunk on a CPU, whose features then stay in its cache.
_CHUNK_ROWS = 2000
# The steps from the mode to the mean, each of which costs a Hessian.
_CENTERING_STEPS = 5
# The share of each that is taken, which trades speed against overshooting.
_CENTERING_SHARE = 0.7


def in_chunks(values: Array) -> Array:
    """Reshape (n, ...) to (chunks, ..., rows), padded with zeros.

    XLA's products are twice as fast in that form.
    """
    n = len(values)
    chunk_count = math.ceil(n / _CHUNK_ROWS) if on_cpu() else 1
    rows = math.ceil(n / chunk_count)

    padding = [(0, chunk_count * rows - n)] + [(0, 0)] * (values.ndim - 1)
    chunks = jnp.pad(values, padding).reshape(chunk_count, rows, *values.shape[1:])
    return jnp.moveaxis(chunks, 1, -1)


def in_rows(chunks: Array, n: int) -> Array:
    """Undo `in_chunks`, for `n` rows."""
    padded = jax.lax.collapse(jnp.moveaxis(chunks, -1, 1), 0, 2)
    return padded[:n]


def times_rows(matrices: Array, vectors: Array) -> Array:
    """Multiply each row's matrix, (n, K, K), by its vector, (n, K)."""
    return jnp.sum(matrices * vectors[:, None], axis=2)


class JointMode(NamedTuple):
    """The weights' mode, or the best point so far.

    Attributes:
        z: the weights, (p,).
        eta: the predictors there, (n, K).
        lower: the Cholesky factor of the true Hessian as it was before the last step, (p, p).
        converged: whether it is the mode.
    """

    z: Array
    eta: Array
    lower: Array
    converged: Array


class _JointNewtonState(NamedTuple):
    mode: JointMode
    expansion_point: Array  # of the likelihood; after the first step, `mode.eta`
    decrement: Array  # of the last step
    steps: Array
    stopped: Array


class _JointStepProposal(NamedTuple):
    z: Array  # the change of the weights, (p,)
    eta: Array  # the change of the predictors that follows, (n, K)


class JointLaplace(eqx.Module):
    """The posterior of the weights z, at given hyperparameters.

    Attributes:
        features: each A_k, `in_chunks`, so of shape (chunks, m_k, rows).
        factor: F, as its diagonal, (p,), or whole, (p, p).
        responses: the rows.
    """

    features: tuple[Array, ...]
    factor: Array
    responses: JointResponses

    # Products with the features.

    @property
    def _sizes(self) -> list[int]:
        return [features.shape[1] for features in self.features]

    def scaled(self, values: Array, transposed: bool = False) -> Array:
        """Return F, or Fᵀ, times a vector or a matrix."""
        if self.factor.ndim == 1:
            column = self.factor.reshape((-1,) + (1,) * (values.ndim - 1))
            return column * values
        return dot(self.factor.T if transposed else self.factor, values)

    def _values(self, z: Array) -> Array:
        """Return the predictors without their offset, (n, K)."""
        all_weights = split(self.scaled(z), self._sizes)
        values = []
        for features, weights in zip(self.features, all_weights, strict=True):
            values.append(jnp.sum(features * weights[None, :, None], axis=1))
        return in_rows(jnp.stack(values, axis=1), len(self.responses.weights))

    def predictors(self, z: Array) -> Array:
        """Return η for the weights z, (n, K)."""
        return self.responses.offset + self._values(z)

    def transposed(self, values: Array) -> Array:
        """Return each A_kᵀ times its column of the (n, K) `values`, end to end, (p,)."""
        chunks = in_chunks(values)
        products = []
        for k, features in enumerate(self.features):
            products.append(dot(features, chunks[:, k, :, None]).sum(axis=0))
        return jnp.concatenate(products)[:, 0]

    def _pull(self, slope: Array) -> Array:
        """Turn a gradient in the predictors, (n, K), into one in z, (p,)."""
        return self.scaled(self.transposed(slope), transposed=True)

    def gram(self, precision: Array) -> Array:
        """Return G, (p, p), for the rows' (n, K, K) precisions."""
        sizes = self._sizes
        count = len(sizes)

        def add_chunk(sums: dict, chunk: tuple[tuple[Array, ...], Array]) -> tuple[dict, None]:
            features, weights = chunk
            new_sums = {}
            for (k, j), total in sums.items():
                weighted = weights[k, j, None] * features[j]
                new_sums[k, j] = total + dot(features[k], weighted.T)
            return new_sums, None

        # Only the blocks on and above the diagonal are summed.
        pairs = itertools.combinations_with_replacement(range(count), 2)
        zeros = {(k, j): jnp.zeros((sizes[k], sizes[j]), precision.dtype) for k, j in pairs}
        chunks = (self.features, in_chunks(precision))
        # A derivative makes the weighted features again, and so need not store them.
        upper, _ = jax.lax.scan(jax.checkpoint(add_chunk, prevent_cse=False), zeros, chunks)

        block_rows = []
        for k in range(count):
            block_rows.append([upper[k, j] if k <= j else upper[j, k].T for j in range(count)])
        return jnp.block(block_rows)

    def _hessian(self, precision: Array) -> Array:
        """Return H, (p, p), for the rows' (n, K, K) precisions."""
        half_scaled = self.scaled(self.gram(precision), transposed=True)
        scaled = self.scaled(half_scaled.T, transposed=True)
        return jnp.eye(len(scaled), dtype=scaled.dtype) + scaled

    # Newton's method.

    def mode(self, near: Array | None = None, tolerance: float = 1e-9) -> JointMode:
        """Find the mode, which carries no derivative.

        Args:
            near: predictors, (n, K), that are near the mode's, if any are known. The first step
                expands the likelihood there.
            tolerance: on the decrement before the last step, which is twice the nats that it gains.
        """
        laplace, near = frozen((self, near))
        offset = laplace.responses.offset
        z = jnp.zeros(len(laplace.factor), offset.dtype)
        start = _JointNewtonState(
            mode=JointMode(z, offset, lower=jnp.outer(z, z), converged=jnp.array(False)),
            expansion_point=offset if near is None else near,
            decrement=jnp.full((), jnp.inf, z.dtype),
            steps=jnp.int32(0),
            stopped=jnp.array(False),
        )

        end = jax.lax.while_loop(
            lambda state: ~state.stopped, lambda state: laplace._step(state, tolerance), start
        )
        return end.mode

    def _gain(self, mode: JointMode, step: _JointStepProposal, size: Array | float) -> Array:
        """Return what `size` times the step adds to the log joint density, or -∞ if that is NaN."""
        # Row by row, so that the sum keeps its digits.
        before = self.responses.terms(mode.eta)
        after = self.responses.terms(mode.eta + size * step.eta)
        prior_loss = size * dot(step.z, mode.z + size * step.z / 2)
        return jnp.nan_to_num(jnp.sum(after - before) - prior_loss, nan=-jnp.inf)

    def _solve(self, lower: Array, gradient: Array) -> _JointStepProposal:
        """Return Newton's step, for a Hessian with the Cholesky factor `lower`."""
        z = cho_solve((lower, True), gradient)
        return _JointStepProposal(z, self._values(z))

    def _propose(self, state: _JointNewtonState) -> tuple[_JointStepProposal, Array, Array]:
        """Return a step, its decrement, and the Cholesky factor of the true Hessian."""
        mode = state.mode
        slope, curvature, precision = self.responses.derivatives(state.expansion_point)
        slope_at_mode = slope + times_rows(precision, state.expansion_point - mode.eta)
        gradient = self._pull(slope_at_mode) - mode.z

        lower = cholesky(self._hessian(precision))
        step = self._solve(lower, gradient)

        if not self.responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            lower = cholesky(self._hessian(curvature))
            true_step = self._solve(lower, gradient)
            gains_more = self._gain(mode, true_step, 1.0) > self._gain(mode, step, 1.0)
            is_better = (state.steps > 0) & gains_more
            step = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), true_step, step)

        return step, dot(gradient, step.z), lower

    def _step(self, state: _JointNewtonState, tolerance: float) -> _JointNewtonState:
        mode = state.mode
        step, decrement, lower = self._propose(state)

        rounding = epsilon() ** _ROUNDING_POWER

        def is_too_long(size: Array) -> Array:
            return (size > SHORTEST) & (self._gain(mode, step, size) < -rounding)

        size = jax.lax.while_loop(is_too_long, lambda size: size / SHRINK, jnp.ones_like(decrement))
        is_accepted = size > SHORTEST
        z = jnp.where(is_accepted, mode.z + size * step.z, mode.z)
        eta = jnp.where(is_accepted, mode.eta + size * step.eta, mode.eta)

        # The first step expands the likelihood elsewhere, so its decrement proves nothing.
        is_later = state.steps > 0
        is_peak = jnp.isfinite(lower[-1, -1])
        stalled = has_stalled(decrement, state.decrement, rounding, 0.5)
        converged = is_later & is_peak & ((decrement < tolerance) | stalled)

        if tolerance >= _ROUGH_DECREMENT:
            gradient = self._pull(self.responses.slope(eta)) - z
            last_step = self._solve(lower, gradient)
            is_close = is_accepted & (dot(gradient, last_step.z) < tolerance)
            z = jnp.where(is_close, z + last_step.z, z)
            eta = jnp.where(is_close, eta + last_step.eta, eta)
            converged = converged | is_close

        is_stuck = ~jnp.isfinite(decrement) | (is_later & ~is_accepted)
        return _JointNewtonState(
            mode=JointMode(z, eta, lower, converged),
            expansion_point=eta,
            decrement=decrement,
            steps=state.steps + 1,
            stopped=converged | is_stuck | (state.steps >= _MAX_NEWTON_STEPS),
        )

    # The Gaussian.

    def _at(self, mode: JointMode) -> tuple[Array, Array, Array]:
        """Return the mode with its implicit derivatives, the log joint density there, and H."""

        def gradient(z: Array) -> Array:
            return z - self._pull(self.responses.slope(self.predictors(z)))

        z = stationary(gradient, mode.z, lambda _, b: cho_solve((mode.lower, True), b))
        eta = self.predictors(z)
        log_joint = self.responses.total(eta) - dot(z, z) / 2
        hessian = self._hessian(self.responses.derivatives(eta).precision)
        return z, log_joint, hessian

    def posterior(self, mode: JointMode) -> WeightGaussian:
        """Return the Gaussian around the mode, which is differentiable any number of times."""
        z, log_joint, hessian = self._at(mode)
        root = inverse_root(hessian).T
        evidence = log_joint + jnp.log(jnp.diagonal(root)).sum()
        return WeightGaussian(z, root, evidence)

    def evidence(self, mode: JointMode) -> WeightGaussian:
        """Return the same Gaussian, with a cheaper derivative of the evidence alone."""
        z, log_joint, hessian = self._at(mode)
        lower = cholesky(jax.lax.stop_gradient(hessian))
        evidence = log_joint - log_det(hessian, lower) / 2
        return WeightGaussian(z, invert_lower(lower).T, evidence)

    def _covariances(self, root: Array) -> Array:
        """Return each row's covariance of its predictors, (n, K, K), given that `root` for z."""
        roots = split(self.scaled(root), self._sizes)

        def of_chunk(chunk: tuple[Array, ...]) -> Array:
            pairs = zip(roots, chunk, strict=True)
            loadings = jnp.stack([dot(own_root.T, features) for own_root, features in pairs])
            return jnp.sum(loadings[:, None] * loadings[None], axis=2)

        return in_rows(jax.lax.map(of_chunk, self.features), len(self.responses.weights))

    def centered(self, gaussian: WeightGaussian) -> WeightGaussian:
        """Move the Gaussian from the mode to the mean, if the density is not concave.

        The mode of a log sd is too low, since the other predictors have fitted some of the noise.
        At the mean the log posterior's slope is zero on average. To second order that adds
        -∇ tr(CV) / 2 to each row's slope, for its curvature C and its predictors' covariance V.
        """
        if self.responses.likelihood._concave:
            return gaussian

        def step(gaussian: WeightGaussian, _: None) -> tuple[WeightGaussian, None]:
            eta = self.predictors(gaussian.z)
            derivatives = self.responses.derivatives(eta)
            root = inverse_root(self._hessian(derivatives.precision)).T
            covariances = self._covariances(root)

            def trace(eta: Array) -> Array:
                return jnp.sum(self.responses.curvature(eta) * covariances)

            mean_slope = derivatives.slope - jax.grad(trace)(eta) / 2
            gradient = self._pull(mean_slope) - gaussian.z
            move = _CENTERING_SHARE * dot(root, dot(gradient, root))

            # The expansion holds for about an sd, so no predictor moves further.
            variances = jnp.diagonal(covariances, axis1=1, axis2=2)
            squared_sds = self._values(move) ** 2 / jnp.where(variances > 0, variances, 1)
            move = move * jax.lax.rsqrt(jnp.maximum(squared_sds.max(), 1))
            return WeightGaussian(gaussian.z + move, root, gaussian.evidence), None

        gaussian, _ = jax.lax.scan(step, gaussian, length=_CENTERING_STEPS)
        return gaussian
