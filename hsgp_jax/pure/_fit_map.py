"""`fit_map`: the mode of the hyperparameters, and the posterior there.

The model is y ~ likelihood(intercept + offset + f(x)), where f is a basis with normal weights, or
the exact GP. With u the unconstrained hyperparameters of the kernel and the likelihood, it finds

    û = argmax log p(y | u) + log p(u),

where the weights and the intercept are integrated out of p(y | u): exactly for Gaussian noise, and
otherwise by Laplace's method. The result is their Gaussian posterior at û.

A call is three nested loops. From the outside in:

1. *Which basis?* `_ladder` tries ever larger ones, and last the exact GP, until a check finds that
   one holds all that the rows can show. A layer that was given m or c has only its own.
2. *Which hyperparameters?* On each basis, `_map_task` sets up u with its priors and starts, and
   `conditioning/_average_information` takes quasi-Newton steps from each start.
3. *Which weights?* Each evaluation of p(y | u) finds their mode. For Gaussian rows that is one
   factorization (`conditioning/_reduced`), and for others Newton's method (`conditioning/_laplace`,
   or `posterior/_row_laplace` for the exact GP).

Before them, `conditioning/_data` checks the rows. No loop is differentiated: the derivatives of the
result come from the equations that the two modes solve.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Values, is_traced, to_float, whole_number
from ..bases._rows import beside
from ..conditioning._data import RowArguments, read
from ..conditioning._hyper import chosen_priors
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
from ._ladder import run_ladder
from ._map_task import MapTask

# The default limit on quasi-Newton steps from each start, which a sound search does not come near.
_NEWTON_STEPS = 200
# An Optax optimizer may know nothing of the curvature, and need far more.
_OPTAX_STEPS = 5000


def _require_signal(task: MapTask) -> None:
    """Refuse concrete rows that as a whole cannot be fitted, as `fit` does."""
    data = task.data
    seen = data.weights > 0
    if is_traced(seen):
        return
    if not seen.any():
        raise no_response() if np.isnan(np.asarray(data.y)).all() else no_weight()

    sigma_prior = task.priors.by_name().get("sigma")
    if "se" in data.known:
        is_fixed_at_zero = isinstance(sigma_prior, np.ndarray) and sigma_prior == 0
        if is_fixed_at_zero:
            require_noise(data.known["se"], seen)
    elif task.likelihood._link == "identity" and isinstance(data.y, np.ndarray):
        values = data.y[np.asarray(seen)]
        if sigma_prior is None and np.ptp(values) == 0:
            raise constant_response(float(task.origin + values[0]), len(values))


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
    and the intercept integrated out. That is the mode of `fit` on the same layer, but the work is
    done where the arrays are, in JAX's dtype, and under `jit`, `vmap` and `scan`. Derivatives of
    the result are implicit, and NaN unless it converged.

    On a layer that was given neither m nor c, the basis grows until the answer is close to the
    exact GP's, or the exact GP itself is used if the rows are few enough. If neither can be had,
    `converged` is False. Any other layer is used as it is, with a `BasisWarning` if it is not
    `resolved`.

    A layer with a given size may have about a million functions, if it is one stationary term of
    up to three inputs, without groups. Where its matrices would pass the memory limit, none is
    formed: there is then one start, and no derivative.

    With a tuple of layers, matrices are always formed, and under `jit` the bases do not grow.

    Args:
        gp: the layer, which gives the kernel and the domain. Its ρ is one of several starts; its
            α and `beta` are not used. Groups share the hyperparameters and the intercept. A tuple
            of K layers makes K predictors, whose parameters are named "0.rho", "1.rho" and so on.
        x: n raw inputs, or `Points`. Traced inputs may be anything where `y` is NaN.
        y: the responses, of shape (n,). NaN marks a missing row.
        likelihood: an instance of `hs.likelihoods.Likelihood`. The built-in families start from the
            data and not from their own values; to fix one of those, use `priors`.
        priors: name → a NumPyro distribution or a number that fixes it, as for `fit`.
        optimizer: any Optax optimizer, in place of quasi-Newton steps.
        max_steps: the most steps from each start: 200 by default, or 5,000 with an `optimizer`.
        group: as for `condition`, and so are `offset`, `weights`, `trials`, `se` and `covariates`.

    Returns:
        The `Posterior` at the mode. The fitted parameters are in its `gp.kernel` and its
        `likelihood`, and `converged` says whether the search succeeded.

    Raises:
        ValueError: if a concrete argument is invalid, or if the responses are all missing or, with
            nothing to give their noise, all the same. Traced ones make `converged` False instead.

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        gp = hs.HSGP(hs.Matern52(), x, m=60, c=3.0)
        posterior = hs.fit_map(gp, x, y, hs.likelihoods.Gaussian())
        print(posterior.gp.kernel.rho, posterior.likelihood.sigma)
        mean = posterior.mean(x)
    """
    require_optimizer(optimizer)
    if max_steps is None:
        max_steps = _NEWTON_STEPS if optimizer is None else _OPTAX_STEPS
    max_steps = whole_number(max_steps, "max_steps")

    columns = RowArguments(y, group, offset, weights, trials, se, covariates)
    with beside(gp, x, columns):
        if isinstance(gp, Sequence):
            return fit_jointly(tuple(gp), x, likelihood, columns, priors, optimizer, max_steps)

        data, origin = read(gp, x, likelihood, columns, centered=True)
        gp.kernel._require_single(gp._widths(), "fit_map, whose groups share a kernel,")
        chosen = OrderedPriors(chosen_priors(gp, likelihood, priors, has_se=se is not None))

        task = MapTask(data, gp, likelihood, chosen, to_float(origin), optimizer, max_steps)
        _require_signal(task)
        return run_ladder(task)
