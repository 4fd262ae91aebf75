"""`fit_map`: the mode of the hyperparameters, and the posterior there."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._arrays import Values, float_dtype, is_traced, to_float, whole_number
from .._programs import compiled, quick_jit
from ..bases._rows import beside
from ..conditioning._data import Columns, Data, on_rows, read, sizes_itself
from ..conditioning._double import in_double, in_loop
from ..conditioning._hyper import chosen_priors
from ..conditioning._large_condition import without_derivative
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..inference._mode import Optimizer
from ..joint._fit import fit_jointly
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import constant_response, no_response, no_weight, require_noise
from ..optimize._steppers import require_optimizer
from ..posterior._base import Posterior
from ..priors._defaults import GivenPriors
from ..priors._ordered import OrderedPriors
from ._ladder import Step, ascend, unless_final
from ._problem import Options, Problem, fit_on_basis, fit_on_rows
from ._steps import conclude, kept_beside_rows, kept_in_larger


def _cleaned(function: PyTree, problem: Problem, before: Step | None) -> Step:
    """`function((problem, before), None)`, once the rows are cleaned."""

    def run(data: Data, rest: PyTree, before: Step | None) -> Step:
        return function((Problem(data, *rest), before))

    return on_rows(run, problem.data, problem[1:], before)


def _on_basis(options: Options, problem: Problem, before: Step | None) -> Step:
    if problem.data.large:
        problem = without_derivative("The derivative of fit_map", problem)
    return _cleaned(lambda arguments: fit_on_basis(options, *arguments), problem, before)


_dense = quick_jit(_on_basis)
_without_matrix = compiled(_on_basis)


@quick_jit
def _on_larger_basis(options: Options, problem: Problem, before: Step) -> Step:
    def choose(arguments: tuple[Problem, Step], _: None) -> Step:
        problem, before = arguments
        go_on = partial(fit_on_basis, options, problem, before)
        return unless_final(before, lambda step: kept_in_larger(step, problem.gp), go_on)

    return _cleaned(partial(in_loop, choose), problem, before)


@quick_jit
def _on_rows(options: Options, problem: Problem, span: Expansion, before: Step | None) -> Step:
    dtype = float_dtype()

    def choose(arguments: tuple[Problem, Step | None], _: None) -> Step:
        problem, before = arguments
        keep = partial(kept_beside_rows, gp=problem.gp, data=problem.data)
        return unless_final(
            before, keep, partial(fit_on_rows, options, problem, span, before, dtype)
        )

    return _cleaned(partial(in_double, choose), problem, before)


class _Fitting(NamedTuple):
    """The ladder's `Task`."""

    problem: Problem
    options: Options

    def on_basis(self, gp: HSGP, before: Step | None) -> Step:
        run = _without_matrix if self.problem.data.large else _dense
        return run(self.options, self.problem._replace(gp=gp), before)

    def on_larger_basis(self, gp: HSGP, before: Step) -> Step:
        return _on_larger_basis(self.options, self.problem._replace(gp=gp), before)

    def on_rows(self, gp: HSGP, span: Expansion, before: Step | None) -> Step:
        return _on_rows(self.options, self.problem._replace(gp=gp), span, before)


def _require_signal(problem: Problem) -> None:
    """What `fit` refuses of the rows as a whole."""
    data = problem.data
    sigma = problem.priors.by_name().get("sigma")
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
    gp: HSGP | Sequence[HSGP],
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
    covariates: Values | None = None,
) -> Posterior:
    """Fit y ~ likelihood(intercept + offset + f(x)) by MAP, as a pure function.

    It finds the posterior mode of the kernel's and the likelihood's parameters, with the weights
    and the intercept integrated out, and returns the `Posterior` there. That is the mode of `fit`
    on the same layer, but the work is done where the arrays are, in JAX's dtype, and under `jit`,
    `vmap` and `scan`. Derivatives of the result are implicit, and NaN unless it converged.

    On a layer that was given neither m nor c the answer is the exact GP's, and the rows size the
    basis. Any other layer is used as it is, with a warning if it is not `resolved`.

    For counts, one stationary term may have up to two functions for each row. Where its matrices
    would pass the memory limit, none is formed: there is then one start, and no derivative.

    Args:
        gp: the layer, which gives the kernel and the domain. Its ρ is one of several starts; its
            α and `beta` are not used. Groups share the hyperparameters and the intercept. A tuple
            of K layers makes K predictors, whose parameters are named "0.rho", "1.rho" and so on.
        x: as for `condition`, and so are `y`, `group`, `offset`, `weights`, `trials`, `se` and
            `covariates`.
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
    columns = Columns(y, group, offset, weights, trials, se, covariates)
    with beside(gp, x, columns):
        if isinstance(gp, Sequence):
            return fit_jointly(tuple(gp), x, likelihood, columns, priors, optimizer, max_steps)
        data, origin = read(gp, x, likelihood, columns, True)
        gp.kernel._require_single(gp._widths(), "fit_map, whose groups share a kernel,")
        chosen = OrderedPriors(chosen_priors(gp, likelihood, priors, se is not None))
        problem = Problem(data, gp, likelihood, chosen, to_float(origin))
        _require_signal(problem)
        task = _Fitting(problem, Options(optimizer, max_steps))
        step = ascend(task, gp, len(data.y)) if sizes_itself(gp) else task.on_basis(gp, None)
        return conclude(step, gp)
