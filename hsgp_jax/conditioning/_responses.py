"""A likelihood at the rows of a fit.

`TracedResponses` gives each row's log likelihood ℓ(η) and the derivatives in the predictor η that
Laplace's method takes. It also reads from y what a fit needs before it starts: a predictor near
each response, and the center and the spread that set the default priors.

A likelihood of the user's own has no known link, so for it those are found by trial.
"""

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

# A bisection halves its interval this many times, which is past the digits of float32.
_HALVINGS = 32
# With an unknown link, the best constant predictor is sought within this distance of the offset.
_WIDEST_PREDICTOR = 40.0
# A Gaussian stand-in need only be rough, so its row's own mode gets this many Newton steps.
_STAND_IN_STEPS = 4
# A stand-in lies within this many of its own sds, so that a flat likelihood makes no outlier.
_STAND_IN_SDS = 5.0


class RowSlopes(NamedTuple):
    """The derivatives of each row's log likelihood ℓ in its predictor, times its weight: (n,)."""

    slope: Array  # ℓ′
    curvature: Array  # -ℓ″
    precision: Array  # what Laplace's Gaussian takes for the curvature, which is never negative


def weighted_deviation(values: Array, weights: Array) -> Array:
    """The sd of rows that count as many times as their weights."""
    count = jnp.sum(weights)
    mean = jnp.sum(weights * values) / count
    squares = jnp.sum(weights * (values - mean) ** 2)
    # Fractional weights may sum to less than 1.
    degrees_of_freedom = jnp.maximum(count - 1, count / 2)

    # The root has no derivative at 0.
    is_constant = squares == 0
    deviation = jnp.sqrt(jnp.where(is_constant, 1, squares) / degrees_of_freedom)
    return jnp.where(is_constant, 0, deviation)


