"""Several predictors at given weights, as a function: a posterior's mean, or a draw from it.

A draw of a predictor with anchors X also needs its remainder e, which the weights z leave open.
That comes from a draw g of the prior in the layer's basis, less its own kriging from the anchors:

    f(x) = g(x) + k(x, X) L⁻ᵀ (z - L⁻¹ g(X)).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PyTree

from .._arrays import Values, to_float
from .._poison import poisoned, without_strays
from .._programs import quick_jit
from ..bases._rows import by_rows
from ..conditioning._covariates import Scaling, at_points, shared_columns
from ..conditioning._data import Places
from ..conditioning._double import in_double
from ..conditioning._sites import Terms
from ..gp._base import shaped
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..kernels._inputs import Shape
from ..posterior._base import at_origin, chosen_terms
from ._predictor import JointPredictor, each_places, split
from ._rows import locate_all, require_no_group


class JointQuery(NamedTuple):
    """Where each predictor is asked, for which terms, and the shape of the caller's points."""

    places: tuple[Places, ...]
    terms: Terms
    shape: Shape


@quick_jit
def call_in_double(
    method: Callable[..., PyTree], owner: PyTree, arguments: tuple[PyTree, ...]
) -> PyTree:
    """Return `method(owner, *arguments)`, which is computed in float64."""
    return in_double(lambda owner, arguments: method(owner, *arguments), owner, arguments)


def answer(method: Callable[..., Array], owner: PyTree, query: JointQuery) -> Array:
    """Return `method(owner, places, terms)`, with the shape of the points before its axis of K.

    A traced point that is not valid gets NaN.
    """

    def of_rows(places: tuple[Places, ...], owner: PyTree) -> Array:
        places, is_valid = without_strays(places)
        values = call_in_double(method, owner, (places, query.terms))
        if is_valid is None:
            return values
        return poisoned(values, jnp.broadcast_to(is_valid[:, None], values.shape))

    return shaped(by_rows(of_rows, query.places, owner), query.shape)


class JointFunction(eqx.Module):
    """K predictors as one function of x.

    Attributes:
        gp: the layers, whose weights follow the predictors as far as their bases can.
        coefficients: the covariates' effects, (covariates, K), or None.
    """

    # `_at` derives these three from the others.
    gp: tuple[HSGP, ...]
    coefficients: Array | None
    _level: Array  # the intercepts at the center of the covariates, (K,)

    _scaling: Scaling | None
    _z: Array = eqx.field(repr=False)  # all the weights, (p,)
    _center: Array = eqx.field(repr=False)  # the prior mean of `_level`
    _spreads: Array = eqx.field(repr=False)  # each predictor's `spreads`, stacked
    _anchors: tuple[Places | None, ...] = eqx.field(repr=False)
    # For a draw of a predictor with anchors, the layer's weights of g. Otherwise None.
    _unconditional: tuple[Array | None, ...] = eqx.field(repr=False)

    @classmethod
    def of(
        cls,
        predictors: tuple[JointPredictor, ...],
        center: Array,
        scaling: Scaling | None,
        z: Array,
    ) -> "JointFunction":
        """Return the predictors at the weights `z`. Call it `in_double`."""
        unfinished = cls(
            gp=tuple(predictor.gp for predictor in predictors),
            coefficients=None,
            _level=center,
            _scaling=scaling,
            _z=z,
            _center=center,
            _spreads=jnp.stack([predictor.spreads for predictor in predictors]),
            _anchors=tuple(predictor.anchors for predictor in predictors),
            _unconditional=(None,) * len(predictors),
        )
        return unfinished._at(z)

    @property
    def intercept(self) -> Array:
        """Each predictor's intercept, (K,), where the covariates are zero."""
        return at_origin(self._level, self.coefficients, self._scaling)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        """Return the predictors at x, (n, K), without any offset; or one `term` of each kernel."""
        query = self._query(x, group, covariates, term)
        return answer(JointFunction._values, self, query)

    @property
    def _predictors(self) -> tuple[JointPredictor, ...]:
        return tuple(map(JointPredictor, self.gp, self._spreads, self._anchors))

    def _split(self, values: Array) -> list[Array]:
        """Split (p, ...) values into each predictor's part."""
        return split(values, [predictor.size for predictor in self._predictors])

    def _at(self, z: Array) -> "JointFunction":
        """Return a copy with the weights `z`. Call it `in_double`."""
        layers = []
        linear_effects = []
        for predictor, own_z, prior_beta in zip(
            self._predictors, self._split(z), self._unconditional, strict=True
        ):
            beta = predictor.beta(own_z)
            if prior_beta is not None:
                beta = beta + prior_beta
            layers.append(predictor.gp._with(predictor.gp.kernel, beta))
            linear_effects.append(predictor.spreads * own_z[predictor.gp_size :])

        # A row for each standardized covariate, and a last one for the intercept.
        effects = jnp.stack(linear_effects, axis=1)
        coefficients = None
        if self._scaling is not None:
            coefficients = effects[:-1] / self._scaling.unit[:, None]
        level = self._center + effects[-1]
        return replace(self, gp=tuple(layers), coefficients=coefficients, _level=level, _z=z)

    def _drawn(self, z: Array, unconditional: tuple[Array | None, ...]) -> "JointFunction":
        """Return a draw, from its weights `z` and those of each g. Call it `in_double`."""
        weights = []
        for predictor, own_z, prior_beta in zip(
            self._predictors, self._split(z), unconditional, strict=True
        ):
            lower = predictor.lower()
            if prior_beta is not None and lower is not None and predictor.anchors is not None:
                at_anchors = predictor.layer(prior_beta, predictor.anchors)
                whitened = solve_triangular(lower, at_anchors, lower=True)
                own_z = own_z.at[: predictor.gp_size].add(-whitened)
            weights.append(own_z)
        return replace(self, _unconditional=unconditional)._at(jnp.concatenate(weights))

    def _values(self, places: tuple[Places, ...], terms: Terms = None) -> Array:
        """Return the predictors at their places, (n, K). Call it `in_double`."""
        columns = []
        for predictor, own_z, prior_beta, own_places in zip(
            self._predictors, self._split(self._z), self._unconditional, places, strict=True
        ):
            values = predictor.values(own_z, own_places, terms)
            if prior_beta is not None:
                values = values + predictor.layer(prior_beta, own_places, terms)
            columns.append(values)

        # This is zero where the intercept is left out.
        intercept_column = places[0].columns[:, -1:]
        return jnp.stack(columns, axis=1) + intercept_column * self._center[None]

    def _query(
        self,
        x: InputsLike,
        group: Values | None,
        covariates: Values | None,
        term: int | None = None,
    ) -> JointQuery:
        """Check the caller's arguments, and locate the points for each predictor."""
        require_no_group(group)
        # Every layer checks that it has the term, and all give the same answer.
        terms_of_layers = [chosen_terms(gp, term, covariates) for gp in self.gp]
        terms = terms_of_layers[0]

        rows, shape = locate_all(self.gp, x)
        any_column: Any = jax.tree.leaves(rows)[0]
        if terms is None:
            columns = shared_columns(at_points(self._scaling, covariates, shape), any_column)
        else:
            # A term leaves out the covariates and the intercept.
            columns = to_float(np.zeros((len(any_column), self._spreads.shape[1])))
        return JointQuery(each_places(rows, columns), terms, shape)
