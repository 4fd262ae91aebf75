"""Laplace's method for a model of counts, from first derivatives alone.

The Hessian is that of the model linearized at the weights, as in inlabru (Lindgren et al. 2024).
So one small program, the Jacobian, serves the search and the results, and the rest is NumPy.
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
from ..inference._mode import Mode, Optimizer, Point, explore, refine
from ..inference.general._laplace import Laplace, Quadratic, carried, warm_start
from ..inference.general._model import Problem, along_each
from ..likelihoods._family import family_named
from ..likelihoods._rows import RowLikelihood
from ..priors._space import Space

# For differences in u. A prior's curvature is itself differenced, so a shorter step would be noisy.
_STEP = 1e-4
_PHI_STEP = 3e-3
# The weights' mode is extrapolated over moves of u up to this long.
_LINEAR = 1.0


def _jacobian(bundle: tuple[Problem, int], packed: Array) -> tuple[Array, Array, dict[str, Array]]:
    (problem, cells) = bundle
    d = bundle[0].hyper.size
    p = bundle[0].latent.size
    model = problem.model
    (natural, z, *warm) = jnp.split(packed, np.cumsum([d, p, p, p]))
    x = jnp.append(natural, carried(z, problem.log_scales(natural), tuple(warm)))

    def outputs(x: Array) -> tuple[Array, dict[str, Array]]:
        params = problem.params(x[:d], x[d:])[0]
        return jnp.append(problem.log_scales(x[:d]), model.anchors(params)), model.outputs(params)

    values, slopes = along_each(lambda v: jax.jvp(outputs, (x,), (v,)), d + p, cells)
    small, large = jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), values, slopes)
    prior = jax.value_and_grad(lambda a: model.anchor_prior(a).sum())
    anchors = small[0, p:]
    (value, slope), (_, bend) = jax.jvp(prior, (anchors,), (jnp.ones_like(anchors),))
    # One array crosses to the device, or back, much sooner than several.
    return jnp.hstack([x[d:], value, slope, bend]), small, large


class Jacobian:
    """Outputs, each stacked on its slope in each natural hyperparameter and then in each weight."""

    def __init__(self, problem: Problem) -> None:
        cells = problem.model.cell_count
        size = problem.latent.size
        require_memory(
            32 * cells * size,
            f"The Jacobian of {cells:,} cells in {size:,} weights",
            "Fit fewer dates or groups at a time.",
        )
        self._names = problem.hyper.names
        hyper = replace(problem.hyper, priors=(None,) * len(self._names))
        model = replace(problem.model, counts=None)
        bound = Bound((replace(problem, model=model, hyper=hyper), cells))
        self._program = bound.program(_jacobian)

    def __call__(
        self, hyper: Params, z: np.ndarray, near: Quadratic | None = None
    ) -> tuple[Array, Array, dict[str, Array]]:
        """Call it in float64. It gives three things.

        First z as `near` moves it, with the anchors' log prior, its slopes and its bends. Then the
        weights' log scales with the anchors, and last the model's outputs.
        """
        natural = [np.ravel(hyper[name]) for name in self._names]
        return self._program(np.concatenate([*natural, z, *warm_start(z, near)]))


class _Linear(NamedTuple):
    """The model at one point, with rows and columns for u and then for z."""

    u: np.ndarray
    counts: np.ndarray  # their log means, stacked on the slopes of those
    log_scales: np.ndarray  # of the weights, stacked likewise
    pull: np.ndarray  # the gradient of the log likelihood
    gram: np.ndarray


class _Slopes(NamedTuple):
    energy: np.ndarray
    mixed: np.ndarray
    u: np.ndarray
    # How the mode moves with u, beyond what the weights' scales explain.
    drift: np.ndarray
    # Whether u moves the predictor only through those scales, so that the information is good.
    scaled: bool


def is_elementwise(problem: Problem) -> bool:
    """Whether every prior acts on each coordinate alone, as `GaussNewton` needs."""
    priors = (*problem.hyper.priors, *problem.latent.priors)
    return not any(prior is not None and prior.event_shape for prior in priors)


class GaussNewton(Laplace):
    """`Laplace`, with JᵀWJ plus the prior's curvature as the Hessian, for the Jacobian J."""

    # The last step is not taken but allowed for, since the steps shrink only linearly.
    tolerance = 1e-6
    value_tolerance = 3e-3

    def __init__(
        self, jacobian: Jacobian, problem: Problem, z: np.ndarray, costly: bool = False
    ) -> None:
        super().__init__(problem, z)
        self.costly = costly
        counts = problem.model.counts
        latent = problem.latent
        self._jacobian = jacobian
        self._coordinates = Coordinates(problem.hyper)
        seen = np.append(counts.seen > 0, False)
        family = family_named(problem.model.likelihood)
        self._likelihood = RowLikelihood(family, counts.values[seen[:-1]])
        self._cells = counts.cells[seen[counts.owners]]
        self._starts = None
        if counts.merged:
            self._starts = np.flatnonzero(np.diff(counts.owners[seen[counts.owners]], prepend=-1))
        self._phi = problem.hyper.positions.get("phi", ())
        pairs = zip(latent.names, latent.priors, strict=True)
        # The other priors are standard normal in z.
        shaped = {
            name: prior for name, prior in pairs if prior is not None and type(prior) is not Normal
        }
        self._shaped = Coordinates(Space.of(shaped))
        self._at = np.concatenate([np.zeros(0, int), *(latent.positions[name] for name in shaped)])

    def mode(self, starts: Sequence[np.ndarray], optimizer: Optimizer) -> Mode:
        point = explore(self, starts, optimizer)
        return refine(self, point, optimizer, trusting=point.state.slopes.scaled)

    def _prior(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the weights' log prior, with its gradient and its curvature."""
        shaped = self._shaped.local(z[self._at])
        gradient = z.copy()
        curvature = np.ones(len(z))
        gradient[self._at] = 0
        energy = (gradient @ gradient + (len(z) - len(self._at)) * np.log(2 * np.pi)) / 2
        gradient[self._at] = -shaped.gradient
        curvature[self._at] = np.maximum(shaped.curvature, 0)
        return energy - shaped.log_prior, gradient, curvature

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """From the log means of the cells and their slopes, to those of the counts."""
        logs = np.take(cells.reshape(len(cells), -1), self._cells, axis=1, mode="clip")
        if self._starts is None:
            return logs
        means = np.exp(logs[0])
        sums = np.add.reduceat(means, self._starts)
        slopes = np.add.reduceat(logs[1:] * means, self._starts, axis=1) / sums
        return np.vstack([np.log(sums), slopes])

    @np.errstate(all="ignore")
    def _local(
        self, u: np.ndarray, z: np.ndarray, near: Quadratic | None = None, damping: float = 0.0
    ) -> Quadratic:
        params = self._coordinates.point(u)
        d = len(u)
        if near and near.slopes and np.abs(u - near.slopes.u).max(initial=0) < _LINEAR:
            z = z + (u - near.slopes.u) @ near.slopes.drift
        p = len(z)
        (*arrays, outputs) = self._jacobian(params, z, near)
        first, small = map(np.asarray, arrays)
        z = first[:p]
        anchored = first[p:]
        log_scales = small[:, :p]
        anchors = small[:, p:]
        counts = self.of_cells(np.asarray(outputs["cells"]))
        k = anchors.shape[1]
        derivatives = self._likelihood.derivatives(counts[0], params)
        white = counts[1:] * np.sqrt(derivatives.weight)
        pull = counts[1:] @ derivatives.slope
        gram = white @ white.T
        (energy, gradient, curvature) = self._prior(z)
        if k:
            pull += anchors[1:] @ anchored[1 : 1 + k]
            gram += (anchors[1:] * np.maximum(-anchored[1 + k :], 0)) @ anchors[1:].T
        gradient = gradient - pull[d:]
        hessian = gram[d:, d:].copy()
        diagonal = np.diagonal(hessian) + curvature
        np.fill_diagonal(hessian, diagonal + damping * (1 + diagonal))
        lower, failed = lapack.dpotrf(hessian, lower=True)
        root = np.full_like(lower, np.nan) if failed else lapack.dtrtri(lower, lower=True)[0]
        step = (root @ gradient) @ root
        # The terms that z does not enter are left to `_point`.
        energy -= derivatives.terms.sum() + anchored[0]
        numbers = [energy, step @ gradient, -2 * np.log(np.diagonal(root)).sum(), 0.0]
        vectors = np.array([z, step, diagonal, log_scales[0]])
        return Quadratic(
            np.array(numbers), vectors, root, _Linear(u, counts, log_scales, pull, gram)
        )

    def _slopes(self, local: Quadratic, hyper: LocalPrior) -> tuple[_Slopes, np.ndarray]:
        """Derivatives in u, with the average information of Gilmour, Thompson and Cullis (1995)."""
        (u, counts, log_scales, pull, gram) = local.slopes
        root = local.root
        (z, step, diagonal, _) = local.vectors
        d = len(u)
        chain = hyper.slopes
        cross = gram[d:, :d] * chain
        scaling = log_scales[1 : 1 + d].T * chain
        taken = root @ cross
        slope = -pull[:d] * chain - hyper.gradient
        scaled = scaling.any(axis=0)
        gain = np.sqrt(1 + scaled)
        information = (gram[:d, :d] * np.outer(chain, chain) - taken.T @ taken) * np.outer(
            gain, gain
        )
        information += np.diag(np.abs(hyper.curvature))
        # A weight's slope changes with its scale, which is the one second derivative that counts.
        mixed = cross - pull[d:, None] * scaling
        for i in self._phi:
            phis = self._coordinates.constrain(
                "phi", u[i] + _PHI_STEP * np.array([[-1.0], [0], [1]])
            )[0]
            tried = [self._likelihood.derivatives(counts[0], {"phi": phi}) for phi in phis]
            down, middle, up = (
                derivatives.terms.sum() + self._likelihood.constants({"phi": phi}).sum()
                for derivatives, phi in zip(tried, phis, strict=True)
            )
            slope[i] -= (up - down) / (2 * _PHI_STEP)
            information[i, i] += abs(up - 2 * middle + down) / _PHI_STEP**2
            mixed[:, i] -= counts[1 + d :] @ (tried[2].slope - tried[0].slope) / (2 * _PHI_STEP)
        explained = z * (2 / np.maximum(diagonal, 1) - 1) * scaling.T
        drift = -(root @ mixed).T @ root - explained
        return _Slopes(
            slope - step @ mixed, mixed, u, drift, not np.diagonal(gram)[:d][~scaled].any()
        ), information

    def _point(self, u: np.ndarray, local: Quadratic, gradient: bool) -> Point:
        hyper = self._coordinates.local(u)
        slopes, information = self._slopes(local, hyper) if gradient else (None, None)
        local = local._replace(slopes=slopes)
        slope = self._differenced(u, local, _STEP) if gradient else np.array(np.nan)
        local.numbers[3] = hyper.log_prior
        local.numbers[0] -= (
            local.numbers[1] / 2 + hyper.log_prior + self._likelihood.constants(hyper.params).sum()
        )
        local.vectors[0] -= local.vectors[1]
        return replace(super()._point(u, local, False), gradient=slope, information=information)
