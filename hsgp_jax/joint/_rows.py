"""The rows of a fit of K predictors, and their log likelihood's derivatives in those."""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Values, as_numbers, namespace, to_float
from ..conditioning._covariates import Scaling, read_covariates
from ..conditioning._data import Columns, Data, column, known_columns, locate, require_layer
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..kernels._inputs import Shape
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import check_responses, fitted_rows

# A row's most negative curvature is found by squaring a matrix this many times.
_SQUARINGS = 8


def require_layers(gps: tuple[HSGP, ...], likelihood: Likelihood) -> None:
    if not gps:
        raise ValueError("gp is an empty tuple. Give a layer for each predictor.")
    for gp in gps:
        require_layer(gp, likelihood)
        gp.kernel._require_single(gp._widths(), "A layer in a tuple")
        if gp.beta.ndim > 1:
            raise ValueError(
                "Layers in a tuple take no groups. Multiply the kernel by hs.Categorical instead."
            )
    if likelihood._link is not None:
        raise ValueError(
            f"{type(likelihood).__name__} takes one predictor, but gp is a tuple of {len(gps)}. "
            "Give one layer, whose kernel may be a sum."
        )
    likelihood._require_predictors(len(gps))


def locate_all(gps: tuple[HSGP, ...], x: InputsLike, y: Numeric = 0.0) -> tuple[tuple, Shape]:
    """Each layer's rows, and the shape of the points."""
    rows, shapes = zip(*(locate(gp, x, y) for gp in gps), strict=True)
    if len({math.prod(shape) for shape in shapes}) > 1:
        raise ValueError(f"The layers read x as points of the shapes {shapes}. Give it as (n, D).")
    return rows, shapes[0]


def _offsets(offset: Values | None, count: int, like: Numeric) -> Numeric:
    array = as_numbers(0.0 if offset is None else offset, "offset")
    if array.shape not in ((), (count,), (len(like), count)):
        raise ValueError(
            f"With {count} predictors, offset must have the shape ({count},) or "
            f"({len(like)}, {count}); got {array.shape}."
        )
    xp = namespace(array, like)
    return xp.zeros_like(like)[:, None] + xp.broadcast_to(array, (len(like), count))


def read_jointly(
    gps: tuple[HSGP, ...],
    x: InputsLike,
    likelihood: Likelihood,
    columns: Columns,
    scaling: Scaling | None = None,
) -> Data:
    """Its `rows` are a tuple, its offset is (n, K), and its y has all its columns."""
    require_layers(gps, likelihood)
    if columns.group is not None:
        raise ValueError("Layers in a tuple take no groups, so there is no use for group=.")
    y = as_numbers(columns.y, "y")
    y = y if isinstance(y, np.ndarray) else to_float(y)
    xp = namespace(y)
    if y.ndim < 2 or (y.shape[1] == 1 and not likelihood._has_outputs):
        y = y.reshape(-1)
    gaps = xp.isnan(y).reshape(len(y), -1)
    missing = gaps.all(axis=1) if likelihood._has_outputs else gaps.any(axis=1)
    # One number for each row, which is NaN if the row is missing, and infinite if any entry is.
    largest = xp.where(gaps, -np.finfo(np.float32).max, y.reshape(len(y), -1)).max(axis=1)
    summary = xp.where(
        missing, np.nan, xp.where(xp.isinf(y).reshape(len(y), -1).any(axis=1), np.inf, largest)
    )
    rows, shape = locate_all(gps, x, summary)
    if shape not in ((len(y),), ()) or math.prod(shape) != len(y):
        raise ValueError(f"y must have a row for each of x's, {shape}; got the shape {y.shape}.")

    known = known_columns(likelihood, columns, summary)
    offset = _offsets(columns.offset, len(gps), summary)
    bad = check_responses(type(likelihood), summary, known.get("trials"))
    bad = bad | likelihood._check_jointly(y, len(gps))
    weights = (
        None if columns.weights is None else column(columns.weights, "weights", len(y), summary)
    )
    seen, unsound = fitted_rows(summary, offset.sum(axis=1), weights, known.get("se"))
    weights = xp.ones_like(summary) if weights is None else weights
    weights = namespace(seen, weights).where(seen, weights, 0)
    covariates, scaling, not_finite = read_covariates(columns.covariates, weights, scaling)
    y, offset, weights, known = jax.tree.map(to_float, (y, offset, weights, known))
    bad = bad | unsound | not_finite
    return Data(rows, None, y, offset, weights, known, bad, covariates=covariates, scaling=scaling)


class Slopes(NamedTuple):
    """Of each row's log likelihood ℓ in its K predictors, times its weight."""

    slope: Array  # ∇ℓ, (n, K)
    curvature: Array  # -∇²ℓ, (n, K, K)
    precision: Array  # what Laplace's Gaussian takes for that, which is positive semidefinite


