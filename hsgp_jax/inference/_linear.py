"""Problems whose predictor is linear in the weights, so that the Hessian is I + SΦᵀWΦS."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric, dot
from ._arrow import Arrow, Root, evidence
from ._design import Design
from ._families import family
from ._gram import Operator, entries
from ._model import Problem, require_hessian

# A name that no column of a formula can have.
WEIGHTS = "`weights"
_FEW_ROWS = 200


class Regression(eqx.Module):
    """Responses, and the predictor at their rows."""

    operator: Operator
    y: Numeric
    offset: Numeric
    trials: Numeric | None
    likelihood: str = eqx.field(static=True)

    def log_prior(self, params: dict[str, Any]) -> float:
        return 0.0

    def predictor(self, params: dict[str, Any]) -> Array:
        return self.offset + self.operator.predictor(params, params[WEIGHTS])

    def log_density(self, params: dict[str, Any], eta: Array) -> Array:
        return family(self.likelihood).log_density(self.y, eta, self.trials, params)

    def log_likelihood(self, params: dict[str, Any]) -> Array:
        return self.log_density(params, self.predictor(params))

    def scales(self, params: dict[str, Any]) -> dict[str, Array]:
        return {WEIGHTS: self.operator.design.scales(params)}


class LinearProblem(Problem):
    def require_memory(self) -> None:
        design = self.model.operator.design
        require_hessian(design.size, entries(design), self.hyper.size)

    def _by_row(self, params: dict[str, Any]) -> tuple[Array, Array, Array, Array]:
        """The predictor, minus the log likelihood, and its first and second derivatives in it."""
        eta = self.model.predictor(params)
        loss = jax.value_and_grad(lambda eta: -jnp.sum(self.model.log_density(params, eta)))
        (value, slope), (_, w) = jax.jvp(loss, (eta,), (jnp.ones_like(eta),))
        return eta, value, slope, w

    def _hessian(self, params: dict[str, Any], w: Array) -> Arrow:
        operator = self.model.operator
        hessian = operator.gram(params, w).scaled(operator.design.scales(params), self.layout)
        return hessian.shifted(1.0, _rounding(w))

    def _expand(self, u: Array, z: Array) -> tuple[Array, Array, Arrow]:
        """The energy, its derivative in the predictor, and its Hessian in z."""
        params, log_prior = self.params(u, z)
        _, value, slope, w = self._by_row(params)
        return value - log_prior, slope, self._hessian(params, w)

    def pseudo_data(self, u: Array, z: Array) -> tuple[Array, Array]:
        """w and t such that the log likelihood is near tᵀη - Σ wη²/2 about this point."""
        eta, _, slope, w = self._by_row(self.params(u, z)[0])
        w = jnp.maximum(w, 0)
        return w, w * eta - slope

    def given_pseudo_data(self, u: Array, w: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        """The weights that standard `noise` stands for under that likelihood, and the log
        Jacobian.
        """
        params, operator = self.params(u, jnp.zeros_like(noise))[0], self.model.operator
        root, log_determinant = self._hessian(params, w).factor(self.layout)
        b = operator.design.scales(params) * operator.transpose(
            params, t - w * self.model.predictor(params)
        )
        return root.solve(b, self.layout) + root.color(noise[:, None], self.layout)[
            :, 0
        ], -log_determinant / 2

    def curvature(self, u: Array, z: Array) -> tuple[Array, Array, Arrow, Any]:
        value, slope, hessian = self._expand(u, z)
        params, operator = self.params(u, z)[0], self.model.operator
        return (
            value,
            z + operator.design.scales(params) * operator.transpose(params, slope),
            hessian,
            None,
        )

    def gradient(self, u: Array, z: Array, root: Root, extra: Any) -> tuple[Array, Array]:
        covariance = root.covariance()

        def objective(u: Array, z: Array) -> Array:
            value, _, hessian = self._expand(u, z)
            return value + covariance.trace_with(hessian) / 2

        by_u, by_z = jax.grad(objective, argnums=(0, 1))(u, z)
        # To first order in the skewness, this is also how far the mean lies from the mode.
        shift = -root.solve(by_z, self.layout)
        implicit = jax.grad(lambda u: jax.jvp(lambda z: self.energy(u, z), (z,), (shift,))[1])(u)
        return by_u + implicit, shift


def _rounding(like: Array) -> float:
    """A relative jitter that covers the rounding of a Gram matrix."""
    return 32 * float(jnp.finfo(like.dtype).eps)


class Statistics(NamedTuple):
    """All that a Gaussian fit needs of its data. Those of several chunks add up."""

    gram: Arrow
    projection: Numeric  # Φᵀr, where r is the response less the offset and a first guess
    columns: Numeric  # ΦᵀX, for the coefficients whose mean differs from that guess
    squares: Numeric  # rᵀr
    rows: Numeric


def statistics(operator: Operator, params: dict[str, Any], residual: Array, w: Array) -> Statistics:
    gram, p = operator.gram(params, w), operator.rows.columns.shape[1]
    if gram.cross is None:
        columns = gram.border[:, :p]
    else:
        columns = operator.design.layout().join(gram.border[:, :p], gram.cross[:, :, :p])  # type: ignore[union-attr]
    projection = operator.transpose(params, w * residual)
    return Statistics(gram, projection, columns, jnp.sum(w * residual**2), jnp.sum(w))


class Summary(eqx.Module):
    """Gaussian data: their statistics, or their rows if the hyperparameters move the features."""

    design: Design
    guess: Numeric  # the coefficients that were subtracted from the response
    statistics: Statistics | None = None
    operator: Operator | None = None
    residual: Numeric = None

    def system(self, params: dict[str, Any], layout: Any) -> tuple[Arrow, Array, Array, Array]:
        """H, b, s and c such that minus the log joint density is (zᵀHz - 2bᵀz + s)/2 + c."""
        stats = self.statistics
        if stats is None:
            assert self.operator is not None
            stats = statistics(self.operator, params, self.residual, jnp.ones_like(self.residual))
        shift, sigma = self.design.coefficient_means(params) - self.guess, params["sigma"]
        projection = stats.projection - dot(stats.columns, shift)
        squares = stats.squares - jnp.sum(shift * (stats.projection + projection)[: len(shift)])
        scales, jitter = self.design.scales(params) / sigma, _rounding(projection)
        return (
            stats.gram.scaled(scales, layout).shifted(1.0, jitter),
            scales * projection / sigma,
            squares * (1 + jitter) / sigma**2,
            stats.rows * jnp.log(sigma * math.sqrt(2 * math.pi)),
        )

    def energy(self, params: dict[str, Any], layout: Any) -> tuple[Array, Any]:
        """Minus the log marginal likelihood; and the weights' mean and root, if at hand."""
        design = self.design
        few_rows = design.moves and len(self.residual) < min(_FEW_ROWS, design.size / 2)
        if design.anchors is None and not few_rows:
            hessian, b, squares, normalizer = self.system(params, layout)
            value, conditional = evidence(-1, hessian, b, layout)
            # Where rounding has made the fit better than perfect, the value means nothing.
            misfit = squares - jnp.sum(b * jax.lax.stop_gradient(conditional[0]))
            sound = misfit >= 0
            return jnp.where(sound, value + squares / 2 + normalizer, jnp.nan), conditional
        # The n × n covariance is cheaper here than the Gram matrix.
        assert self.operator is not None
        columns = self.operator.rows.columns
        residual = self.residual - dot(columns, design.coefficient_means(params) - self.guess)
        if design.anchors is None:
            features = replace(design, block=None).features(params, self.operator.rows).outer
            scaled, covariance = features * design.scales(params)[None], jnp.zeros(())
        else:
            scaled = columns * design.spreads[None]
            covariance = design.kernel_at(params)._combine(design.anchors, design.anchors)
        covariance += dot(scaled, scaled.T)
        matrix = Arrow(covariance).shifted(params["sigma"] ** 2, _rounding(residual))
        return evidence(1, matrix, residual, None)[0] + len(residual) * math.log(
            2 * math.pi
        ) / 2, None


class GaussianProblem(Problem):
    def marginal(self, u: Array) -> tuple[Array, Any]:
        """Minus the log posterior of u; and the weights given u, where they come at no cost."""
        params, log_prior = self.hyper.constrain(u)
        value, conditional = self.model.energy(params, self.layout)
        return value - log_prior, conditional

    def conditional(self, u: Array) -> tuple[Array, Root]:
        hessian, b, *_ = self.model.system(self.hyper.constrain(u)[0], self.layout)
        return evidence(-1, hessian, b, self.layout)[1]
