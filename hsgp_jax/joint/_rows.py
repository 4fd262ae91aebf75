"""The rows of a fit of K predictors, and their log likelihood's derivatives in those.

A row's curvature is minus the Hessian of its log likelihood ℓ in its K predictors. Laplace's
Gaussian needs a positive semidefinite precision for it. That is the curvature itself for a concave
likelihood; else the expected information, if the likelihood knows it; and else the curvature with
its off-diagonal entries shrunk.
"""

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
from ..conditioning._data import Data, RowArguments, column, known_columns, locate, require_layer
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..kernels._inputs import Shape
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import check_responses, fitted_rows

# A row's lowest eigenvalue is found by squaring a matrix this many times, to its 256th power.
_SQUARINGS = 8


def require_layers(gps: tuple[HSGP, ...], likelihood: Likelihood) -> None:
    """Raise unless these layers can be the predictors of this likelihood."""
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


def require_no_group(group: Values | None) -> None:
    """Raise if the caller has passed `group=`."""
    if group is not None:
        raise ValueError("Layers in a tuple take no groups, so there is no use for group=.")


def locate_all(gps: tuple[HSGP, ...], x: InputsLike, y: Numeric = 0.0) -> tuple[tuple, Shape]:
    """Return each layer's rows, as `locate` gives them, and the shape of the points."""
    located = [locate(gp, x, y) for gp in gps]
    rows, shapes = zip(*located, strict=True)

    point_counts = {math.prod(shape) for shape in shapes}
    if len(point_counts) > 1:
        raise ValueError(f"The layers read x as points of the shapes {shapes}. Give it as (n, D).")
    return rows, shapes[0]


def _read_responses(given: Values, likelihood: Likelihood) -> Numeric:
    """Return y as (n,), or as (n, columns) if it has several or they are the outputs."""
    y = as_numbers(given, "y")
    if not isinstance(y, np.ndarray):
        y = to_float(y)

    is_one_column = y.ndim < 2 or (y.shape[1] == 1 and not likelihood._has_outputs)
    return y.reshape(-1) if is_one_column else y


def _row_summary(y: Numeric, likelihood: Likelihood) -> Numeric:
    """Return one number for each row, (n,), which the checks of a lone response can take.

    It is NaN if the row is missing, infinite if any entry is, and otherwise the largest entry.
    """
    xp = namespace(y)
    entries = y.reshape(len(y), -1)
    gaps = xp.isnan(entries)
    is_missing = gaps.all(axis=1) if likelihood._has_outputs else gaps.any(axis=1)

    largest = xp.where(gaps, -np.finfo(np.float32).max, entries).max(axis=1)
    summary = xp.where(xp.isinf(entries).any(axis=1), np.inf, largest)
    return xp.where(is_missing, np.nan, summary)


def _read_offset(given: Values | None, count: int, like: Numeric) -> Numeric:
    """Return the offset as (n, `count`), on the devices of the column `like`."""
    offset = as_numbers(0.0 if given is None else given, "offset")
    shape = (len(like), count)
    if offset.shape not in ((), (count,), shape):
        raise ValueError(
            f"With {count} predictors, offset must have the shape ({count},) or "
            f"({len(like)}, {count}); got {offset.shape}."
        )

    xp = namespace(offset, like)
    return xp.zeros_like(like)[:, None] + xp.broadcast_to(offset, shape)


