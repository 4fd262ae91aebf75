"""Kernels for change that is concentrated around x = 0, such as the onset of a disease."""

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
        """a in tanh(a x / 2), per unit of the input."""
        return jnp.exp(self.log_steepness)

    def _warp(self, x: Numeric) -> Array:
        return jnp.tanh(self.steepness * to_float(one_column(x, self)) / 2)[:, None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.kernel._covariance(self._warp(x1), self._warp(x2))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Sine, ...]:
        # The whole range of tanh, so that no steepness can push a point out of the domain.
        one_column(x, self)
        return self.kernel._bases(np.array([[-1.0], [1.0]]), names)

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        return self.kernel._locate(bases, self._warp(x), names)

    def _moves(self) -> bool:
        return True

    def _signature(self) -> Hashable:
        return "warped"


@final
class Warped(Warp):
    """A stationary `kernel` on tanh(steepness · x / 2). Its ρ is on that scale, from -1 to 1."""

    if TYPE_CHECKING:

        def __init__(self, kernel: Stationary, steepness: Values = 0.5) -> None: ...


@final
class VarianceMasked(Warp):
    """The warped kernel times v(x) v(x′), so that it vanishes well before x = 0.

    v(x) = logistic(steepness · h2 · x - logit h1), which is 1 - h1 at x = 0.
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
        logit = math.log(self.h1 / (1 - self.h1))
        return jax.nn.sigmoid(self.steepness * self.h2 * to_float(x[:, 0]) - logit)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return super()._covariance(x1, x2) * jnp.outer(self._mask(x1), self._mask(x2))

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        return super()._locate(bases, x, names)._replace(gain=self._mask(x))
