"""A user's own `Likelihood`, in the part that a `Family` plays for the fits on the host.

Nothing is known of its link or of its parameters' units. So its derivatives come from JAX, and
`CustomFamily.started` finds the level and the spread of its predictor by trying it on the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy.optimize import minimize

from .._arrays import Numeric, Params, Uncached, namespace
from .._programs import quick_jit
from ..reporting._warnings import ModelWarning, warn
from ._base import Likelihood, differentiate_thrice
from ._family import TRUSTED_LINK_UNITS, Derivatives, Family, family_named
from ._rows import winsorized
from ._special import TINY, TINY_FLOAT32

# A kernel or a formula may have parameters of these names too, so a likelihood's get a prefix.
_RESERVED_NAMES = ("alpha", "rho", "steepness", "period", "intercept")
# A predictor whose unit seems larger than this is not a log or a logit.
_MAX_UNITLESS_SPREAD = 10.0
# The user's starting values stand unless others gain this much in each row: a flat prior would let
# those run away.
_FAR_OFF_NATS_PER_ROW = 1


@dataclass(frozen=True, eq=False)
class CustomFamily(Uncached):
    """A user's likelihood, with those members of a `Family`'s class that the host uses.

    Attributes:
        likelihood: the user's instance, whose parameters are the starting values.
        level: the center of the predictor. It and the next two are set by `started`.
        spread: the scale of the predictor.
        locates: whether y lies near the predictor, as under an identity link.
    """

    likelihood: Likelihood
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
        """For each parameter's name in a fit, its name in the likelihood."""
        fields = {}
        for field in self.likelihood._parameters():
            name = f"likelihood_{field}" if field in _RESERVED_NAMES else field
            fields[name] = field
        return fields

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._fields)

    def at(self, params: Params) -> Likelihood:
        """Return the user's likelihood with a fit's `params`."""
        values = {field: params[name] for name, field in self._fields.items()}
        return self.likelihood._at(values)

    def require(self, method: str, purpose: str) -> None:
        """Raise unless the user has defined the `method` "mean" or "sample"."""
        if callable(getattr(self.likelihood, method, None)):
            return
        signature = "mean(self, eta)" if method == "mean" else "sample(self, key, eta)"
        raise ValueError(
            f"{self._name} does not define {method}, which {purpose} needs. Give it a method "
            f'{signature}, or work from predictions of kind="latent".'
        )

    # The user's code, in JAX. `known` holds any trials or se.

    def _log_prob(self, y: Array, eta: Array, params: Params, known: Params) -> Array:
        """Return the log densities for a predictor (n,), or a stack (k, n).

        A stack may share one set of parameters, or have a set for each of its members.
        """
        if eta.ndim == 1:
            return self.at(params).log_prob(y, eta, **known)

        shapes = {name: value.shape for name, value in self._start(1.0).items()}
        if all(np.shape(params[name]) == shape for name, shape in shapes.items()):
            params_axis = None
        else:
            params_axis = 0
            params = {name: params[name].reshape(-1, *shape) for name, shape in shapes.items()}

        over_stack = jax.vmap(self._log_prob, in_axes=(None, 0, params_axis, None))
        return over_stack(y, eta, params, known)

    def _differentiate(self, y: Array, eta: Array, params: Params, known: Params) -> list[Array]:
        density = partial(self._log_prob, y, params=params, known=known)
        return differentiate_thrice(density, eta)

    # These are traced anew for each fit, so that they see the present value of any global.

    @cached_property
    def _compiled_log_prob(self) -> Callable[..., Any]:
        return quick_jit(self._log_prob)

    @cached_property
    def _compiled_derivatives(self) -> Callable[..., Any]:
        return quick_jit(self._differentiate)

    # The members of a `Family`, which are documented there.

    def _takes(self, name: str) -> bool:
        return self.likelihood._takes(name)

    def _check(self, y: Numeric, name: str) -> bool:
        return False

    def _start(self, scale: float, level: float = 0.0) -> Params:
        values = self.likelihood._parameters()
        return {name: np.asarray(values[field], np.float64) for name, field in self._fields.items()}

    def _priors(self, scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        priors: dict[str, dist.Distribution] = {}
        for name, value in self._start(scale).items():
            priors[name] = dist.ImproperUniform(dist.constraints.real, value.shape, event_shape=())
        return priors

    def _keywords(self, params: Params, trials: Numeric = None, se: Numeric = None) -> Params:
        own = {name: params[name] for name in self._names}
        return {"params": own} | _without_none({"trials": trials, "se": se})

    def _density(self, y: Numeric, eta: Numeric, params: Params, **known: Numeric) -> Numeric:
        if namespace(eta) is jnp:
            return self._log_prob(y, eta, params, known)
        return _run_in_float64(self._compiled_log_prob, y, eta, params, known)

    def _derivatives(
        self, y: Numeric, eta: Numeric, params: Params, **known: Numeric
    ) -> Derivatives:
        derivatives = _run_in_float64(self._compiled_derivatives, y, eta, params, known)
        return Derivatives(*derivatives)

    def _slope(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> np.ndarray:
        return self._derivatives(y, eta, **keywords).slope

    def _residuals(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> np.ndarray:
        slope = self._slope(y, eta, **keywords)
        return slope / (slope.std() + TINY)

    def _reach(self, y: Numeric, eta: Numeric, **keywords: Numeric) -> float:
        return TRUSTED_LINK_UNITS * self.spread

    def _curvature(self, *arguments: Numeric, **keywords: Numeric) -> None:
        return None

    def _tilted(self, *arguments: Numeric, **keywords: Numeric) -> None:
        return None

    def _saturated(self, y: np.ndarray, trials: Numeric = None) -> np.ndarray:
        if self.locates:
            return winsorized(_first_column(y), None)
        return np.full(len(y), self.level)

    # Where a fit starts. `shares` are the rows' weights, scaled to sum to 1.

    def started(
        self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray | None, **known: Numeric
    ) -> tuple[Self, float]:
        """Return a copy that suits these rows, and the intercept that fits them best."""
        shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
        known = _without_none(known)
        given = self._start(1.0)
        self._require_value_per_row(y, offset, given, known)

        def score(eta: np.ndarray) -> float:
            mean_log_prob = shares @ self._density(y, eta, given, **known)
            return np.nan_to_num(mean_log_prob, nan=-np.inf)

        residuals = winsorized(_first_column(y) - offset, weights)
        center = shares @ residuals
        spread = float(shares @ (residuals - center) ** 2) ** 0.5

        # The predictor locates y if y itself scores better than any stretch or shift of it.
        at_y = offset + residuals
        moves = (residuals - center, center - residuals, spread, -spread)
        locates = score(at_y) > max(score(at_y + move) for move in moves)

        if locates:
            level = center
        else:
            candidates = [0.0, center, np.log(abs(center) + TINY_FLOAT32)]
            level = max(candidates, key=lambda candidate: score(offset + candidate))
        self._require_finite(y, offset + level, given, known)

        unit = spread if level == center and spread > 0 else 1.0
        move, params = self._fit_constant(y, offset + level, unit, shares, known)
        if not locates:
            level += move
            spread = self._working_spread(y, offset + level, shares, params, known)

        started = type(self)(
            likelihood=self.at(params),
            level=level + shares @ offset,
            spread=float(spread) or 1.0,
            locates=bool(locates),
        )
        return started, float(level)

    def _require_value_per_row(
        self, y: np.ndarray, eta: np.ndarray, params: Params, known: Params
    ) -> None:
        shape = jax.eval_shape(self._log_prob, y, eta, params, known).shape
        if shape != eta.shape:
            raise ValueError(
                f"log_prob must return a value for each of the {len(y)} rows, but {self._name}'s "
                f"has shape {shape}. Leave out the sum; with several columns, y is (rows, columns)."
            )

    def _require_finite(
        self, y: np.ndarray, eta: np.ndarray, params: Params, known: Params
    ) -> None:
        is_finite = np.isfinite(self._density(y, eta, params, **known))
        if not is_finite.all():
            raise ValueError(
                f"{self._name}.log_prob is not finite for the response {y[~is_finite][0]}. "
                "Start its parameters elsewhere, or else mend or drop such rows."
            )

    def _fit_constant(
        self, y: np.ndarray, eta: np.ndarray, unit: float, shares: np.ndarray, known: Params
    ) -> tuple[float, Params]:
        """Return the constant that is best added to `eta`, and the parameters that go with it.

        The search takes that constant as a multiple of `unit`.
        """
        start, unflatten = ravel_pytree((np.float64(0), self._start(1.0)))

        def loss(flat: Array, y: Array, eta: Array, shares: Array, known: Params) -> Array:
            move, params = unflatten(flat)
            return -shares @ self._log_prob(y, eta + unit * move, params, known)

        loss_and_gradient = quick_jit(jax.value_and_grad(loss))
        rows = (y, eta, shares, known)
        search = partial(minimize, loss_and_gradient, start, rows, method="L-BFGS-B", jac=True)

        pinned_parameters = [(value, value) for value in start[1:]]
        everything = search()
        level_alone = search(bounds=[(None, None), *pinned_parameters])

        is_far_off = everything.fun < level_alone.fun - _FAR_OFF_NATS_PER_ROW
        best = everything if is_far_off else level_alone
        move, params = unflatten(best.x)
        return unit * float(move), params

    def _working_spread(
        self, y: np.ndarray, eta: np.ndarray, shares: np.ndarray, params: Params, known: Params
    ) -> float:
        """Return the sd of the working residuals at `eta`, or 1 for what seems a log or a logit."""
        derivatives = self._derivatives(y, eta, params, **known)
        rms_slope = (shares @ derivatives.slope**2) ** 0.5
        mean_weight = shares @ derivatives.weight
        spread = rms_slope / abs(mean_weight + TINY)
        return spread if _MAX_UNITLESS_SPREAD < spread < np.inf else 1.0


def _run_in_float64(program: Callable[..., Any], *arguments: PyTree) -> np.ndarray:
    with jax.enable_x64(True):
        arrays = jax.tree.map(np.asarray, arguments)
        return np.array(program(*arrays))


def _without_none(columns: Params) -> Params:
    return {name: column for name, column in columns.items() if column is not None}


def _first_column(y: np.ndarray) -> np.ndarray:
    return y if y.ndim == 1 else y[:, 0]


def _warn_of_integer_leaves(likelihood: Likelihood) -> None:
    for path, leaf in jax.tree.leaves_with_path(likelihood):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer):
            message = (
                f"{type(likelihood).__name__}{jax.tree_util.keystr(path)} holds integers, so "
                "it is not fitted. Write floats for a parameter, or use NumPy for a constant."
            )
            warn(ModelWarning(message))


def family_of(likelihood: str | Likelihood) -> type[Family]:
    """Return the family, or the `CustomFamily` in its place, that `likelihood=` stands for."""
    if isinstance(likelihood, Family):
        return type(likelihood)

    if isinstance(likelihood, Likelihood):
        likelihood._require_predictors(0)
        _warn_of_integer_leaves(likelihood)
        return cast(type[Family], CustomFamily(likelihood))

    if isinstance(likelihood, type):
        raise TypeError(
            f"likelihood must be a name or an instance, such as {likelihood.__name__}(...)."
        )
    return family_named(likelihood)