def read_jointly(
    gps: tuple[HSGP, ...],
    x: InputsLike,
    likelihood: Likelihood,
    columns: RowArguments,
    scaling: Scaling | None = None,
) -> Data:
    """Check the caller's arguments, and return them as `Data`.

    Its `rows` are a tuple with an entry for each layer, its offset is (n, K), and its y has all its
    columns. `scaling` is that of an earlier fit's covariates.
    """
    require_layers(gps, likelihood)
    require_no_group(columns.group)

    y = _read_responses(columns.y, likelihood)
    n = len(y)
    summary = _row_summary(y, likelihood)
    rows, shape = locate_all(gps, x, summary)
    if len(shape) > 1 or math.prod(shape) != n:
        raise ValueError(f"y must have a row for each of x's, {shape}; got the shape {y.shape}.")

    known = known_columns(likelihood, columns, summary)
    offset = _read_offset(columns.offset, len(gps), summary)
    bad_responses = check_responses(type(likelihood), summary, known.get("trials"))
    bad_responses = bad_responses | likelihood._check_jointly(y, len(gps))

    weights = None
    if columns.weights is not None:
        weights = column(columns.weights, "weights", n, summary)
    seen, bad_columns = fitted_rows(summary, offset.sum(axis=1), weights, known.get("se"))
    if weights is None:
        weights = namespace(summary).ones_like(summary)
    weights = namespace(seen, weights).where(seen, weights, 0)

    covariates, scaling, bad_covariates = read_covariates(columns.covariates, weights, scaling)
    y, offset, weights, known = jax.tree.map(to_float, (y, offset, weights, known))
    bad = bad_responses | bad_columns | bad_covariates
    return Data(rows, None, y, offset, weights, known, bad, covariates=covariates, scaling=scaling)


class JointDerivatives(NamedTuple):
    """The derivatives of each row's weighted log likelihood ℓ in its K predictors.

    Attributes:
        slope: ∇ℓ, (n, K).
        curvature: -∇²ℓ, (n, K, K).
        precision: what Laplace's Gaussian takes for that, which is positive semidefinite.
    """

    slope: Array
    curvature: Array
    precision: Array


class JointResponses(eqx.Module):
    """The rows' log likelihood as a function of their predictors `eta`, (n, K).

    Attributes:
        likelihood: the likelihood, with its parameters.
        y: (n,) or (n, columns).
        offset: the predictors when all weights are zero, (n, K). It includes the prior means of the
            intercepts.
        weights: (n,), with zero for a missing row.
        known: any `trials` or `se`.
    """

    likelihood: Likelihood
    y: Array
    offset: Array
    weights: Array
    known: dict[str, Array]

    @classmethod
    def of(cls, likelihood: Likelihood, data: Data) -> "JointResponses":
        """Build it, after checking that the likelihood's `log_prob` suits the data."""
        _require_value_per_row(likelihood, data)
        _require_every_predictor(likelihood, data)
        return cls(likelihood, data.y, data.offset, data.weights, data.known)

    def shifted(self, level: Array) -> "JointResponses":
        """Return a copy with `level`, (K,) or (n, K), added to the offset."""
        return replace(self, offset=self.offset + jnp.broadcast_to(level, self.offset.shape))

    def _harmless(self, eta: Array) -> Array:
        """Return `eta` with the missing rows at their offset, where nothing overflows."""
        return jnp.where(self.weights[:, None] > 0, eta, self.offset)

    def terms(self, eta: Array) -> Array:
        """Return each row's log likelihood times its weight, (n,)."""
        log_probs = self.likelihood.log_prob(self.y, self._harmless(eta), **self.known)
        return self.weights * log_probs

    def total(self, eta: Array) -> Array:
        """Return the log likelihood of all rows."""
        return self.terms(eta).sum()

    def slope(self, eta: Array) -> Array:
        """Return ∇ℓ, (n, K)."""
        return jax.grad(self.total)(eta)

    def curvature(self, eta: Array) -> Array:
        """Return -∇²ℓ, (n, K, K). Rows are independent, so that takes only K products."""
        _, hessian_product = jax.linearize(self.slope, eta)
        columns = []
        for unit in jnp.eye(eta.shape[1], dtype=eta.dtype):
            columns.append(hessian_product(jnp.broadcast_to(unit, eta.shape)))
        return -jnp.stack(columns, axis=2)

    def expected(self, eta: Array) -> list["JointResponses"] | None:
        """Return sets of rows whose curvatures sum to the expected information, or None."""
        outcomes = self.likelihood._outcomes(self.y, self._harmless(eta))
        if outcomes is None:
            return None
        return [replace(self, y=y, weights=self.weights * chance) for y, chance in outcomes]

    def derivatives(self, eta: Array) -> JointDerivatives:
        """Return each row's slope, curvature and precision."""
        curvature = self.curvature(eta)
        precision = self._precision(eta, curvature)
        return JointDerivatives(self.slope(eta), curvature, precision)

    def _precision(self, eta: Array, curvature: Array) -> Array:
        if self.likelihood._concave:
            return curvature

        expected = self.expected(eta)
        if expected is None:
            return _semidefinite(curvature)

        first, *others = [rows.curvature(eta) for rows in expected]
        return sum(others, start=first)


