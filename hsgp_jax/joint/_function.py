"""Several predictors at given weights, as a function: a posterior's mean, or a draw from it."""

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
from ._predictor import Predictor, each_places, split
from ._rows import locate_all


class JointQuery(NamedTuple):
    """Where the predictors are asked, and for what."""

    places: tuple[Places, ...]
    terms: Terms
    shape: Shape


@quick_jit
def doubled(method: Callable[..., PyTree], held: PyTree, rest: tuple[PyTree, ...]) -> PyTree:
    """`method(held, *rest)` in float64."""
    return in_double(lambda held, rest: method(held, *rest), held, rest)


def answer(method: Callable[..., Array], held: PyTree, query: JointQuery) -> Array:
    """`method(held, places, terms)`, in the shape of the points."""

    def run(places: tuple[Places, ...], held: PyTree) -> Array:
        places, valid = without_strays(places)
        values = doubled(method, held, (places, query.terms))
        return (
            values
            if valid is None
            else poisoned(values, jnp.broadcast_to(valid[:, None], values.shape))
        )

    return shaped(by_rows(run, query.places, held), query.shape)


class JointFunction(eqx.Module):
    """Its public fields follow from the others, by `at`."""

    gp: tuple[HSGP, ...]
    coefficients: Array | None
    _level: Array  # the intercepts at the center of the covariates
    _scaling: Scaling | None
    _z: Array = eqx.field(repr=False)
    _center: Array = eqx.field(repr=False)  # the prior mean of `_level`
    _spreads: Array = eqx.field(repr=False)
    _anchors: tuple[Places | None, ...] = eqx.field(repr=False)
    # For a draw of a predictor with anchors, the weights of a draw from its prior, which is added.
    _unconditional: tuple[Array | None, ...] = eqx.field(repr=False)

    @classmethod
    def of(
        cls, predictors: tuple[Predictor, ...], center: Array, scaling: Scaling | None, z: Array
    ) -> "JointFunction":
        gps = tuple(predictor.gp for predictor in predictors)
        spreads = jnp.stack([predictor.spreads for predictor in predictors])
        anchors = tuple(predictor.anchors for predictor in predictors)
        return cls(gps, None, center, scaling, z, center, spreads, anchors, (None,) * len(gps))._at(
            z
        )

    @property
    def intercept(self) -> Array:
        return at_origin(self._level, self.coefficients, self._scaling)

    @property
    def _predictors(self) -> tuple[Predictor, ...]:
        return tuple(map(Predictor, self.gp, self._spreads, self._anchors))

    def _split(self, values: Array) -> list[Array]:
        return split(values, [predictor.size for predictor in self._predictors])

    def _at(self, z: Array) -> "JointFunction":
        """With these weights. Call it `in_double`."""
        gps = []
        shared = []
        for predictor, own, added in zip(
            self._predictors, self._split(z), self._unconditional, strict=True
        ):
            beta = predictor.beta(own)
            gps.append(
                predictor.gp._with(predictor.gp.kernel, beta if added is None else beta + added)
            )
            shared.append(predictor.spreads * own[predictor.own :])
        effects = jnp.stack(shared, axis=1)
        coefficients = None if self._scaling is None else effects[:-1] / self._scaling.unit[:, None]
        level = self._center + effects[-1]
        return replace(self, gp=tuple(gps), coefficients=coefficients, _level=level, _z=z)

    def _drawn(self, z: Array, unconditional: tuple[Array | None, ...]) -> "JointFunction":
        """At the weights `z`, with each `unconditional` draw's remainder beyond the anchors."""
        weights = []
        for predictor, own, beta in zip(
            self._predictors, self._split(z), unconditional, strict=True
        ):
            lower = predictor.lower()
            if beta is not None and lower is not None and predictor.anchors is not None:
                white = solve_triangular(
                    lower, predictor.layer(beta, predictor.anchors), lower=True
                )
                own = own.at[: predictor.own].add(-white)
            weights.append(own)
        return replace(self, _unconditional=unconditional)._at(jnp.concatenate(weights))

    def _values(self, places: tuple[Places, ...], terms: Terms = None) -> Array:
        """(n, K). Call it `in_double`."""
        each = zip(self._predictors, self._split(self._z), self._unconditional, places, strict=True)
        columns = []
        for predictor, z, added, at in each:
            values = predictor.values(z, at, terms)
            columns.append(values if added is None else values + predictor.layer(added, at, terms))
        return jnp.stack(columns, axis=1) + places[0].columns[:, -1:] * self._center[None]

    def _query(
        self,
        x: InputsLike,
        group: Values | None,
        covariates: Values | None,
        term: int | None = None,
    ) -> JointQuery:
        if group is not None:
            raise ValueError("Layers in a tuple take no groups, so there is no use for group=.")
        terms, *_ = (chosen_terms(gp, term, covariates) for gp in self.gp)
        rows, shape = locate_all(self.gp, x)
        first: Any = jax.tree.leaves(rows)[0]
        if terms is None:
            columns = shared_columns(at_points(self._scaling, covariates, shape), first)
        else:
            columns = to_float(np.zeros((len(first), self._spreads.shape[1])))
        return JointQuery(each_places(rows, columns), terms, shape)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        return answer(JointFunction._values, self, self._query(x, group, covariates, term))
