"""Minus the log posterior of several predictors' hyperparameters u, for `find_best_mode`.

The weights z are integrated out by Laplace's method, where their posterior precision is H. The
objective's Hessian in u is taken to have two blocks. The kernels' is the average information
(Gilmour, Thompson and Cullis 1995),

    Pᵀ(I - H⁻¹)P / 2,

where each column of P is the change of the weights' prior covariance, times the weights. The block
of the likelihood's parameters θ is their information at fixed predictors, less the part that the
weights can take over:

    I_θθ - BᵀH⁻¹B,    B = ∂²ℓ / ∂z ∂θ.

A likelihood may have a thousand parameters, so I_θθ is found with one Hessian product for each
parameter of an output, which serves all the outputs at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._arrays import dot, to_float
from ..bases._rows import sum_rows
from ..conditioning._average_information import TracedPoint, find_best_mode
from ..conditioning._data import Data
from ..conditioning._laplace import WeightGaussian
from ..conditioning._objectives import with_prior
from ..conditioning.designs._linalg import epsilon, inverse_root
from ..kernels._parts import parts
from ._hyper import JointHyperparameters
from ._laplace import JointLaplace, in_chunks, in_rows, times_rows
from ._predictor import (
    JointPredictor,
    all_scales,
    build_predictors,
    chunk_rows,
    fitted_places,
    split,
)
from ._rows import JointResponses

# The weights' search ends at this decrement, after whose step they are within about 10⁻³ sd.
_MODE_DECREMENT = 1e-2
# The objective is a long sum, which may be off by this many roundings of its value.
_ROUNDINGS = 64
# From this many rows, a search on Gaussian rows that stand in for them repays its compilation.
_MANY_ROWS = 5000
# Those are taken at a mode with this decrement, which may be rough since they give only a start.
_STAND_IN_DECREMENT = 1.0
# The search on them ends within these nats. Its steps are cheap, as they take no pass over rows.
_STAND_IN_NATS = 1e-4


class JointEvaluation(NamedTuple):
    """What one evaluation leaves for the next: the weights' posterior, and the predictors."""

    gaussian: WeightGaussian
    eta: Array


def _rounding_of(value: Array) -> Array:
    return _ROUNDINGS * epsilon() * jnp.abs(value)