def _require_value_per_row(likelihood: Likelihood, data: Data) -> None:
    count = data.offset.shape[1]
    shape = jax.eval_shape(lambda: likelihood.log_prob(data.y, data.offset, **data.known)).shape
    if shape != data.weights.shape:
        raise ValueError(
            f"With {count} layers, log_prob gets eta of shape (n, {count}) and must return a "
            f"value for each row, but {type(likelihood).__name__}'s has shape {shape}."
        )


def _require_every_predictor(likelihood: Likelihood, data: Data) -> None:
    """Raise if `log_prob` reads a column of `eta` that no layer gives.

    JAX would read a column past the end as the last, so the first row is tried in NumPy.
    """
    count = data.offset.shape[1]
    eta = np.zeros((1, count), data.offset.dtype)
    y, known = jax.tree.map(lambda values: values[:1], (data.y, data.known))
    try:
        likelihood.log_prob(y, eta, **known)  # type: ignore[arg-type]
    except IndexError as error:
        raise ValueError(
            f"{type(likelihood).__name__}.log_prob reads more predictors than the {count} "
            "layers give."
        ) from error
    except (AttributeError, TypeError):
        # It needs JAX's own arrays, which have been tried already.
        return


def _semidefinite(curvature: Array) -> Array:
    """Return the (n, K, K) curvatures, made positive semidefinite.

    A predictor with a negative diagonal entry is dropped, and the off-diagonal entries are shrunk
    until no eigenvalue is negative. Unlike a cut of the eigenvalues, that does not depend on the
    predictors' units. For a location and a log scale it averages to the expected information.
    """
    identity = jnp.eye(curvature.shape[1], dtype=curvature.dtype)[None]
    diagonal = jnp.diagonal(curvature, axis1=1, axis2=2)
    # Below this, the inverse root or its derivative would overflow.
    smallest = 1e-100 if curvature.dtype == np.float64 else 1e-20
    is_positive = diagonal > smallest

    both_positive = to_float(is_positive[:, :, None] & is_positive[:, None])
    kept_diagonal = jnp.where(is_positive, diagonal, 0)[:, None] * identity
    off_diagonal = curvature * both_positive * (1 - identity)

    safe_diagonal = jnp.where(is_positive, diagonal, 1)
    inverse_roots = jnp.where(is_positive, jax.lax.rsqrt(safe_diagonal), 0)
    correlations = off_diagonal * inverse_roots[:, :, None] * inverse_roots[:, None]

    # With ones on its diagonal, the matrix is semidefinite if this is at least -1.
    lowest = _lowest_eigenvalue(correlations)
    return kept_diagonal + off_diagonal / jnp.maximum(-lowest, 1)


def _lowest_eigenvalue(matrices: Array) -> Array:
    """Return that of each symmetric matrix in an (n, K, K) stack, as (n, 1, 1)."""
    identity = jnp.eye(matrices.shape[1], dtype=matrices.dtype)[None]

    def square(_: Array, power: Array) -> Array:
        product = jnp.sum(power[:, :, :, None] * power[:, None], axis=2)
        return product / jnp.trace(product, axis1=1, axis2=2)[:, None, None]

    # The powers of I - M / bound tend to the projection on M's lowest eigenvector. To first order
    # the eigenvalue does not depend on that vector, which so needs no derivative.
    constant = jax.lax.stop_gradient(matrices)
    bound = 1 + jnp.sqrt(jnp.sum(constant**2, axis=(1, 2), keepdims=True))
    projection = jax.lax.fori_loop(0, _SQUARINGS, square, identity - constant / bound)
    return jnp.sum(projection * matrices, axis=(1, 2), keepdims=True)
