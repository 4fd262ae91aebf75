"""The Gaussian fit as pure functions, for jit, vmap and grad. They use JAX's current dtype."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, as_numbers, float_dtype, require_finite, to_device, to_float
from ..gp._hsgp import HSGP, from_expansion
from ..kernels._base import Kernel
from ._design import Design, Rows
from ._gram import Operator, entries
from ._linear import GaussianProblem, Summary, statistics
from ._minimize import minimize
from ._model import require_hessian
from ._priors import default_prior
from ._space import Space
from ._terms import kernel_terms


def _arrays(gp: Any, x: Any, y: Any) -> tuple[tuple[Numeric, ...], Numeric]:
    if not isinstance(gp, HSGP) or gp.beta.ndim > 1:
        raise TypeError(
            "gp must be an HSGP without groups, which fixes the basis. Otherwise use hs.fit."
        )
    inputs, y = gp.kernel._select(x), as_numbers(y, "y")
    if y.shape != (len(inputs[0]),):
        raise ValueError(
            f"y must have one value for each of the {len(inputs[0])} rows, got shape {y.shape}."
        )
    require_finite(y, "y")
    return inputs, y


@eqx.filter_jit
def _reduce(operator: Operator, residual: Array) -> Any:
    return statistics(operator.unparameterized(), {}, residual, jnp.ones_like(residual))


def _summarize(design: Design, inputs: Any, y: Numeric, guess: Numeric) -> Summary:
    require_hessian(design.size, entries(design), 0)
    rows = Rows(np.ones((len(y), len(guess)), float_dtype()), inputs)
    operator, residual = to_device((Operator.build(design, rows), to_float(y - guess.sum())))
    if design.moves:
        return Summary(design, guess, None, operator, residual)
    return Summary(design, guess, _reduce(operator, residual))


class MarginalLikelihood(eqx.Module):
    """log p(y | kernel, sigma) for y = f(x) + noise, with the weights of `gp` integrated out.

    Construction reads the data once. Each call then costs O(m³) whatever the number of rows, and is
    differentiable. It is a pytree, to pass to compiled functions as data. Float32 loses about
    1e-6 · Σ(y / sigma)² nats, so enable float64 for long or precise series.
    """

    _summary: Summary
    _gp: HSGP

    def __init__(self, gp: HSGP, x: Any, y: Any) -> None:
        (inputs, y), none = _arrays(gp, x, y), to_float(np.zeros(0))
        design = Design(gp.kernel, gp._expansion, None, none, none, (), ((),) * len(inputs))
        self._summary = _summarize(design, inputs, y, none)
        self._gp = gp

    def __call__(self, kernel: Kernel, sigma: Any) -> Array:
        """The log marginal likelihood, for a kernel with the structure of the layer's."""
        self._gp._expansion.require_match(kernel)
        summary, design = self._summary, replace(self._summary.design, kernel=kernel)
        operator = summary.operator and replace(summary.operator, design=design)
        return -replace(summary, design=design, operator=operator).energy({"sigma": sigma}, None)[0]


class GaussianMAP(eqx.Module):
    """What `gaussian_map` found. The fitted function is `intercept + model(x)`.

    Attributes:
        model: the layer, with the fitted kernel and the posterior mean of `beta`.
        intercept: the posterior mean of the intercept.
        sigma: the standard deviation of the noise.
        log_marginal_likelihood: at these hyperparameters.
        converged: whether the optimizer met its stopping rule.
    """

    model: HSGP
    intercept: Array
    sigma: Array
    log_marginal_likelihood: Array
    converged: Array


def _loss(v: Array, problem: GaussianProblem, scale: Array) -> Array:
    return problem.marginal(v * scale)[0]


def gaussian_map(gp: HSGP, x: Any, y: Any) -> GaussianMAP:
    """The core of `fit` for Gaussian data, as a pure function that `jax.jit` and `jax.vmap` accept.

    It has `fit`'s default priors, but makes one start, from the kernel's own ρ, and neither checks
    the basis nor gives intervals. Missing values are not skipped. See `MarginalLikelihood` on
    float32.
    """
    inputs, y = _arrays(gp, x, y)
    center, scale = y.mean(), y.std(ddof=1)
    terms = kernel_terms(gp.kernel, gp._expansion, None, [a.std(axis=0, ddof=1) for a in inputs])
    priors = terms.default_priors(center, scale, 10.0, None) | {
        "sigma": default_prior("sigma", scale, None)
    }
    design, hyper = terms.design(priors, gp._expansion), Space.of(terms.hyperparameters(priors))
    problem = GaussianProblem(_summarize(design, inputs, y, center[None]), hyper, Space.of({}))
    start = terms.start(scale, 1.0) | {name: jnp.exp(log) for name, log in terms.guess.items()}
    u = hyper.unconstrain(start | {"sigma": scale / 3})
    u = jnp.where(jnp.isnan(u), hyper.modes(), u) if design.moves else u
    steps = hyper.flatten({"sigma": min(1.0, 4 / math.sqrt(len(y)))}, 1.0)
    atol = 1e-6 if float_dtype() == np.float64 else 2e-3
    problem = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, float | np.floating) else a, problem
    )
    result = minimize(_loss, u / steps, problem, steps, max_steps=200, atol=atol, progress=False)
    u = result.model * steps
    (params, log_prior), z = hyper.constrain(u), problem.conditional(u)[0]
    return GaussianMAP(
        from_expansion(design.kernel_at(params), gp._expansion, z[1:]),
        design.means[0] + design.spreads[0] * z[0],
        params["sigma"],
        -result.loss - log_prior,
        jnp.asarray(result.converged),
    )
