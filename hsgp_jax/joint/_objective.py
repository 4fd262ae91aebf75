"""Minus the log posterior of several predictors' hyperparameters, for `climb`.

Its Hessian is taken to have two blocks. The kernels' is the average information. The likelihood's
is its information at fixed predictors, less the part that the weights can take over:

    I_θθ - BᵀH⁻¹B,    B = ∂²ℓ / ∂z ∂θ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._arrays import dot, to_float
from .._devices import chunk_entries
from ..bases._rows import sum_rows
from ..conditioning._average_information import Point, climb
from ..conditioning._data import Data
from ..conditioning._laplace import Gaussian
from ..conditioning._objectives import with_prior
from ..conditioning.designs._linalg import epsilon, inverse_root
from ..kernels._parts import parts
from ._hyper import JointHyperparameters
from ._laplace import JointLaplace, in_chunks, in_rows
from ._predictor import Predictor, each_places, split
from ._rows import JointResponses

# The weights' search ends at this decrement, after whose step they are within about 10⁻³ sd.
_MODE_TOLERANCE = 1e-2
# From this many rows, the search starts on Gaussian ones that stand in for them. Those are taken
# at a mode with this decrement, and are searched to within these nats.
_MANY_ROWS = 5000
_WORKING_TOLERANCE = 1.0
_WORKING_NATS = 1e-4
# This many mixed derivatives of the rows are made at once.
_CHUNK_ENTRIES = 2**20


class Visited(NamedTuple):
    """What one evaluation leaves for the next."""

    found: Gaussian
    eta: Array


@dataclass(frozen=True)
class JointObjective:
    hyper: JointHyperparameters
    data: Data
    anchored: tuple[bool, ...]
    kept: tuple[Array | None, ...]  # the features that no hyperparameter moves

    @classmethod
    def of(
        cls, hyper: JointHyperparameters, data: Data, anchored: tuple[bool, ...]
    ) -> "JointObjective":
        bare = cls(hyper, data, anchored, ())
        places = each_places(data.rows, data.places.columns)
        kept = []
        for predictor, at in zip(bare.predictors(hyper.start), places, strict=True):
            moves = predictor.anchors is not None or any(
                p.moves for p in parts(predictor.gp.kernel)
            )
            kept.append(None if moves else in_chunks(predictor.fitted_features(at)))
        return replace(bare, kept=tuple(kept))

    def predictors(self, u: Array) -> tuple[Predictor, ...]:
        places = each_places(self.data.rows, self.data.places.columns)
        each = zip(self.hyper.at(u)[0], self.hyper.spreads, places, self.anchored, strict=True)
        return tuple(
            Predictor(gp, spreads, at if exact else None) for gp, spreads, at, exact in each
        )

    def laplace(self, u: Array) -> JointLaplace:
        predictors = self.predictors(u)
        places = each_places(self.data.rows, self.data.places.columns)
        features = tuple(
            in_chunks(predictor.fitted_features(at)) if kept is None else kept
            for predictor, at, kept in zip(predictors, places, self.kept, strict=True)
        )
        scales = jnp.concatenate([predictor.scales() for predictor in predictors])
        data = self.data
        responses = JointResponses(
            self.hyper.at(u)[1], data.y, data.offset, data.weights, data.known
        )
        return JointLaplace(features, scales, responses.shifted(self.hyper.center))

    def blank(self) -> Visited:
        """The state before any evaluation."""
        size = sum(predictor.size for predictor in self.predictors(self.hyper.start))
        z = jnp.zeros(size, self.hyper.start.dtype)
        return Visited(
            Gaussian(z, jnp.outer(z, z), z[0]), self.data.offset + self.hyper.center[None]
        )

    def __call__(self, u: Array, near: Visited) -> Point:
        def loss(u: Array) -> tuple[Array, tuple[Visited, Array]]:
            laplace = self.laplace(u)
            mode = laplace.mode(near.eta, _MODE_TOLERANCE)
            found = laplace.evidence(mode)
            return -found.evidence, (Visited(found, mode.eta), mode.converged)

        (value, (state, converged)), gradient = jax.value_and_grad(loss, has_aux=True)(u)
        information = self._of_kernels(u, state.found)
        if self.hyper.likelihood_names:
            information = block_diag(information, self._of_likelihood(u, state))
        noise = _MODE_TOLERANCE**2 + 64 * epsilon() * jnp.abs(value)
        value = jnp.where(converged, value, jnp.inf)
        return with_prior(
            Point(u, value, noise, gradient, information, state), self.hyper.log_prior
        )

    def rough_start(self, u: Array, max_steps: int) -> tuple[Array, Array]:
        """A u nearer the mode, and its predictors, for rows that are many beside the weights.

        They are replaced by their Gaussian at `u`, on which a step takes no pass over them.
        """
        size = self.hyper.kernel_size
        laplace = self.laplace(u)
        eta = laplace.mode(None, _WORKING_TOLERANCE).eta
        slope, _, precision = laplace.responses.slopes(eta)
        gram = laplace.gram(precision)
        values = eta - laplace.responses.offset
        pull = laplace.transposed(slope + jnp.sum(precision * values[:, None], axis=2))

        def whole(own: Array) -> Array:
            return jnp.concatenate([own, u[size:]])

        def loss(own: Array) -> tuple[Array, Gaussian]:
            scales = jnp.concatenate([each.scales() for each in self.predictors(whole(own))])
            identity = jnp.eye(len(scales), dtype=scales.dtype)
            root = inverse_root(identity + scales[:, None] * gram * scales[None]).T
            white = dot(scales * pull, root)
            evidence = dot(white, white) / 2 + jnp.log(jnp.diagonal(root)).sum()
            return -evidence, Gaussian(dot(root, white), root, evidence)

        def objective(own: Array, _: Gaussian) -> Point:
            (value, found), gradient = jax.value_and_grad(loss, has_aux=True)(own)
            information = self._of_kernels(whole(own), found)
            point = Point(own, value, 64 * epsilon() * jnp.abs(value), gradient, information, found)
            return with_prior(point, lambda own: self.hyper.log_prior(whole(own)))

        best = climb(
            objective, u[None, :size], self.blank().found, None, max_steps, _WORKING_NATS
        ).point
        return whole(best.u), self.laplace(whole(best.u)).predictors(best.state.z)

    @property
    def has_many_rows(self) -> bool:
        """Whether a `rough_start` repays its compilation."""
        is_fixed = all(kept is not None for kept in self.kept)
        return is_fixed and self.hyper.kernel_size > 0 and len(self.data.weights) >= _MANY_ROWS

    def _of_kernels(self, u: Array, found: Gaussian) -> Array:
        """pᵀ(I - H⁻¹)p / 2, where p is the change of the prior covariance times the weights."""
        size = self.hyper.kernel_size
        predictors = self.predictors(u)
        weights = split(found.z, [predictor.size for predictor in predictors])
        lowers = [predictor.lower() for predictor in predictors]

        def push(own: Array) -> Array:
            moved = self.predictors(jnp.concatenate([own, u[size:]]))
            return jnp.concatenate(list(map(Predictor.push, predictors, moved, lowers, weights)))

        pushes = jax.jacfwd(push)(u[:size])
        white = dot(found.root.T, pushes)
        return (dot(pushes.T, pushes) - dot(white.T, white)) / 2

    def _of_likelihood(self, u: Array, state: Visited) -> Array:
        size = self.hyper.kernel_size
        theta = u[size:]
        laplace = self.laplace(u)
        expected = laplace.responses.expected(state.eta)
        every = [replace(rows, likelihood=None) for rows in expected or [laplace.responses]]  # type: ignore[arg-type]

        def log_likelihood(theta: Array, eta: Array, every: list[JointResponses]) -> Array:
            likelihood = self.hyper.at(jnp.concatenate([u[:size], theta]))[1]
            return jnp.stack(
                [replace(rows, likelihood=likelihood).terms(eta).sum() for rows in every]
            ).sum()

        def mixed_of_row(eta: Array, every: list[JointResponses]) -> Array:
            """∂²ℓ / ∂θ ∂η, (P, K)."""
            one = jax.tree.map(lambda a: a[None], every)
            return jax.jacfwd(lambda eta: jax.grad(log_likelihood)(theta, eta[None], one))(eta)

        def mixed_of_chunk(rows: tuple, counted: Array) -> Array:
            features, eta, every = rows
            mixed = jax.vmap(mixed_of_row)(eta, every) * counted[:, None, None]
            return jnp.concatenate([dot(each.T, mixed[:, :, k]) for k, each in enumerate(features)])

        chunk = max(chunk_entries(_CHUNK_ENTRIES) // (len(theta) * len(laplace.features)), 1)
        rows = [in_rows(each, len(state.eta)) for each in laplace.features], state.eta, every
        mixed = sum_rows(mixed_of_chunk, rows, jnp.ones_like(self.data.weights), chunk)
        taken = dot(state.found.root.T, laplace.scaled(mixed, transposed=True))

        # Parameters of different outputs do not interact, so one product serves all outputs.
        owners, colors = self._coloring()
        bend = jax.linearize(
            lambda theta: jax.grad(log_likelihood)(theta, state.eta, every), theta
        )[1]
        products = jax.vmap(bend)(to_float(np.arange(colors.max() + 1)[:, None] == colors))
        information = -products[colors] * to_float(owners[:, None] == owners) - dot(taken.T, taken)
        if expected is not None:
            return information
        values, vectors = jnp.linalg.eigh(information)
        return dot(vectors * jnp.abs(values)[None], vectors.T)

    def _coloring(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of the likelihood's coordinates, its output, and its place among that one's."""
        shapes = dict(zip(self.hyper.space.names, self.hyper.space.shapes, strict=True))
        owners = []
        colors = []
        taken = 0
        for name in self.hyper.likelihood_names:
            outputs = shapes[name][0] if self.hyper.likelihood._has_outputs else 1
            each = int(np.prod(shapes[name])) // outputs
            owner, place = np.divmod(np.arange(outputs * each), each)
            owners.append(owner)
            colors.append(taken + place)
            taken += each
        return np.concatenate(owners), np.concatenate(colors)
