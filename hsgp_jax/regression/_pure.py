"""The Gaussian fit as pure functions, for jit, vmap and grad. They use JAX's current dtype."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import (
    Numeric,
    Params,
    as_numbers,
    dot,
    float_dtype,
    require_finite,
    to_device,
    to_float,
)
from ..bases._rows import on_cpu
from ..gp._hsgp import HSGP, expansion_of, from_expansion
from ..inference._model import require_hessian
from ..inference._priors import default_prior
from ..inference._space import Space, pull
from ..kernels._base import Kernel
from ..kernels._parts import select
from ..optimize._minimize import minimize
from ._design import Design, Rows
from ._gram import Operator, Statistics
from ._terms import kernel_terms


def _invert_root(matrix: Array) -> Array:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.custom_jvp
def _inverse_root(matrix: Array) -> Array:
    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    # deadlock it. So on a CPU a caller's vmap goes one matrix at a time.
    return (sequential_vmap(_invert_root) if on_cpu() else _invert_root)(matrix)


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _inverse_root(*primals)
    lower = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -dot(lower * dot(dot(root, tangents[0]), root.T), root)


def _integral(hessian: Array, b: Array) -> tuple[Array, Array, Array]:
    """(log det H - bᵀH⁻¹b) / 2, H⁻¹b, and L⁻¹ for H = LLᵀ."""
    root = _inverse_root(hessian)
    z = dot(dot(root, b), root)
    return -jnp.log(jnp.diagonal(root)).sum() - jnp.sum(b * z) / 2, z, root


@jax.custom_jvp
def _evidence(hessian: Array, b: Array) -> tuple[Array, Array]:
    """The first two of `_integral`. The second carries no derivative."""
    return _integral(hessian, b)[:2]


@_evidence.defjvp
def _evidence_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    # In closed form this costs half as much as differentiating through the factorization.
    value, z, root = _integral(*primals)
    slope = dot(root.T, root) + jnp.outer(z, z)
    return (value, z), (jnp.sum(slope * tangents[0]) / 2 - jnp.sum(z * tangents[1]), 0 * z)


class _Summary(eqx.Module):
    """Gaussian data: their statistics, or their rows if the hyperparameters move the features."""

    design: Design
    statistics: Statistics | None = None
    operator: Operator | None = None
    residual: Numeric = None  # the response, less the coefficients' prior means

    def system(self, params: Params) -> tuple[Array, Array, Array, Array]:
        """H, b, s and c such that minus the log joint density is (zᵀHz - 2bᵀz + s)/2 + c."""
        stats, sigma = self.statistics, params["sigma"]
        if stats is None:
            assert self.operator is not None
            stats = self.operator.statistics(params, self.residual, jnp.ones_like(self.residual))
        # A relative jitter covers the rounding of the Gram matrix.
        scales = self.design.scales(params) / sigma
        jitter = 32 * float(jnp.finfo(float_dtype()).eps)
        gram = stats.gram * jnp.outer(scales, scales)
        return (
            gram + jnp.diag(1 + jitter * jnp.abs(jnp.diagonal(gram))),
            scales * stats.projection / sigma,
            stats.squares * (1 + jitter) / sigma**2,
            stats.rows * jnp.log(sigma * math.sqrt(2 * math.pi)),
        )

    def energy(self, params: Params) -> Array:
        """Minus the log marginal likelihood."""
        hessian, b, squares, normalizer = self.system(params)
        value, z = _evidence(hessian, b)
        # Where rounding has made the fit better than perfect, the value means nothing.
        sound = squares >= jnp.sum(b * jax.lax.stop_gradient(z))
        return jnp.where(sound, value + squares / 2 + normalizer, jnp.nan)


def _arrays(gp: Any, x: Any, y: Any) -> tuple[tuple[Numeric, ...], Numeric]:
    if not isinstance(gp, HSGP) or gp.beta.ndim > 1:
        raise TypeError(
            "gp must be an HSGP without groups, which fixes the basis. Otherwise use hs.fit."
        )
    inputs, y = select(gp.kernel, x), as_numbers(y, "y")
    if y.shape != (len(inputs[0]),):
        raise ValueError(
            f"y must have one value for each of the {len(inputs[0])} rows, got shape {y.shape}."
        )
    require_finite(y, "y")
    return inputs, y


@eqx.filter_jit
def _reduce(operator: Operator, residual: Array) -> Statistics:
    return operator.unparameterized().statistics({}, residual, jnp.ones_like(residual))


def _summarize(design: Design, inputs: tuple[Numeric, ...], residual: Numeric) -> _Summary:
    require_hessian(design.size, 0)
    rows = Rows(np.ones((len(residual), len(design.coefficients)), float_dtype()), inputs)
    operator, residual = to_device((Operator.build(design, rows), to_float(residual)))
    if design.moves:
        return _Summary(design, None, operator, residual)
    return _Summary(design, _reduce(operator, residual))


class MarginalLikelihood(eqx.Module):
    """log p(y | kernel, sigma) for y = f(x) + noise, with the weights of `gp` integrated out.

    Construction reads the data once. Each call then costs O(m³) whatever the number of rows, and is
    differentiable. It is a pytree, to pass to compiled functions as data. Float32 loses about
    1e-6 · Σ(y / sigma)² nats, so enable float64 for long or precise series.
    """

    _summary: _Summary
    _gp: HSGP

    def __init__(self, gp: HSGP, x: Any, y: Any) -> None:
        (inputs, y), none = _arrays(gp, x, y), to_float(np.zeros(0))
        design = Design(gp.kernel, expansion_of(gp), none, none, (), ((),) * len(inputs))
        self._summary = _summarize(design, inputs, y)
        self._gp = gp

    def __call__(self, kernel: Kernel, sigma: Any) -> Array:
        """The log marginal likelihood, for a kernel with the structure of the layer's."""
        expansion_of(self._gp).require_match(kernel)
        summary, design = self._summary, replace(self._summary.design, kernel=kernel)
        operator = summary.operator and replace(summary.operator, design=design)
        return -replace(summary, design=design, operator=operator).energy({"sigma": sigma})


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


