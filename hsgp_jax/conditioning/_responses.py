"""A likelihood at the rows of a fit, with the derivatives that Laplace's method takes."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..inference._newton import working_weights
from ..likelihoods._base import Likelihood
from ..likelihoods._family import Family
from ._data import Data

# Halvings of an interval, and the widest predictor of a likelihood whose link is not known.
_HALVINGS = 32
_WIDEST = 40.0
# A stand-in for a row takes this many steps, and lies within this many of its own sds.
_ROW_STEPS = 4
_FARTHEST = 5.0


class Slopes(NamedTuple):
    """Of each row's log likelihood ℓ in its predictor, times its weight."""

    slope: Array  # ℓ′
    curvature: Array  # -ℓ″
    precision: Array  # what Laplace's Gaussian takes for that, which is never negative


def weighted_deviation(values: Array, weights: Array) -> Array:
    """The sd of rows that count as many times as their weights."""
    n = jnp.sum(weights)
    mean = jnp.sum(weights * values) / n
    squares = jnp.sum(weights * (values - mean) ** 2)
    # The root has no derivative at 0.
    root = jnp.sqrt(jnp.where(squares == 0, 1, squares) / jnp.maximum(n - 1, n / 2))
    return jnp.where(squares == 0, 0, root)


class Responses(eqx.Module):
    likelihood: Likelihood
    y: Array
    offset: Array
    weights: Array
    known: dict[str, Array]
    # A predictor near each response. Newton's method starts there, and missing rows stay there.
    start: Array
    others: Array | None = None  # further columns of the response

    @property
    def _whole(self) -> Array:
        return self.y if self.others is None else jnp.column_stack([self.y, self.others])

    @classmethod
    def of(cls, likelihood: Likelihood, data: Data) -> "Responses":
        bare = cls(
            likelihood, data.y, data.offset, data.weights, data.known, data.offset, data.others
        )
        shape = jax.eval_shape(lambda: likelihood.log_prob(bare._whole, data.y, **data.known)).shape
        if shape != data.y.shape:
            raise ValueError(
                f"log_prob must return a value for each of the {len(data.y)} rows, but "
                f"{type(likelihood).__name__}'s has shape {shape}. Leave out the sum."
            )
        return replace(bare, start=bare._near_responses())

    def terms(self, eta: Array) -> Array:
        """Each row's log likelihood, times its weight."""
        eta = jnp.where(self.weights > 0, eta, self.start)
        return self.weights * self.likelihood.log_prob(self._whole, eta, **self.known)

    def slopes(self, eta: Array) -> Slopes:
        eta = jnp.where(self.weights > 0, eta, self.start)
        likelihood = self.likelihood
        arguments = likelihood._arguments(**self.known)
        first = partial(likelihood._slope, self._whole, **arguments)
        slope, bend = jax.jvp(first, (eta,), (jnp.ones_like(eta),))
        precision = likelihood._precision(self.y, eta, -bend, **arguments)
        return Slopes(*(self.weights * values for values in (slope, -bend, precision)))

    def shifted(self, level: Array) -> "Responses":
        """With `level` added to the offset; or taken from y, where that keeps more digits."""
        if self.likelihood._link == "identity":
            return replace(self, y=self.y - level, start=self.start - level)
        # A start that knows nothing of y follows the offset.
        follows = (self.start == self.offset) & (self.likelihood._link is None)
        start = jnp.where(follows, self.start + level, self.start)
        return replace(self, offset=self.offset + level, start=start)

    def stand_in(self, spread: Array) -> tuple[Array, Array]:
        """The precisions and the values of Gaussian rows that say roughly what these do of f.

        Each matches its likelihood near the mode that it would have alone, with f ~ N(0, `spread`).
        """
        each = replace(self, weights=jnp.sign(self.weights))

        def step(_: Array, eta: Array) -> Array:
            slope, _, precision = each.slopes(eta)
            newton = (slope * spread**2 - (eta - self.offset)) / (precision * spread**2 + 1)
            return eta + jnp.clip(newton, -spread, spread)

        eta = self.start
        if self.likelihood._link != "identity":
            eta = jax.lax.fori_loop(0, _ROW_STEPS, step, eta)
        slope, _, precision = each.slopes(eta)
        precision = working_weights(precision, slope, _FARTHEST)
        values = eta - self.offset + slope / jnp.where(precision > 0, precision, 1)
        return self.weights * precision, values

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.weights * values) / jnp.sum(self.weights)

    def deviation(self, values: Array) -> Array:
        return weighted_deviation(values, self.weights)

    def _residuals(self) -> Array:
        """y less the offset, with far outliers brought in if the likelihood may expect them."""
        values = self.y - self.offset
        if not self.likelihood._robust:
            return values

        # By bisection, since a sort would move rows between devices.
        def quantile(share: Array) -> Array:
            def halve(_: Array, ends: Array) -> Array:
                # On this scale the ends meet however far the outliers lie.
                middle = jnp.sinh(jnp.arcsinh(ends / unit).mean()) * unit
                return ends.at[(self.mean(values <= middle) >= share).astype(int)].set(middle)

            ends = jax.lax.stop_gradient(jnp.stack([values.min(), values.max()]))
            unit = 1e-12 * jnp.abs(ends).max() + 1e-30
            above = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]
            return jnp.where((values <= above) & (self.weights > 0), values, -jnp.inf).max()

        low, high = jax.vmap(quantile)(jnp.array([0.1, 0.9], values.dtype))
        return jnp.where(low < high, jnp.clip(values, 2 * low - high, 2 * high - low), values)

    def _locates(self, residuals: Array) -> Array:
        """Whether the predictor is in the units of y: no shift or stretch of y fits y better."""
        center = self.mean(residuals)
        spread = self.deviation(residuals)

        def fit(move: Array) -> Array:
            eta = self.offset + residuals + move[0] * (residuals - center) + move[1] * spread
            terms = self.weights * self.likelihood.log_prob(self._whole, eta, **self.known)
            return jnp.nan_to_num(jnp.where(self.weights > 0, terms, 0).sum(), nan=-jnp.inf)

        fits = jax.lax.map(fit, jnp.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], center.dtype))
        return fits[0] > fits[1:].max()

    def _near_responses(self) -> Array:
        link = self.likelihood._link
        if isinstance(self.likelihood, Family) and link != "identity":
            return self.likelihood._saturated(self.y, self.known.get("trials"))
        residuals = self._residuals()
        return self.offset + (
            residuals if link else jnp.where(self._locates(residuals), residuals, 0)
        )

    def level(self) -> tuple[Array, Array]:
        """The center and the spread of the responses, on the scale of the predictor."""
        link = self.likelihood._link
        one = jnp.ones((), self.y.dtype)
        if isinstance(self.likelihood, Family) and link != "identity":
            rows = self.y, self.offset, self.weights, self.known.get("trials")
            return self.likelihood._level(*rows), one
        residuals = self.start - self.offset
        center = self.mean(residuals)
        spread = self.deviation(residuals)
        if link:
            return center, spread

        def halve(_: Array, ends: Array) -> Array:
            slope = self.slopes(self.offset + (middle := ends.mean())).slope.sum()
            return ends.at[jnp.where(jnp.isnan(slope), middle > 0, slope < 0).astype(int)].set(
                middle
            )

        best = jax.lax.fori_loop(0, _HALVINGS, halve, _WIDEST * jnp.stack([-one, one])).mean()
        # A Newton step of no length carries its derivative.
        slope, _, precision = (values.sum() for values in self.slopes(self.offset + best))
        best += (slope - jax.lax.stop_gradient(slope)) / jax.lax.stop_gradient(precision + 1e-30)
        return jnp.where(spread > 0, center, best), jnp.where(spread > 0, spread, one)
