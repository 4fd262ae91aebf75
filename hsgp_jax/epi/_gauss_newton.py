"""Laplace's method for a model of counts, from first derivatives alone.

Write u for the unconstrained hyperparameters, z for the weights, and η(u, z) for the log means of
the counts. These are nearly linear in z, so the Hessian of minus the log joint density is taken as

    H = JᵀWJ + P,

where J = ∂η/∂z, W holds the likelihood's curvatures in η, and P is the curvature of the weights'
prior. That is the Hessian of the linearized model, as in inlabru (Lindgren et al. 2024).

The exact Hessian of an epidemic is slow to compile. This one needs a single small program, the
Jacobian, which also gives the linearized results. The rest is NumPy, and the search over u takes
the same average-information steps as a regression's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Normal
from scipy.linalg import lapack

from .._arrays import Params
from .._memory import require_memory
from ..inference._compile import Bound
from ..inference._coordinates import Coordinates, LocalPrior
from ..inference._mode import HyperMode, HyperPoint, Optimizer, explore, refine
from ..inference.general._laplace import AutodiffLaplace, Quadratic, carried, warm_start
from ..inference.general._model import FlatModel, along_each
from ..likelihoods._family import family_named
from ..likelihoods._rows import RowLikelihood
from ..priors._space import Space

# For differences in u. A prior's curvature is itself differenced, so a shorter step would be noisy.
_DIFFERENCE_STEP = 1e-4
# For the likelihood's second difference in φ's coordinate, which loses twice the digits.
_PHI_DIFFERENCE_STEP = 3e-3
# Over longer moves of u than this, the weights' mode is too far from linear to extrapolate.
_MAX_EXTRAPOLATED_MOVE = 1.0


def _jacobian(
    bundle: tuple[FlatModel, int], packed: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """The program behind `OutputJacobian`.

    Its small arguments and results are packed, since one array crosses to the device, or back,
    much sooner than several.
    """
    problem, cell_count = bundle
    model = problem.model
    hyper_count = problem.hyper.size
    weight_count = problem.latent.size

    boundaries = np.cumsum([hyper_count, weight_count, weight_count, weight_count])
    hyper, z, *warm = jnp.split(packed, boundaries)
    z = carried(z, problem.log_scales(hyper), tuple(warm))
    point = jnp.append(hyper, z)

    def evaluate(point: Array) -> tuple[Array, dict[str, Array]]:
        hyper = point[:hyper_count]
        params = problem.params(hyper, point[hyper_count:])[0]
        return jnp.append(problem.log_scales(hyper), model.anchors(params)), model.outputs(params)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(evaluate, (point,), (direction,))

    def stack(values: Array, slopes: Array) -> Array:
        return jnp.concatenate([values[:1], slopes])

    values, slopes = along_each(along, hyper_count + weight_count, cell_count)
    scales_and_anchors, outputs = jax.tree.map(stack, values, slopes)

    # Each anchor has a prior of its own, so one product with ones gives every second derivative.
    anchors = scales_and_anchors[0, weight_count:]
    prior = jax.value_and_grad(lambda anchors: model.anchor_prior(anchors).sum())
    (log_prior, gradient), (_, bends) = jax.jvp(prior, (anchors,), (jnp.ones_like(anchors),))

    return jnp.hstack([z, log_prior, gradient, bends]), scales_and_anchors, outputs


class _JacobianResult(NamedTuple):
    """A *stacked* array has the value in row 0, then a slope for each hyperparameter and weight."""

    z: np.ndarray
    log_scales: np.ndarray  # of the weights, stacked
    anchors: np.ndarray  # stacked
    anchor_log_prior: float
    anchor_gradient: np.ndarray  # of that log prior, in each anchor
    anchor_bends: np.ndarray  # its second derivatives
    outputs: dict[str, Array]  # each stacked


class OutputJacobian:
    """A model's outputs, with their slopes in the natural hyperparameters and in the weights.

    Call it in float64.
    """

    def __init__(self, problem: FlatModel) -> None:
        cell_count = problem.model.cell_count
        weight_count = problem.latent.size
        # A fit holds about four float64 copies of the Jacobian.
        bytes_per_entry = 32
        require_memory(
            bytes_per_entry * cell_count * weight_count,
            f"The Jacobian of {cell_count:,} cells in {weight_count:,} weights",
            "Fit fewer dates or groups at a time.",
        )

        # Without the hyperparameters' priors and the counts, more fits share the program.
        self._names = problem.hyper.names
        hyper = replace(problem.hyper, priors=(None,) * len(self._names))
        model = replace(problem.model, counts=None)
        bare = replace(problem, model=model, hyper=hyper)
        self._program = Bound((bare, cell_count)).program(_jacobian)

    def __call__(
        self, hyper: Params, z: np.ndarray, near: Quadratic | None = None
    ) -> _JacobianResult:
        """Evaluate at z. If z is the mode of `near`, it is first adjusted to the new scales."""
        natural = [np.ravel(hyper[name]) for name in self._names]
        packed = np.concatenate([*natural, z, *warm_start(z, near)])
        vector, scales_and_anchors, outputs = self._program(packed)

        weight_count = len(z)
        vector = np.asarray(vector)
        scales_and_anchors = np.asarray(scales_and_anchors)
        gradient, bends = vector[weight_count + 1 :].reshape(2, -1)
        return _JacobianResult(
            z=vector[:weight_count],
            log_scales=scales_and_anchors[:, :weight_count],
            anchors=scales_and_anchors[:, weight_count:],
            anchor_log_prior=vector[weight_count],
            anchor_gradient=gradient,
            anchor_bends=bends,
            outputs=outputs,
        )

    def outputs(self, hyper: Params, z: np.ndarray) -> dict[str, Array]:
        """Return each output as (1 + hyperparameters + weights, ...): its value and slopes."""
        return self(hyper, z).outputs


class _LinearizedModel(NamedTuple):
    """The model at one point. Slopes are in the natural hyperparameters, and then in z."""

    u: np.ndarray
    log_means: np.ndarray  # of the counts, stacked on their slopes
    log_scales: np.ndarray  # of the weights, likewise
    score: np.ndarray  # the gradient of the log likelihood
    gram: np.ndarray  # JᵀWJ


class _HyperDerivatives(NamedTuple):
    """Derivatives of the energy, which is minus the log joint density."""

    energy: np.ndarray  # (hyperparameters,): its gradient in u
    mixed: np.ndarray  # (weights, hyperparameters): its second derivatives in z and u
    u: np.ndarray
    # (hyperparameters, weights): how the mode moves with u, beyond what the scales explain.
    drift: np.ndarray
    # If u acts only through the weights' scales, the average information can be trusted.
    acts_through_scales: bool


def is_elementwise(problem: FlatModel) -> bool:
    """Whether every prior acts on each coordinate alone, as `GaussNewton` needs."""
    priors = (*problem.hyper.priors, *problem.latent.priors)
    return not any(prior is not None and prior.event_shape for prior in priors)


def _inverse_cholesky(hessian: np.ndarray) -> np.ndarray:
    """Return L⁻¹ for H = LLᵀ, or NaN if H is not positive definite."""
    lower, failed = lapack.dpotrf(hessian, lower=True)
    if failed:
        return np.full_like(lower, np.nan)
    return lapack.dtrtri(lower, lower=True)[0]


class GaussNewton(AutodiffLaplace):
    """`AutodiffLaplace` with the Hessian of the linearized model. Only the derivatives differ."""

    # Looser than exact Newton's, since these steps shrink only linearly. The last one is not taken,
    # but `_point` allows for it.
    tolerance = 1e-6
    value_tolerance = 3e-3

    def __init__(
        self, jacobian: OutputJacobian, problem: FlatModel, z: np.ndarray, costly: bool = False
    ) -> None:
        super().__init__(problem, z)
        self.costly = costly
        self._jacobian = jacobian
        self._coordinates = Coordinates(problem.hyper)
        self._phi_positions = problem.hyper.positions.get("phi", ())

        counts = problem.model.counts
        is_seen = counts.seen > 0
        family = family_named(problem.model.likelihood)
        self._likelihood = RowLikelihood(family, counts.values[is_seen])

        # The cells that are padding have an owner beyond the last count.
        is_cell_seen = np.append(is_seen, False)[counts.owners]
        self._cells = counts.cells[is_cell_seen]
        self._first_cells = None
        if counts.merged:
            self._first_cells = np.flatnonzero(np.diff(counts.owners[is_cell_seen], prepend=-1))

        # All other weights are standard normal in z.
        non_normal = {}
        positions = [np.zeros(0, int)]
        for name, prior in zip(problem.latent.names, problem.latent.priors, strict=True):
            if prior is not None and type(prior) is not Normal:
                non_normal[name] = prior
                positions.append(problem.latent.positions[name])
        self._non_normal = Coordinates(Space.of(non_normal))
        self._non_normal_positions = np.concatenate(positions)

    def mode(self, starts: Sequence[np.ndarray], optimizer: Optimizer) -> HyperMode:
        point = explore(self, starts, optimizer)
        return refine(self, point, optimizer, trusting=point.state.slopes.acts_through_scales)

    def count_log_means(self, cells: Array) -> np.ndarray:
        """Sum the cells' stacked log means into those of the seen counts, (1 + slopes, counts)."""
        flat = np.asarray(cells).reshape(len(cells), -1)
        logs = np.take(flat, self._cells, axis=1, mode="clip")
        if self._first_cells is None:
            return logs

        means = np.exp(logs[0])
        sums = np.add.reduceat(means, self._first_cells)
        slopes = np.add.reduceat(logs[1:] * means, self._first_cells, axis=1) / sums
        return np.vstack([np.log(sums), slopes])

    def _weight_prior(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return minus the weights' log prior, its gradient, and the diagonal of its Hessian."""
        positions = self._non_normal_positions
        non_normal = self._non_normal.local(z[positions])

        normal = z.copy()
        normal[positions] = 0
        normal_count = len(z) - len(positions)
        normal_energy = (normal @ normal + normal_count * np.log(2 * np.pi)) / 2

        gradient = z.copy()
        gradient[positions] = -non_normal.gradient
        curvature = np.ones(len(z))
        curvature[positions] = np.maximum(non_normal.curvature, 0)
        return normal_energy - non_normal.log_prior, gradient, curvature

    @np.errstate(all="ignore")
    def _local(
        self, u: np.ndarray, z: np.ndarray, near: Quadratic | None = None, damping: float = 0.0
    ) -> Quadratic:
        """Expand the energy to second order in z, but for its terms that z does not enter."""
        if near is not None and near.slopes is not None:
            move = u - near.slopes.u
            if np.abs(move).max(initial=0) < _MAX_EXTRAPOLATED_MOVE:
                z = z + move @ near.slopes.drift

        params = self._coordinates.point(u)
        model = self._jacobian(params, z, near)
        z = model.z

        log_means = self.count_log_means(model.outputs["cells"])
        derivatives = self._likelihood.derivatives(log_means[0], params)
        weighted_slopes = log_means[1:] * np.sqrt(derivatives.weight)
        score = log_means[1:] @ derivatives.slope
        gram = weighted_slopes @ weighted_slopes.T

        # An anchor's prior enters as one more observation would.
        anchor_slopes = model.anchors[1:]
        if anchor_slopes.size:
            score += anchor_slopes @ model.anchor_gradient
            gram += (anchor_slopes * np.maximum(-model.anchor_bends, 0)) @ anchor_slopes.T

        weights = slice(len(u), None)
        prior_energy, prior_gradient, prior_curvature = self._weight_prior(z)
        energy = prior_energy - (derivatives.terms.sum() + model.anchor_log_prior)
        gradient = prior_gradient - score[weights]

        hessian = gram[weights, weights].copy()
        diagonal = np.diagonal(hessian) + prior_curvature
        np.fill_diagonal(hessian, diagonal + damping * (1 + diagonal))
        root = _inverse_cholesky(hessian)
        step = (root @ gradient) @ root
        log_determinant = -2 * np.log(np.diagonal(root)).sum()

        return Quadratic(
            np.array([energy, step @ gradient, log_determinant, 0.0]),
            np.array([z, step, diagonal, model.log_scales[0]]),
            root,
            _LinearizedModel(u, log_means, model.log_scales, score, gram),
        )

    def _phi_derivatives(
        self, coordinate: float, log_means: np.ndarray
    ) -> tuple[float, float, np.ndarray]:
        """Difference the log likelihood in φ's `coordinate`, which the Jacobian does not see.

        Returns:
            Its slope, the size of its curvature, and the change in its (counts,) gradient in η
            over two steps.
        """
        step = _PHI_DIFFERENCE_STEP
        stencil = coordinate + step * np.array([[-1.0], [0], [1]])

        values = []
        gradients = []
        for phi in self._coordinates.constrain("phi", stencil)[0]:
            derivatives = self._likelihood.derivatives(log_means, {"phi": phi})
            values.append(derivatives.terms.sum() + self._likelihood.constants({"phi": phi}).sum())
            gradients.append(derivatives.slope)

        below, middle, above = values
        slope = (above - below) / (2 * step)
        curvature = abs(above - 2 * middle + below) / step**2
        return slope, curvature, gradients[2] - gradients[0]

    def _hyper_derivatives(
        self, local: Quadratic, prior: LocalPrior
    ) -> tuple[_HyperDerivatives, np.ndarray]:
        """Return derivatives in u, and the average information (Gilmour, Thompson, Cullis 1995)."""
        u, log_means, log_scales, score, gram = local.slopes
        z, step, diagonal, _ = local.vectors
        root = local.root
        hyper = slice(len(u))
        weights = slice(len(u), None)

        # The chain rule, from the natural hyperparameters to u.
        chain = prior.slopes
        gradient = -score[hyper] * chain - prior.gradient
        cross_gram = gram[weights, hyper] * chain
        scale_slopes = log_scales[1:][hyper].T * chain
        sets_a_scale = scale_slopes.any(axis=0)

        # What the weights cannot absorb is information on u. A variance's counts twice.
        absorbed = root @ cross_gram
        information = gram[hyper, hyper] * np.outer(chain, chain) - absorbed.T @ absorbed
        gain = np.where(sets_a_scale, np.sqrt(2), 1.0)
        information *= np.outer(gain, gain)
        information += np.diag(np.abs(prior.curvature))

        # A weight's slope changes with its scale, which is the one second derivative that counts.
        mixed = cross_gram - score[weights, None] * scale_slopes

        for i in self._phi_positions:
            slope, curvature, change = self._phi_derivatives(u[i], log_means[0])
            gradient[i] -= slope
            information[i, i] += curvature
            mixed[:, i] -= log_means[1:][weights] @ change / (2 * _PHI_DIFFERENCE_STEP)

        explained_by_scales = z * (2 / np.maximum(diagonal, 1) - 1) * scale_slopes.T
        drift = -(root @ mixed).T @ root - explained_by_scales
        acts_directly = np.diagonal(gram)[hyper][~sets_a_scale].any()

        derivatives = _HyperDerivatives(gradient - step @ mixed, mixed, u, drift, not acts_directly)
        return derivatives, information

    def _point(self, u: np.ndarray, local: Quadratic, gradient: bool) -> HyperPoint:
        prior = self._coordinates.local(u)

        if gradient:
            derivatives, information = self._hyper_derivatives(local, prior)
            local = local._replace(slopes=derivatives)
            slope = self._differenced(u, local, _DIFFERENCE_STEP)
        else:
            local = local._replace(slopes=None)
            information = None
            slope = np.array(np.nan)

        # Allow for the step that was not taken, and add the terms that `_local` left out.
        energy, decrement, log_determinant, _ = local.numbers
        constants = self._likelihood.constants(prior.params).sum()
        energy -= decrement / 2 + prior.log_prior + constants
        local.numbers[:] = [energy, decrement, log_determinant, prior.log_prior]
        local.vectors[0] -= local.vectors[1]

        point = super()._point(u, local, False)
        return replace(point, gradient=slope, information=information)