@dataclass(frozen=True)
class JointObjective:
    """The objective for one set of features.

    Attributes:
        hyper: the hyperparameters.
        data: the rows.
        anchored: for each predictor, whether it takes the rows as anchors.
        fixed_features: each predictor's, `in_chunks`; or None if they change with u.
    """

    hyper: JointHyperparameters
    data: Data
    anchored: tuple[bool, ...]
    fixed_features: tuple[Array | None, ...]

    @classmethod
    def of(
        cls, hyper: JointHyperparameters, data: Data, anchored: tuple[bool, ...]
    ) -> "JointObjective":
        predictors = build_predictors(hyper.layers_at(hyper.start), hyper.spreads, anchored, data)
        fixed_features: list[Array | None] = []
        for predictor, places in zip(predictors, fitted_places(data), strict=True):
            basis_moves = any(part.moves for part in parts(predictor.gp.kernel))
            if basis_moves or predictor.anchors is not None:
                fixed_features.append(None)
            else:
                fixed_features.append(in_chunks(predictor.fitted_features(places)))
        return cls(hyper, data, anchored, tuple(fixed_features))

    def predictors(self, u: Array) -> tuple[JointPredictor, ...]:
        """Return the predictors, with their kernels at u."""
        layers = self.hyper.layers_at(u)
        return build_predictors(layers, self.hyper.spreads, self.anchored, self.data)

    def laplace(self, u: Array) -> JointLaplace:
        """Return the weights' problem at u."""
        data = self.data
        predictors = self.predictors(u)
        features = []
        for predictor, places, fixed in zip(
            predictors, fitted_places(data), self.fixed_features, strict=True
        ):
            if fixed is None:
                features.append(in_chunks(predictor.fitted_features(places)))
            else:
                features.append(fixed)

        likelihood = self.hyper.likelihood_at(u)
        responses = JointResponses(likelihood, data.y, data.offset, data.weights, data.known)
        responses = responses.shifted(self.hyper.center)
        return JointLaplace(tuple(features), all_scales(predictors), responses)

    def blank(self) -> JointEvaluation:
        """Return the state before any evaluation."""
        start = self.hyper.start
        size = sum(predictor.size for predictor in self.predictors(start))
        z = jnp.zeros(size, start.dtype)
        gaussian = WeightGaussian(z, root=jnp.outer(z, z), evidence=z[0])
        return JointEvaluation(gaussian, eta=self.data.offset + self.hyper.center[None])

    def __call__(self, u: Array, near: JointEvaluation) -> TracedPoint:
        """Evaluate u. The weights' search starts from the evaluation `near`."""

        def loss(u: Array) -> tuple[Array, tuple[JointEvaluation, Array]]:
            laplace = self.laplace(u)
            mode = laplace.mode(near.eta, _MODE_DECREMENT)
            gaussian = laplace.evidence(mode)
            return -gaussian.evidence, (JointEvaluation(gaussian, mode.eta), mode.converged)

        (value, (evaluation, converged)), gradient = jax.value_and_grad(loss, has_aux=True)(u)

        information = self._kernel_information(u, evaluation.gaussian)
        if self.hyper.likelihood_names:
            information = block_diag(information, self._likelihood_information(u, evaluation))

        noise = _MODE_DECREMENT**2 + _rounding_of(value)
        value = jnp.where(converged, value, jnp.inf)
        point = TracedPoint(u, value, noise, gradient, information, evaluation)
        return with_prior(point, self.hyper.log_prior)

    @property
    def has_many_rows(self) -> bool:
        """Whether a `rough_start` is possible, and repays its compilation."""
        all_fixed = all(features is not None for features in self.fixed_features)
        return all_fixed and self.hyper.kernel_size > 0 and len(self.data.weights) >= _MANY_ROWS

    def rough_start(self, u: Array, max_steps: int) -> tuple[Array, Array]:
        """Return a u nearer the mode, and its predictors, (n, K). Only the kernels' part moves.

        The rows are replaced by their Gaussian at `u`, on which a step takes no pass over them.
        """
        kernel_size = self.hyper.kernel_size
        laplace = self.laplace(u)
        eta = laplace.mode(None, _STAND_IN_DECREMENT).eta

        # That Gaussian's log density in the scaled weights w is pullᵀw - wᵀGw / 2.
        slope, _, precision = laplace.responses.derivatives(eta)
        gram = laplace.gram(precision)
        pull = laplace.transposed(slope + times_rows(precision, eta - laplace.responses.offset))

        def whole(kernel_u: Array) -> Array:
            return jnp.concatenate([kernel_u, u[kernel_size:]])

        def log_prior(kernel_u: Array) -> Array:
            return self.hyper.log_prior(whole(kernel_u))

        def loss(kernel_u: Array) -> tuple[Array, WeightGaussian]:
            scales = all_scales(self.predictors(whole(kernel_u)))
            identity = jnp.eye(len(scales), dtype=scales.dtype)
            root = inverse_root(identity + scales[:, None] * gram * scales[None]).T
            white = dot(scales * pull, root)
            evidence = dot(white, white) / 2 + jnp.log(jnp.diagonal(root)).sum()
            return -evidence, WeightGaussian(dot(root, white), root, evidence)

        def objective(kernel_u: Array, _: WeightGaussian) -> TracedPoint:
            (value, gaussian), gradient = jax.value_and_grad(loss, has_aux=True)(kernel_u)
            information = self._kernel_information(whole(kernel_u), gaussian)
            point = TracedPoint(
                kernel_u, value, _rounding_of(value), gradient, information, gaussian
            )
            return with_prior(point, log_prior)

        starts = u[None, :kernel_size]
        summit = find_best_mode(
            objective, starts, self.blank().gaussian, None, max_steps, _STAND_IN_NATS
        )
        best_u = whole(summit.point.u)
        return best_u, self.laplace(best_u).predictors(summit.point.state.z)

    def _kernel_information(self, u: Array, gaussian: WeightGaussian) -> Array:
        """Return the kernels' block of the Hessian, Pᵀ(I - H⁻¹)P / 2."""
        kernel_size = self.hyper.kernel_size
        predictors = self.predictors(u)
        weights = split(gaussian.z, [predictor.size for predictor in predictors])
        lowers = [predictor.lower() for predictor in predictors]

        def push(kernel_u: Array) -> Array:
            moved = self.predictors(jnp.concatenate([kernel_u, u[kernel_size:]]))
            pushed = []
            for k, predictor in enumerate(predictors):
                pushed.append(predictor.push(moved[k], lowers[k], weights[k]))
            return jnp.concatenate(pushed)

        pushes = jax.jacfwd(push)(u[:kernel_size])
        whitened = dot(gaussian.root.T, pushes)
        return (dot(pushes.T, pushes) - dot(whitened.T, whitened)) / 2

    def _likelihood_information(self, u: Array, evaluation: JointEvaluation) -> Array:
        """Return the likelihood's block of the Hessian, I_θθ - BᵀH⁻¹B."""
        kernel_size = self.hyper.kernel_size
        theta = u[kernel_size:]
        eta = evaluation.eta
        laplace = self.laplace(u)

        # The likelihood is taken out, so that every array of these has an entry for each row.
        expected = laplace.responses.expected(eta)
        row_sets = [laplace.responses] if expected is None else expected
        row_sets = [replace(rows, likelihood=None) for rows in row_sets]  # type: ignore[arg-type]

        def log_likelihood(theta: Array, eta: Array, row_sets: list[JointResponses]) -> Array:
            likelihood = self.hyper.likelihood_at(jnp.concatenate([u[:kernel_size], theta]))
            totals = [replace(rows, likelihood=likelihood).total(eta) for rows in row_sets]
            return jnp.stack(totals).sum()

        def score(eta: Array, row_sets: list[JointResponses]) -> Array:
            return jax.grad(log_likelihood)(theta, eta, row_sets)

        mixed = _mixed_derivatives(score, laplace, eta, row_sets, len(theta))
        whitened = dot(evaluation.gaussian.root.T, laplace.scaled(mixed, transposed=True))

        hessian = self._hessian_by_outputs(lambda at: log_likelihood(at, eta, row_sets), theta)
        information = -hessian - dot(whitened.T, whitened)
        if expected is not None:
            return information

        # The observed information may have negative eigenvalues, whose signs are turned.
        values, vectors = jnp.linalg.eigh(information)
        return dot(vectors * jnp.abs(values)[None], vectors.T)

    def _hessian_by_outputs(self, function: Callable[[Array], Array], theta: Array) -> Array:
        """Return the Hessian of a `function` of θ in which different outputs do not interact."""
        outputs, places = self._outputs_and_places()
        _, hessian_product = jax.linearize(jax.grad(function), theta)

        # Each direction moves the parameter in one place, in every output.
        directions = to_float(np.arange(places.max() + 1)[:, None] == places)
        products = jax.vmap(hessian_product)(directions)
        same_output = to_float(outputs[:, None] == outputs)
        return products[places] * same_output

    def _outputs_and_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each coordinate of θ, its output, and its place among that output's."""
        shapes = dict(zip(self.hyper.space.names, self.hyper.space.shapes, strict=True))
        outputs = []
        places = []
        places_taken = 0
        for name in self.hyper.likelihood_names:
            size = math.prod(shapes[name])
            output_count = shapes[name][0] if self.hyper.likelihood._has_outputs else 1
            per_output = size // output_count

            output, place = np.divmod(np.arange(size), per_output)
            outputs.append(output)
            places.append(places_taken + place)
            places_taken += per_output
        return np.concatenate(outputs), np.concatenate(places)


def _mixed_derivatives(
    score: Callable[[Array, list[JointResponses]], Array],
    laplace: JointLaplace,
    eta: Array,
    row_sets: list[JointResponses],
    theta_size: int,
) -> Array:
    """Return B for the unscaled features, (p, theta_size). `score` gives ∂ℓ/∂θ of any rows."""

    def of_row(eta: Array, row_sets: list[JointResponses]) -> Array:
        """Return ∂²ℓ / ∂θ ∂η, (theta_size, K)."""
        one_row = jax.tree.map(lambda values: values[None], row_sets)
        return jax.jacfwd(lambda eta: score(eta[None], one_row))(eta)

    def of_chunk(chunk: tuple, counted: Array) -> Array:
        all_features, eta, row_sets = chunk
        mixed = jax.vmap(of_row)(eta, row_sets) * counted[:, None, None]
        blocks = [dot(features.T, mixed[:, :, k]) for k, features in enumerate(all_features)]
        return jnp.concatenate(blocks)

    all_features = [in_rows(features, len(eta)) for features in laplace.features]
    rows = (all_features, eta, row_sets)
    counted = jnp.ones_like(laplace.responses.weights)
    return sum_rows(of_chunk, rows, counted, chunk_rows(theta_size * len(all_features)))
