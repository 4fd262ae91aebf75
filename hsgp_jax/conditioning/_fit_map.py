"""`fit_map`: the mode of the hyperparameters, and the posterior of the weights there."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import (
    Values,
    dot,
    float_dtype,
    frozen,
    is_traced,
    nan_unless,
    on_cpu,
    to_float,
    whole_number,
)
from .._programs import compiled, on_arrays, quick_jit
from ..bases._rows import beside
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..inference._mode import ROUGH, Optimizer
from ..kernels._parts import parts
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import constant_response, no_response, no_weight, require_noise
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ..optimize._implicit import stationary
from ..optimize._steppers import require_optimizer
from ..priors._defaults import GivenPriors
from ..priors._ordered import OrderedPriors
from ._climb import Summit, climb
from ._data import Columns, Data, on_rows, read
from ._hyper import Hyperparameters, chosen_priors
from ._laplace import Gaussian, Mode
from ._large_condition import Solved, solve, without_derivative
from ._large_search import Probed, search_by_probes
from ._objectives import Approximate, Conjugate, Expanded
from ._posterior import Posterior, prior
from ._reduced import Reduced
from ._responses import Responses
from .designs._linalg import diagonal_blocks, in_turn, inverse_root

# With more entries in Φ than this, one fit fills an accelerator, and a batch would gain nothing.
_BATCHED_ENTRIES = 2**24


class Problem(NamedTuple):
    data: Data
    gp: HSGP
    likelihood: Likelihood
    priors: OrderedPriors  # those that the caller chose
    origin: Array

    def centered(self) -> tuple[Hyperparameters, Responses]:
        """The hyperparameters, and the responses with their center in the offset."""
        responses = Responses.of(self.likelihood, self.data)
        priors = self.priors.by_name()
        hyper = Hyperparameters.of(self.gp, self.data, responses, priors, self.origin)
        return hyper, responses.shifted(hyper.center)

    def objective(self) -> Approximate:
        hyper, responses = self.centered()
        return Approximate(hyper, self.data.design(self.gp), responses)

    @property
    def is_conjugate(self) -> bool:
        """Whether the rows can be reduced once and for all."""
        moves = any(part.moves for part in parts(self.gp.kernel))
        return type(self.likelihood) is GaussianNoise and not self.data.known and not moves

    def posterior(
        self, hyper: Hyperparameters, u: Array, found: Gaussian | Solved, sound: Array
    ) -> Posterior:
        setting = hyper.at(u)
        before = prior(setting.gp, setting.likelihood, hyper.level + setting.mean, hyper.spread)
        bad = self.data.bad.any() | ~(self.data.weights > 0).any()
        return before._after(found, sound & ~hyper.constant, bad)


class SearchResult(NamedTuple):
    posterior: Posterior
    u: Array
    z: Array


def _search_reduced(objective: Conjugate, starts: Array, *options: Any) -> Summit:
    z = jnp.zeros_like(objective.hyper.at(starts[0]).scales)
    return climb(objective, starts, Gaussian(z, diagonal_blocks(z), z.sum()), *options)


def search_gaussian(objective: Approximate, *options: object) -> tuple[Summit, Gaussian]:
    hyper, (y, weights) = objective.hyper, (objective.responses.y, objective.responses.weights)
    reduced = Reduced.of(objective.design, weights, y, weights.sum())
    starts = hyper.starts
    if len(hyper.noise_positions):
        # With far more rows than weights, least squares know σ before any search.
        known = jnp.sum(weights > 0) > 2 * reduced.matrix[:, 0].size
        nearer = hyper.priors["sigma"].inverse(reduced.least_squares_noise())
        usable = known & (nearer < hyper.flexible[-1])
        starts = starts.at[:, -1].set(jnp.where(usable, nearer, starts[:, -1]))
    summit = _search_reduced(Conjugate(hyper, reduced, False), starts, *options)
    return summit, summit.point.state


def search_laplace(
    objective: Approximate, optimizer: Optimizer, max_steps: int, tolerance: float
) -> tuple[Summit, Gaussian]:
    """The starts are tried on Gaussian rows that stand in for the true ones.

    That takes no pass over the rows, and leaves only a few steps for the true objective.
    """
    hyper, responses = objective.hyper, objective.responses
    u, free = hyper.flexible, hyper.noise_positions
    first = objective.laplace(hyper.at(u))
    precision, y = replace(responses, likelihood=first.responses.likelihood).stand_in(hyper.scale)
    reduced = Reduced.of(first.design, precision, y, responses.weights.sum())
    rough = _search_reduced(
        Conjugate(hyper, reduced, True), hyper.starts, optimizer, max_steps, ROUGH
    )
    u = rough.point.u.at[free].set(u[free])
    (z, root, evidence), setting = rough.point.state, hyper.at(u)
    mode = Mode(z, root, root, objective.laplace(setting).predictor(z), evidence, jnp.array(False))
    summit = climb(
        objective,
        u[None],
        Expanded(mode, setting.scales, evidence),
        optimizer,
        max_steps,
        tolerance,
    )
    mode, _, evidence = summit.point.state
    return summit, Gaussian(mode.z, mode.root, evidence)


def _search(optimizer: Optimizer, max_steps: int, problem: Problem) -> SearchResult:
    objective = problem.objective()
    search = search_gaussian if problem.is_conjugate else search_laplace
    summit, found = search(
        objective, optimizer, max_steps, 1e-6 if float_dtype() == np.float32 else 1e-8
    )
    u = summit.point.u
    return SearchResult(problem.posterior(objective.hyper, u, found, summit.converged), u, found.z)


@eqx.filter_custom_jvp
def _with_derivatives(problem: Problem, found: SearchResult) -> Posterior:
    """The posterior that was found. Nothing more is traced unless it is differentiated."""
    return found.posterior


@_with_derivatives.def_jvp
def _implicitly(
    primals: tuple[Problem, SearchResult], tangents: tuple[Problem, SearchResult]
) -> Any:
    problem, found = primals

    def again(problem: Problem) -> Posterior:
        objective = problem.objective()
        hyper = objective.hyper
        there = objective.laplace(hyper.at(found.u))
        mode = there.mode((found.z, there.predictor(found.z)))

        def log_posterior(u: Array) -> Array:
            return objective.laplace(hyper.at(u)).posterior(mode).evidence + hyper.log_prior(u)

        def solve(hessian: Any, b: Array) -> Array:
            root = inverse_root(jax.vmap(hessian)(jnp.eye(len(b), dtype=b.dtype)))
            return dot(dot(root, b), root)

        u = (
            stationary(jax.grad(lambda u: -log_posterior(u)), found.u, solve)
            if len(found.u)
            else found.u
        )
        posterior = problem.posterior(
            hyper, u, objective.laplace(hyper.at(u)).posterior(mode), sound
        )
        # Only a mode has a derivative.
        factor = to_float(nan_unless(sound))
        return jax.tree.map(lambda a: a * factor if eqx.is_inexact_array(a) else a, posterior)

    sound = found.posterior.converged
    slopes = eqx.filter_jvp(again, (problem,), tangents[:1])[1]
    return _with_derivatives(problem, found), slopes


@quick_jit
def _fit(problem: Problem, optimizer: Optimizer, max_steps: int) -> Posterior:
    def run(data: Data, *rest: PyTree) -> Posterior:
        problem = Problem(data, *rest)
        search, held = partial(_search, optimizer, max_steps), frozen(problem)
        # In a loop, no member of a batch waits for the slowest, and only one holds its chunk.
        looped = on_cpu() or len(data.y) * len(problem.gp.beta) > _BATCHED_ENTRIES
        found = on_arrays(in_turn, search, held) if looped else search(held)
        return _with_derivatives(problem, found)

    return on_rows(run, *problem)


def _search_without_matrix(optimizer: Optimizer, max_steps: int, problem: Problem) -> Posterior:
    hyper, responses = problem.centered()
    objective = Probed(hyper, problem.data.transform(problem.gp), responses)
    summit = search_by_probes(objective, optimizer, max_steps)
    u, visited = summit.point.u, summit.point.state
    found, converged = solve(objective.laplace(hyper.at(u)), (visited.z, visited.eta))
    return problem.posterior(hyper, u, found, summit.converged & converged)


@compiled
def _fit_without_matrix(problem: Problem, optimizer: Optimizer, max_steps: int) -> Posterior:
    def run(data: Data, *rest: PyTree) -> Posterior:
        search = partial(_search_without_matrix, optimizer, max_steps)
        return on_arrays(in_turn, search, Problem(data, *rest))

    return on_rows(run, *without_derivative("The derivative of fit_map", problem))


def _require_signal(problem: Problem) -> None:
    """What `fit` refuses of the rows as a whole."""
    data, sigma = problem.data, problem.priors.by_name().get("sigma")
    if is_traced(seen := data.weights > 0):
        return
    if not seen.any():
        raise no_response() if np.isnan(np.asarray(data.y)).all() else no_weight()
    if "se" in data.known:
        if isinstance(sigma, np.ndarray) and sigma == 0:
            require_noise(data.known["se"], seen)
    elif problem.likelihood._link == "identity" and isinstance(data.y, np.ndarray):
        values = data.y[np.asarray(seen)]
        if sigma is None and not np.ptp(values):
            raise constant_response(float(problem.origin + values[0]), len(values))


def fit_map(
    gp: HSGP,
    x: InputsLike,
    y: Values,
    likelihood: Likelihood,
    *,
    priors: GivenPriors = None,
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    group: Values | None = None,
    offset: Values | None = None,
    weights: Values | None = None,
    trials: Values | None = None,
    se: Values | None = None,
) -> Posterior:
    """Fit y ~ likelihood(intercept + offset + f(x)) by MAP, as a pure function.

    It finds the posterior mode of the kernel's and the likelihood's parameters, with the weights
    and the intercept integrated out, and returns the `Posterior` there. That is the mode of `fit`
    on the same layer, but the work is done where the arrays are, in JAX's dtype, and under `jit`,
    `vmap` and `scan`. Derivatives of the result are implicit, and NaN unless it converged.

    It neither warns nor checks the basis: read `converged`, and `posterior.gp.accuracy()`.

    For counts, one stationary term may have up to two functions for each row. Where its matrices
    would pass the memory limit, none is formed: there is then one start, and no derivative.

    Args:
        gp: the layer, which fixes the basis. Its ρ is one of four starts; its α and `beta` are
            not used. Groups share the hyperparameters and the intercept.
        x: as for `condition`, and so are `y`, `group`, `offset`, `weights`, `trials` and `se`.
        likelihood: an instance of `hs.likelihoods.Likelihood`. Our families start from the
            data and not from their own values; to fix one of those, use `priors`.
        priors: name → a NumPyro distribution or a number that fixes it, as for `fit`.
        optimizer: any Optax optimizer, in place of quasi-Newton steps.
        max_steps: the most steps from each start: 200 by default, or 5,000 with an `optimizer`.
    """
    require_optimizer(optimizer)
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    max_steps = whole_number(max_steps, "max_steps")
    columns = Columns(y, group, offset, weights, trials, se)
    with beside(gp, x, columns):
        data, origin = read(gp, x, likelihood, columns, True)
        gp.kernel._require_single(gp._widths(), "fit_map, whose groups share a kernel,")
        chosen = OrderedPriors(chosen_priors(gp, likelihood, priors, se is not None))
        problem = Problem(data, gp, likelihood, chosen, to_float(origin))
        _require_signal(problem)
        run = _fit_without_matrix if data.large else _fit
        return run(problem, optimizer, max_steps)