def _loss(v: Array, summary: _Summary, hyper: Space, scale: Array) -> Array:
    params, log_prior = hyper.constrain(v * scale)
    return summary.energy(params) - log_prior


def gaussian_map(gp: HSGP, x: Any, y: Any) -> GaussianMAP:
    """The core of `fit` for Gaussian data, as a pure function that `jax.jit` and `jax.vmap` accept.

    It has `fit`'s default priors, but makes one start, from the kernel's own ρ, and neither checks
    the basis nor gives intervals. Missing values are not skipped. See `MarginalLikelihood` on
    float32.
    """
    inputs, y = _arrays(gp, x, y)
    center, scale = y.mean(), y.std(ddof=1)
    terms = kernel_terms(gp.kernel, expansion_of(gp), [], [a.std(axis=0, ddof=1) for a in inputs])
    priors = terms.default_priors(center, scale, 10.0, None) | {
        "sigma": default_prior("sigma", scale, None)
    }
    design, hyper = terms.design(priors, expansion_of(gp)), Space.of(terms.hyperparameters(priors))
    summary = _summarize(design, inputs, y - center)
    start = terms.start(scale, 1.0) | {name: jnp.exp(log) for name, log in terms.guess.items()}
    start["sigma"] = scale / 3
    # A steepness starts at its prior's median.
    pairs = zip(hyper.names, hyper.priors, strict=True)
    u = hyper.flatten({n: pull(p, start[n]) if n in start else p.loc for n, p in pairs}, 0.0)
    steps = hyper.flatten({"sigma": min(1.0, 4 / math.sqrt(len(y)))}, 1.0)
    atol = 1e-6 if float_dtype() == np.float64 else 2e-3
    problem = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, float | np.floating) else a, (summary, hyper)
    )
    result = minimize(_loss, u / steps, *problem, steps, max_steps=200, atol=atol, progress=False)
    params, log_prior = hyper.constrain(result.model * steps)
    z = _integral(*summary.system(params)[:2])[1]
    return GaussianMAP(
        from_expansion(design.kernel_at(params), expansion_of(gp), z[1:]),
        design.means[0] + design.spreads[0] * z[0],
        params["sigma"],
        -result.loss - log_prior,
        jnp.asarray(result.converged),
    )