class JointResponses(eqx.Module):
    likelihood: Likelihood
    y: Array
    offset: Array  # with the prior mean of the intercepts
    weights: Array
    known: dict[str, Array]

    @classmethod
    def of(cls, likelihood: Likelihood, data: Data) -> "JointResponses":
        count = data.offset.shape[1]
        shape = jax.eval_shape(lambda: likelihood.log_prob(data.y, data.offset, **data.known)).shape
        if shape != data.weights.shape:
            raise ValueError(
                f"With {count} layers, log_prob gets eta of shape (n, {count}) and must return a "
                f"value for each row, but {type(likelihood).__name__}'s has shape {shape}."
            )
        _require_every_predictor(likelihood, data)
        return cls(likelihood, data.y, data.offset, data.weights, data.known)

    def shifted(self, level: Array) -> "JointResponses":
        return replace(self, offset=self.offset + jnp.broadcast_to(level, self.offset.shape))

    def _harmless(self, eta: Array) -> Array:
        """Missing rows stay at their offset, where nothing overflows."""
        return jnp.where(self.weights[:, None] > 0, eta, self.offset)

    def terms(self, eta: Array) -> Array:
        """Each row's log likelihood, times its weight."""
        return self.weights * self.likelihood.log_prob(self.y, self._harmless(eta), **self.known)

    def slope(self, eta: Array) -> Array:
        return jax.grad(lambda eta: self.terms(eta).sum())(eta)

    def curvature(self, eta: Array) -> Array:
        bend = jax.linearize(self.slope, eta)[1]
        units = jnp.eye(eta.shape[1], dtype=eta.dtype)
        return -jnp.stack([bend(jnp.broadcast_to(unit, eta.shape)) for unit in units], axis=2)

    def expected(self, eta: Array) -> list["JointResponses"] | None:
        """Rows whose curvatures add up to the expected information, if the likelihood has them."""
        outcomes = self.likelihood._outcomes(self.y, self._harmless(eta))
        if outcomes is None:
            return None
        return [replace(self, y=y, weights=self.weights * chance) for y, chance in outcomes]

    def slopes(self, eta: Array) -> Slopes:
        curvature = self.curvature(eta)
        if self.likelihood._concave:
            return Slopes(self.slope(eta), curvature, curvature)
        expected = self.expected(eta)
        if expected is None:
            return Slopes(self.slope(eta), curvature, _semidefinite(curvature))
        first, *others = (rows.curvature(eta) for rows in expected)
        return Slopes(self.slope(eta), curvature, sum(others, first))


def _require_every_predictor(likelihood: Likelihood, data: Data) -> None:
    """JAX would read a column past the end as the last, so the first row is tried in NumPy."""
    eta = np.zeros((1, data.offset.shape[1]), data.offset.dtype)
    y, known = jax.tree.map(lambda a: a[:1], (data.y, data.known))
    try:
        likelihood.log_prob(y, eta, **known)  # type: ignore[arg-type]
    except IndexError as error:
        raise ValueError(
            f"{type(likelihood).__name__}.log_prob reads more predictors than the {eta.shape[1]} "
            "layers give."
        ) from error
    except (AttributeError, TypeError):
        # It needs JAX's own arrays, which have been tried already.
        return


def _semidefinite(curvature: Array) -> Array:
    """Each row's, with no negative diagonal, and the rest shrunk until no eigenvalue is negative.

    Unlike a cut of the eigenvalues, that does not depend on the predictors' units. For a location
    and a log scale it averages to the expected information.
    """
    identity = jnp.eye(curvature.shape[1], dtype=curvature.dtype)[None]
    diagonal = jnp.diagonal(curvature, axis1=1, axis2=2)
    is_positive = diagonal > 1e-100 if curvature.dtype == np.float64 else diagonal > 1e-20
    inverse = jnp.where(is_positive, jax.lax.rsqrt(jnp.where(is_positive, diagonal, 1)), 0)
    both = to_float(is_positive[:, :, None] & is_positive[:, None])
    off_diagonal = curvature * both * (1 - identity)
    correlations = off_diagonal * inverse[:, :, None] * inverse[:, None]

    def square(_: Array, matrix: Array) -> Array:
        product = jnp.sum(matrix[:, :, :, None] * matrix[:, None], axis=2)
        return product / jnp.trace(product, axis1=1, axis2=2)[:, None, None]

    # The powers of this matrix tend to the projection on the lowest eigenvector.
    held = jax.lax.stop_gradient(correlations)
    bound = 1 + jnp.sqrt(jnp.sum(held**2, axis=(1, 2), keepdims=True))
    projection = jax.lax.fori_loop(0, _SQUARINGS, square, identity - held / bound)
    lowest = jnp.sum(projection * correlations, axis=(1, 2), keepdims=True)
    kept = jnp.where(is_positive, diagonal, 0)[:, None] * identity
    return kept + off_diagonal / jnp.maximum(-lowest, 1)
