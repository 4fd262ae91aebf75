"""Kernels for change that is concentrated around x = 0, such as the onset of a disease.

A stationary kernel k is applied to the warped input w(x) = tanh(a x / 2), where a is the steepness.
Far from 0 the warp is flat, and so are the functions. A mask v(x) can also take the variance away
before 0, which gives v(x) v(x′) k(w(x), w(x′)). Both kernels are those of the R package lgpr.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Values, log_parameter, positive_constant, to_float
from ..bases._waves import Sine
from ._base import Located, Wrapper
from ._inputs import one_column
from ._stationary import Stationary


class Warp(Wrapper):
    """A stationary kernel on the warped input."""

    kernel: Stationary
    log_steepness: Array

    def __init__(self, kernel: Stationary, steepness: Values = 0.5) -> None:
        if not isinstance(kernel, Stationary):
            raise TypeError(
                f"{type(self).__name__} takes a stationary kernel, got {type(kernel).__name__}. "
                "Apply .on(...), sums and products outside it."
            )

        self.kernel = kernel
        self.log_steepness = log_parameter(steepness, "steepness")

    @property
    def steepness(self) -> Array:
        """The a in tanh(a x / 2), per unit of the input."""
        return jnp.exp(self.log_steepness)

    def _warp(self, x: Numeric) -> Array:
        """Return w(x), of shape (n, 1)."""
        column = to_float(one_column(x, self))
        return jnp.tanh(self.steepness * column / 2)[:, None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.kernel._covariance(self._warp(x1), self._warp(x2))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Sine, ...]:
        one_column(x, self)

        # The whole range of tanh, so that no steepness can push a point out of the domain.
        warped_range = np.array([[-1.0], [1.0]])
        return self.kernel._bases(warped_range, names)

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        return self.kernel._locate(bases, self._warp(x), names)

    def _moves(self) -> bool:
        return True

    def _signature(self) -> Hashable:
        return "warped"


@final
class Warped(Warp):
    """A stationary kernel on w(x) = tanh(steepness · x / 2), whose functions change near x = 0.

    Args:
        kernel: a stationary kernel on one input. Its ρ is on the scale of w, from -1 to 1.
        steepness: per unit of x. Most change lies within about 4 / steepness of 0. Fits learn it.

    Example:
        kernel = hs.Warped(hs.SquaredExponential(rho=0.5), steepness=0.5)
        covariance = kernel([-40.0, -30.0, 0.0, 10.0])  # The first two are almost one point.
    """

    if TYPE_CHECKING:

        def __init__(self, kernel: Stationary, steepness: Values = 0.5) -> None: ...


@final
class VarianceMasked(Warp):
    """The warped kernel times v(x) v(x′), so that it vanishes well before x = 0.

    The mask is v(x) = logistic(steepness · h2 · x - logit h1).

    Args:
        kernel: a stationary kernel on one input, as for `Warped`.
        steepness: of both the warp and the mask, per unit of x. Fits learn it.
        h1: how far the mask falls short of 1 at x = 0, between 0 and 1. It is fixed.
        h2: the steepness of the mask relative to that of the warp. It is fixed.

    Example:
        kernel = hs.VarianceMasked(hs.SquaredExponential(rho=0.5))
        variances = jnp.diagonal(kernel([-30.0, 0.0, 30.0]))  # About 0, 0.95 and 1.
    """

    h1: float = eqx.field(static=True)
    h2: float = eqx.field(static=True)

    def __init__(
        self, kernel: Stationary, steepness: Values = 0.5, h1: float = 0.025, h2: float = 1.0
    ) -> None:
        super().__init__(kernel, steepness)
        self.h1 = positive_constant(h1, "h1")
        self.h2 = positive_constant(h2, "h2")
        if self.h1 >= 1:
            raise ValueError(f"h1 must lie between 0 and 1, got {h1!r}.")

    def _mask(self, x: Numeric) -> Array:
        """Return v(x), of shape (n,)."""
        logit_h1 = math.log(self.h1 / (1 - self.h1))
        slope = self.steepness * self.h2
        return jax.nn.sigmoid(slope * to_float(x[:, 0]) - logit_h1)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        warped = super()._covariance(x1, x2)
        return warped * jnp.outer(self._mask(x1), self._mask(x2))

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        warped = super()._locate(bases, x, names)
        return Located(warped.axes, gain=self._mask(x))