class TracedResponses(eqx.Module):
    """A likelihood with its data. The arrays are as in `Data`.

    Attributes:
        start: a predictor near each response, (n,). Newton's method starts there, and rows without
            weight stay there, where their log likelihood is finite.
    """

    likelihood: Likelihood
    y: Array
    offset: Array
    weights: Array
    known: dict[str, Array]
    start: Array
    others: Array | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, data: Data) -> "TracedResponses":
        """From cleaned rows. It raises unless `log_prob` gives a value for each of them."""
        responses = cls(
            likelihood,
            data.y,
            data.offset,
            data.weights,
            data.known,
            start=data.offset,
            others=data.others,
        )
        shape = jax.eval_shape(lambda: responses._log_prob(data.y)).shape
        if shape != data.y.shape:
            raise ValueError(
                f"log_prob must return a value for each of the {len(data.y)} rows, but "
                f"{type(likelihood).__name__}'s has shape {shape}. Leave out the sum."
            )
        return replace(responses, start=responses._predictor_near_y())

    def terms(self, eta: Array) -> Array:
        """Each row's log likelihood, times its weight: (n,)."""
        eta = jnp.where(self.weights > 0, eta, self.start)
        return self.weights * self._log_prob(eta)

    def slopes(self, eta: Array) -> RowSlopes:
        """The derivatives of the `terms` at the predictor `eta`."""
        eta = jnp.where(self.weights > 0, eta, self.start)
        arguments = self.likelihood._arguments(**self.known)

        # Each row depends on its own predictor alone, so one tangent gives every second derivative.
        slope_at = partial(self.likelihood._slope, self._all_columns, **arguments)
        slope, second = jax.jvp(slope_at, (eta,), (jnp.ones_like(eta),))
        curvature = -second
        precision = self.likelihood._precision(self.y, eta, curvature, **arguments)
        return RowSlopes(self.weights * slope, self.weights * curvature, self.weights * precision)

    def shifted(self, level: Array) -> "TracedResponses":
        """With `level` added to the offset; or taken from y, where that keeps more digits."""
        if self.likelihood._link == "identity":
            return replace(self, y=self.y - level, start=self.start - level)

        start = self.start
        if self.likelihood._link is None:
            # A start that knows nothing of y follows the offset.
            start = jnp.where(start == self.offset, start + level, start)
        return replace(self, offset=self.offset + level, start=start)

    def stand_in(self, spread: Array) -> tuple[Array, Array]:
        """Gaussian rows that say roughly what these do of f = η - offset.

        Each matches its likelihood near the mode that it would have alone, under the prior
        f ~ N(0, `spread`²).

        Returns:
            Their precisions and their values, both (n,).
        """
        unweighted = replace(self, weights=jnp.sign(self.weights))

        def newton_step(_: Array, eta: Array) -> Array:
            slope, _, precision = unweighted.slopes(eta)
            step = (slope * spread**2 - (eta - self.offset)) / (precision * spread**2 + 1)
            return eta + jnp.clip(step, -spread, spread)

        eta = self.start
        if self.likelihood._link != "identity":
            eta = jax.lax.fori_loop(0, _STAND_IN_STEPS, newton_step, eta)

        slope, _, precision = unweighted.slopes(eta)
        precision = working_weights(precision, slope, _STAND_IN_SDS)
        values = eta - self.offset + slope / jnp.where(precision > 0, precision, 1)
        return self.weights * precision, values

    def level(self) -> tuple[Array, Array]:
        """The center and the spread of the responses, on the scale of the predictor.

        The spread is 1 unless the predictor is in the units of y.
        """
        likelihood = self.likelihood
        one = jnp.ones((), self.y.dtype)
        if isinstance(likelihood, Family) and likelihood._link != "identity":
            trials = self.known.get("trials")
            return likelihood._level(self.y, self.offset, self.weights, trials), one

        residuals = self.start - self.offset
        center = self._mean(residuals)
        spread = weighted_deviation(residuals, self.weights)
        if likelihood._link:
            return center, spread

        # With an unknown link, the start follows y only if the predictor is in its units.
        follows_y = spread > 0
        center = jnp.where(follows_y, center, self._best_constant())
        return center, jnp.where(follows_y, spread, one)

    @property
    def _all_columns(self) -> Array:
        """The response as the likelihood takes it: (n,), or (n, columns)."""
        if self.others is None:
            return self.y
        return jnp.column_stack([self.y, self.others])

    def _log_prob(self, eta: Array) -> Array:
        return self.likelihood.log_prob(self._all_columns, eta, **self.known)

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.weights * values) / jnp.sum(self.weights)

    def _predictor_near_y(self) -> Array:
        """The value of `start`."""
        likelihood = self.likelihood
        if isinstance(likelihood, Family) and likelihood._link != "identity":
            return likelihood._saturated(self.y, self.known.get("trials"))

        residuals = self.y - self.offset
        if likelihood._robust:
            residuals = self._without_outliers(residuals)
        if not likelihood._link:
            residuals = jnp.where(self._is_location(residuals), residuals, 0)
        return self.offset + residuals

    def _without_outliers(self, values: Array) -> Array:
        """`values`, clipped to three times the range of their central 80%."""
        shares = jnp.array([0.1, 0.9], values.dtype)
        low, high = jax.vmap(partial(self._quantile, values))(shares)
        clipped = jnp.clip(values, 2 * low - high, 2 * high - low)
        return jnp.where(low < high, clipped, values)

    def _quantile(self, values: Array, share: Array) -> Array:
        """A weighted quantile, by bisection, since a sort would move rows between devices."""
        ends = jax.lax.stop_gradient(jnp.stack([values.min(), values.max()]))
        unit = 1e-12 * jnp.abs(ends).max() + 1e-30

        def halve(_: Array, ends: Array) -> Array:
            # On this nearly logarithmic scale the ends meet, however far the outliers lie.
            middle = jnp.sinh(jnp.arcsinh(ends / unit).mean()) * unit
            is_above = self._mean(values <= middle) >= share
            return ends.at[is_above.astype(int)].set(middle)

        upper_end = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]
        is_candidate = (values <= upper_end) & (self.weights > 0)
        return jnp.where(is_candidate, values, -jnp.inf).max()

    def _is_location(self, residuals: Array) -> Array:
        """Whether the predictor is in the units of y: no shift or stretch of y fits y better."""
        center = self._mean(residuals)
        spread = weighted_deviation(residuals, self.weights)

        def log_likelihood(move: Array) -> Array:
            stretch, shift = move
            eta = self.offset + residuals + stretch * (residuals - center) + shift * spread
            terms = jnp.where(self.weights > 0, self.weights * self._log_prob(eta), 0)
            return jnp.nan_to_num(terms.sum(), nan=-jnp.inf)

        moves = jnp.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], center.dtype)
        values = jax.lax.map(log_likelihood, moves)
        return values[0] > values[1:].max()

    def _best_constant(self) -> Array:
        """The constant that, added to the offset, fits y best. It is found by bisection."""

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            slope = self.slopes(self.offset + middle).slope.sum()
            # Where the likelihood overflows, the way back is toward zero.
            is_above = jnp.where(jnp.isnan(slope), middle > 0, slope < 0)
            return ends.at[is_above.astype(int)].set(middle)

        ends = jnp.array([-_WIDEST_PREDICTOR, _WIDEST_PREDICTOR], self.y.dtype)
        best = jax.lax.fori_loop(0, _HALVINGS, halve, ends).mean()

        # A Newton step of no length carries its derivative.
        slopes = self.slopes(self.offset + best)
        slope = slopes.slope.sum()
        precision = jax.lax.stop_gradient(slopes.precision.sum() + 1e-30)
        return best + (slope - jax.lax.stop_gradient(slope)) / precision
