"""A user's own `Likelihood`, in the part that a `Family` plays for the fits on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.optimize import minimize

from .._arrays import Numeric, Params, Uncached, namespace
from .._programs import quick_jit
from ..reporting._warnings import warn
from ._base import Likelihood, differentiated
from ._family import Derivatives, Family, family_named
from ._rows import winsorized

# Parameters that a kernel or a formula may have too.
_TAKEN = ("alpha", "rho", "steepness", "period", "intercept")
_KNOWN = ("trials", "se")
# A predictor whose unit seems this large is not a log or a logit.
_UNITLESS = 10.0


@dataclass(frozen=True, eq=False)
class Custom(Uncached):
    """It has the members of a `Family`'s class that those fits use, and knows no link."""

    likelihood: Likelihood
    # From `started`: the center and the spread of the predictor, and whether y is near it.
    level: float = 0.0
    spread: float = 1.0
    locates: bool = False
    _link = None
    _discrete = False
    _robust = False
    _partial_terms = False

    @property
    def _name(self) -> str:
        return type(self.likelihood).__name__

    @cached_property
    def _fields(self) -> dict[str, str]:
        """Each parameter's name in a fit → its own."""
        return {"likelihood_" * (n in _TAKEN) + n: n for n in self.likelihood._parameters()}

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._fields)

    def _takes(self, name: str) -> bool:
        return self.likelihood._takes(name)

    def _check(self, y: Numeric, name: str) -> bool:
        return False

    def _start(self, scale: float, level: float = 0.0) -> Params:
        values = self.likelihood._parameters()
        return {name: np.asarray(values[field], np.float64) for name, field in self._fields.items()}

    def _priors(self, scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        flat = partial(dist.ImproperUniform, dist.constraints.real, event_shape=())
        return {name: flat(value.shape) for name, value in self._start(scale).items()}

    def _keywords(self, params: Params, trials: Numeric = None, se: Numeric = None) -> Params:
        known = {name: a for name, a in zip(_KNOWN, (trials, se), strict=True) if a is not None}
        return {"params": {name: params[name] for name in self._names}} | known

    def at(self, params: Params) -> Likelihood:
        return self.likelihood._at({field: params[name] for name, field in self._fields.items()})

    def _log_prob(self, y: Array, eta: Array, params: Params, known: Params) -> Array:
        """For one predictor, or for a stack of them with one set of parameters or one each."""
        if eta.ndim == 1:
            return self.at(params).log_prob(y, eta, **known)
        shapes = {name: value.shape for name, value in self._start(1.0).items()}
        if each := any(np.shape(params[name]) != shape for name, shape in shapes.items()):
            params = {name: params[name].reshape(-1, *shape) for name, shape in shapes.items()}
        return jax.vmap(self._log_prob, (None, 0, 0 if each else None, None))(y, eta, params, known)

    def _differentiate(self, y: Array, eta: Array, params: Params, known: Params) -> list[Array]:
        density = partial(self._log_prob, y, params=params, known=known)
        second = differentiated(first := differentiated(density))
        return [density(eta), first(eta), -second(eta), -differentiated(second)(eta)]

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Traced anew for each fit, so that they see the present value of any global."""
        return quick_jit(self._log_prob), quick_jit(self._differentiate)

    def _run(self, program: int, *arguments: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(self._compiled[program](*jax.tree.map(np.asarray, arguments)))

    def _density(self, y: Numeric, eta: Numeric, params: Params, **known: Numeric) -> Numeric:
        evaluate = self._log_prob if namespace(eta) is jnp else partial(self._run, 0)
        return evaluate(y, eta, params, known)

    def _derivatives(
        self, y: Numeric, eta: Numeric, params: Params, **known: Numeric
    ) -> Derivatives:
        return Derivatives(*self._run(1, y, eta, params, known))

    def _slope(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> np.ndarray:
        return self._derivatives(y, eta, **keywords).slope

    def _residuals(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> np.ndarray:
        slope = self._slope(y, eta, **keywords)
        return slope / (slope.std() + 1e-300)

    def _reach(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> float:
        return 2 * self.spread

    def _curvature(self, *arguments: Numeric, **keywords: Numeric) -> None:
        return None

    _tilted = _curvature

    def _saturated(self, y: np.ndarray, trials: Numeric = None) -> np.ndarray:
        return winsorized(_first(y), None) if self.locates else np.full(len(y), self.level)

    def require(self, method: str, purpose: str) -> None:
        """Raise unless the user has defined "mean" or "sample"."""
        if not callable(getattr(self.likelihood, method, None)):
            signature = "mean(self, eta)" if method == "mean" else "sample(self, key, eta)"
            raise ValueError(
                f"{self._name} does not define {method}, which {purpose} needs. Give it a method "
                f'{signature}, or work from predictions of kind="latent".'
            )

    def started(
        self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray | None, **known: Numeric
    ) -> tuple[Self, float]:
        """A copy that suits these rows, and their best constant predictor, less the offset."""
        shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
        known = {k: a for k, a in known.items() if a is not None}
        given = self._start(1.0)
        if (shape := jax.eval_shape(self._log_prob, y, offset, given, known).shape) != offset.shape:
            raise ValueError(
                f"log_prob must return a value for each of the {len(y)} rows, but {self._name}'s "
                f"has shape {shape}. Leave out the sum; with several columns, y is (rows, columns)."
            )

        def fit(eta: np.ndarray, params: Params = given) -> float:
            return np.nan_to_num(shares @ self._density(y, eta, params, **known), nan=-np.inf)

        residuals = winsorized(_first(y) - offset, weights)
        center = shares @ residuals
        spread = float(shares @ (residuals - center) ** 2) ** 0.5
        moves = (residuals - center, center - residuals, spread, -spread)
        near = offset + residuals
        locates = fit(near) > max(fit(near + move) for move in moves)
        levels = [center] if locates else [0.0, center, np.log(abs(center) + 1e-30)]
        level = max(levels, key=lambda level: fit(offset + level))
        if not np.isfinite(logs := self._density(y, offset + level, given, **known)).all():
            raise ValueError(
                f"{self._name}.log_prob is not finite for the response {y[~np.isfinite(logs)][0]}. "
                "Start its parameters elsewhere, or else mend or drop such rows."
            )
        unit = spread if level == center and spread > 0 else 1.0
        flat, unflatten = ravel_pytree((np.float64(0), given))

        def loss(flat: Array, y: Array, offset: Array, shares: Array, known: Params) -> Array:
            move, params = unflatten(flat)
            return -shares @ self._log_prob(y, offset + level + unit * move, params, known)

        step = quick_jit(jax.value_and_grad(loss))
        both, alone = (
            minimize(step, flat, (y, offset, shares, known), "L-BFGS-B", True, bounds=bounds)
            for bounds in (None, [(None, None), *zip(flat[1:], flat[1:], strict=True)])
        )
        # The user's values stand unless they are far off: a flat prior lets others run away.
        move, params = unflatten((both if both.fun < alone.fun - 1 else alone).x)
        level = center if locates else level + unit * float(move)
        if not locates:
            _, slope, weight, _ = self._derivatives(y, offset + level, params, **known)
            spread = (shares @ slope**2) ** 0.5 / abs(shares @ weight + 1e-300)
            spread = spread if _UNITLESS < spread < np.inf else 1.0
        started = self.at(params), level + shares @ offset, float(spread) or 1.0, bool(locates)
        return type(self)(*started), float(level)


def _first(y: np.ndarray) -> np.ndarray:
    return y if y.ndim == 1 else y[:, 0]


def family_of(likelihood: str | Likelihood) -> type[Family]:
    """What a fit's `likelihood=` stands for."""
    if isinstance(likelihood, Family):
        return type(likelihood)
    if isinstance(likelihood, Likelihood):
        likelihood._require_predictors(0)
        for path, leaf in jax.tree.leaves_with_path(likelihood):
            if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer):
                warn(
                    f"{type(likelihood).__name__}{jax.tree_util.keystr(path)} holds integers, so "
                    "it is not fitted. Write floats for a parameter, or use NumPy for a constant."
                )
        return cast(type[Family], Custom(likelihood))
    if isinstance(likelihood, type):
        raise TypeError(
            f"likelihood must be a name or an instance, such as {likelihood.__name__}(...)."
        )
    return family_named(likelihood)
