"""The rows of a pure fit.

`read` checks the caller's arguments and gathers them into `Data`. A concrete value that is invalid
raises there. A traced one cannot, so its row is flagged as `bad`, and the fit reports that it has
not converged. Every compiled program then starts with `on_cleaned_rows`, which gives the bad and
the missing rows harmless numbers, so that they make no NaN in a value or a gradient.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import (
    Numeric,
    Values,
    as_numbers,
    float_dtype,
    is_sharded,
    is_traced,
    namespace,
    to_device,
    to_float,
)
from .._memory import fits_in_memory, require_memory
from .._programs import on_arrays
from ..bases._rows import by_rows
from ..bases._traced import Traced
from ..bases._waves import Sine
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike, Points, Tables
from ..gp._sharding import on_devices
from ..kernels._base import Kernel
from ..kernels._categorical import Categorical, ZeroSum
from ..kernels._inputs import Shape
from ..kernels._parts import parts
from ..kernels._periodic import Periodic
from ..kernels._stationary import Stationary
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import check_responses, columns_of, fitted_rows
from ._covariates import Scaling, read_covariates, shared_columns
from .designs._base import DesignMatrix
from .designs._blocks import BlockDesign, warps_inputs
from .designs._choice import design_of
from .matrix_free._transform import Transform


class RowArguments(NamedTuple):
    """What a caller may give for each row besides its inputs, before any check."""

    y: Any
    group: Values | None = None
    offset: Any = None
    weights: Any = None
    trials: Values | None = None
    se: Values | None = None
    covariates: Values | None = None


class Places(NamedTuple):
    """The n points at which a predictor is read: the rows of a fit, or new ones."""

    rows: Any  # the inputs, as `Expansion.locate` gives them
    group: Array | None  # (n,)
    columns: Array  # [Z 1], (n, p + 1); or zeros, to leave the covariates and the intercept out

    @property
    def size(self) -> int:
        return len(self.columns)


class Data(eqx.Module):
    """The checked rows of a fit. Every array but those of `scaling` has an entry for each row.

    Attributes:
        rows: the inputs, as `Expansion.locate` gives them.
        group: each row's group, if the layer has groups.
        y: the response, or its first column.
        offset: the known part of the predictor. With an identity link it is taken from y instead.
        weights: the factor on each row's log likelihood, which is zero where y is missing.
        known: further arguments of the likelihood's `log_prob`, such as `trials`.
        bad: flags the traced rows that would have raised.
        others: any further columns of the response.
        large: whether the basis is too large to factor.
        tables: for a large basis, the transform's tables if the inputs were concrete.
        covariates: the standardized covariates, (n, p).
        scaling: how those were standardized.
    """

    rows: Any
    group: Array | None
    y: Array
    offset: Array
    weights: Array
    known: dict[str, Array]
    bad: Array
    others: Array | None = None
    large: bool = eqx.field(static=True, default=False)
    tables: Tables | None = None
    covariates: Array | None = None
    scaling: Scaling | None = None

    def cleaned(self) -> "Data":
        """With numbers that cannot make a NaN in every row that is missing or bad."""
        has_weight = self.weights > 0
        bad = self.bad | (has_weight & ~_finite_rows(self.rows))
        seen = has_weight & ~bad

        def or_zero(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda values: _where_seen(seen, values, 0), tree)

        # The largest response lies in the support of any likelihood.
        def or_largest(tree: PyTree) -> PyTree:
            return jax.tree.map(partial(_fill_with_largest, seen), tree)

        return replace(
            self,
            y=or_largest(self.y),
            known=or_largest(self.known),
            others=or_largest(self.others),
            rows=or_zero(self.rows),
            offset=or_zero(self.offset),
            weights=or_zero(self.weights),
            covariates=or_zero(self.covariates),
            bad=bad,
        )

    @property
    def places(self) -> Places:
        return Places(self.rows, self.group, shared_columns(self.covariates, self.weights))

    def design(self, gp: HSGP) -> DesignMatrix:
        """The matrix A of the layer's basis at these rows."""
        return design_at(gp, self.places, self.weights)

    def transform(self, gp: HSGP) -> Transform:
        """The same as an operator, for a basis that is `large`."""
        return Transform.of(expansion_of(gp), self.rows, self.tables, self.covariates)


def _finite_rows(rows: PyTree) -> Array:
    """Whether each row is finite in every array of the tree, (n,)."""
    flags = []
    for leaf in jax.tree.leaves(rows):
        flags.append(jnp.isfinite(leaf).reshape(len(leaf), -1).all(axis=1))
    return jnp.stack(flags).all(axis=0)


def _where_seen(seen: Array, values: Array, other: Numeric) -> Array:
    """`values`, of shape (n, ...), in the rows that are `seen`, and `other` in the rest."""
    return jnp.where(seen.reshape(-1, *[1] * (values.ndim - 1)), values, other)


def _fill_with_largest(seen: Array, values: Array) -> Array:
    """`values`, with the largest of those that are `seen` in every other row."""
    lowest = jnp.iinfo(values.dtype).min if values.dtype.kind in "iu" else -jnp.inf
    candidates = jax.lax.stop_gradient(_where_seen(seen, values, lowest))
    largest = candidates.max(axis=0, keepdims=True)
    return _where_seen(seen, values, jnp.where(seen.any(), largest, 1))


def scales_of(gp: HSGP, spreads: Numeric) -> Array:
    """The prior sd of each weight, (groups, k): the layer's, and then the shared `spreads`."""
    own = gp.scales().reshape(len(gp.beta), -1).T
    shared = jnp.broadcast_to(to_float(spreads), (len(own), np.size(spreads)))
    scales = jnp.concatenate([own, shared], axis=1)
    return jnp.broadcast_to(scales, (count_groups(gp), scales.shape[1]))


def design_at(gp: HSGP, places: Places, weights: Array) -> DesignMatrix:
    """The matrix A of the layer's basis at these places, whose rows have these `weights`."""
    expansion = expansion_of(gp)
    groups = count_groups(gp)
    if places.columns.shape[1] == 1:
        return design_of(gp.kernel, expansion, places.rows, weights, places.group, groups)

    covariates = places.columns[:, :-1]
    return BlockDesign.build(gp.kernel, expansion, places.rows, places.group, groups, covariates)


def count_groups(gp: HSGP) -> int:
    """The layer's groups, or 1 if it has none."""
    return gp.beta.size // len(gp.beta)


def dense_bytes(gp: HSGP) -> int:
    """Roughly the memory that a fit takes if it factors the precision of the layer's weights."""
    # The dense algebra holds about this many matrices of m × m at once.
    matrices = 8
    return matrices * count_groups(gp) * len(gp.beta) ** 2 * float_dtype().itemsize


def _keeps_inputs(kernel: Kernel) -> bool:
    """Whether its inputs can be recovered from the located rows, as the exact GP needs."""
    plain = Stationary | Periodic | Categorical | ZeroSum
    return all(part.moves or isinstance(part.factor, plain) for part in parts(kernel))


def sizes_itself(gp: HSGP) -> bool:
    """Whether a fit chooses the basis, as it does for a layer that was given neither m nor c."""
    return gp._automatic and _keeps_inputs(gp.kernel)


def is_large(gp: HSGP) -> bool:
    """Whether a fit forms no matrix, as it does where it must and can."""
    expansion = expansion_of(gp)
    one_term = len(expansion.terms) == 1 and gp.beta.ndim == 1
    stationary = all(isinstance(part.factor, Stationary) for part in parts(gp.kernel))
    sines = len(expansion.axes(0)) <= 3 and all(type(axis) is Sine for axis in expansion.axes(0))
    covered = one_term and stationary and sines
    return covered and not fits_in_memory(dense_bytes(gp))


def _concrete_tables(gp: HSGP, x: InputsLike) -> Tables | None:
    """The transform's tables, if the inputs are concrete and on one device.

    Those are faster than the tables that a compiled program would make for itself.
    """
    if not isinstance(x, Points):
        inputs, _ = gp._select(x)
        if is_traced(inputs) or any(map(is_sharded, inputs)):
            return None
        x = gp.prepare(x)

    term: Any = x._checked(expansion_of(gp))._tables.terms[0]
    return None if isinstance(term.plan, Traced) else x._tables


def require_layer(gp: Any, likelihood: Any) -> None:
    """Raise unless these are a layer and a likelihood that a pure fit can take."""
    if not isinstance(gp, HSGP):
        raise TypeError(
            "gp must be an HSGP, such as hs.HSGP(kernel, x), which fixes the basis. Otherwise use "
            "hs.fit."
        )
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            "likelihood must be an instance of hs.likelihoods.Likelihood, such as "
            f"hs.likelihoods.Poisson(), got {likelihood!r}."
        )
    if gp._stack(gp.kernel).shape and warps_inputs(gp.kernel):
        gp.kernel._require_single(gp._widths(), "The posterior of a warped layer")


def require_factorable(gp: HSGP) -> None:
    require_memory(
        dense_bytes(gp),
        f"The posterior covariance of {len(gp.beta):,} weights",
        "Use a smaller m, or groups= in place of a categorical factor. hs.fit takes larger bases, "
        "and so do condition and fit_map for one stationary term of up to three inputs, without "
        "groups.",
    )


def locate(gp: HSGP, x: InputsLike, y: Numeric = 0.0) -> tuple[Any, Shape]:
    """Raw or prepared inputs as `Expansion.locate` gives them, and the shape of their points.

    Where the response `y` is NaN, a traced input may be anything.
    """
    expansion = expansion_of(gp)
    if isinstance(x, Points):
        points = x._checked(expansion)
        return points._rows, points._shape

    def build(inputs: Any) -> Any:
        return expansion.locate(gp.kernel, inputs)

    inputs, shape = gp._select(x)
    if any(map(is_sharded, inputs)):
        return on_devices(build, inputs, gp.kernel, expansion), shape

    if is_traced(inputs) and np.size(y) == inputs[0].shape[0]:
        # An input outside the domain would have a NaN gradient, however little its row counts.
        seen = ~jnp.isnan(jnp.reshape(y, -1))
        inputs = tuple(_fill_with_largest(seen, one) if is_traced(one) else one for one in inputs)
    return to_device(by_rows(build, inputs)), shape


def column(values: Values, name: str, n: int, like: Numeric | None = None) -> Numeric:
    """The argument `name` as an (n,) array. Given a column to be `like`, one number will do."""
    array = as_numbers(values, name)
    if not isinstance(array, np.ndarray):
        array = to_float(array)
    if array.ndim == 0 and like is not None:
        return namespace(like).zeros_like(like) + array

    is_one_row = array.ndim == 0 and n == 1
    if array.shape not in ((n,), (n, 1)) and not is_one_row:
        raise ValueError(
            f"{name} must have one value for each of the {n} rows, got shape {array.shape}."
        )
    return array.reshape(n)


def known_columns(likelihood: Likelihood, columns: RowArguments, y: Numeric) -> dict[str, Numeric]:
    """`trials` and `se` as (n,) arrays, by name, for the likelihood's `log_prob`."""
    given: dict[str, Values] = {}
    if columns.trials is not None:
        given["trials"] = columns.trials
    elif likelihood._link == "logit" and likelihood._takes("trials"):
        given["trials"] = 1.0
    if columns.se is not None:
        given["se"] = columns.se

    remedies = {
        "trials": "is for the binomial likelihoods, not {}. For exposure use offset",
        "se": "is for Gaussian and StudentT, not {}. To count some rows for less, use weights",
    }
    for name in given:
        if not likelihood._takes(name):
            remedy = remedies[name].format(type(likelihood).__name__)
            raise ValueError(
                f"{name} {remedy}. A likelihood of your own receives it if its log_prob has the "
                f"argument {name}."
            )
    return {name: column(values, name, len(y), like=y) for name, values in given.items()}


def _read_groups(gp: HSGP, group: Values | None, n: int) -> tuple[Numeric | None, Numeric]:
    """Each row's group as an index, and a flag for each traced one that is invalid."""
    if group is None and gp.beta.ndim > 1:
        raise ValueError(
            "This HSGP has groups, so group= must give each row's. Stack the series into one x "
            "and one y."
        )
    codes, guard = gp._group(group, (n,))
    if guard is None:
        return codes, False
    return codes, jnp.isnan(guard)


def _origin_of(y: Numeric, seen: Numeric) -> float:
    """A typical value of a concrete response, or else 0."""
    if namespace(y, seen) is not np or not seen.any():
        return 0.0
    # The origin need only lie among the rows, so a sample of them will do.
    sample_size = 1000
    stride = max(len(y) // sample_size, 1)
    return float(np.median(y[seen][::stride]))


def read(
    gp: HSGP,
    x: InputsLike,
    likelihood: Likelihood,
    columns: RowArguments,
    centered: bool = False,
    scaling: Scaling | None = None,
) -> tuple[Data, float]:
    """Check the arguments of a pure fit, and gather them into its rows.

    Args:
        centered: whether the fit has an intercept, so that an origin may be taken from y.
        scaling: that of an earlier fit's covariates, if these rows are added to it.

    Returns:
        The rows, and the origin that was taken from y, which is 0 unless it was `centered`.
    """
    require_layer(gp, likelihood)
    likelihood._require_predictors(0)
    if columns.y is None:
        raise TypeError("y is missing. Give a response for each row of x, or NaN.")
    y = as_numbers(columns.y, "y")
    y, others = columns_of(likelihood, y, len(y) if np.ndim(y) else 1)

    rows, shape = locate(gp, x, y)
    if len(shape) > 1:
        raise ValueError(
            f"x holds a batch of points of shape {shape}. Use jax.vmap for a fit to each series, "
            "or reshape x and y to one axis of rows."
        )
    n = math.prod(shape)
    large = not sizes_itself(gp) and is_large(gp)
    if not large and not sizes_itself(gp):
        require_factorable(gp)

    y = column(y, "y", n)
    known = known_columns(likelihood, columns, y)
    offset = column(0.0 if columns.offset is None else columns.offset, "offset", n, like=y)
    bad_response = check_responses(type(likelihood), y, known.get("trials"))

    weights = None if columns.weights is None else column(columns.weights, "weights", n, like=y)
    seen, bad_extras = fitted_rows(y, offset, weights, known.get("se"))
    if weights is None:
        weights = namespace(y).ones_like(y)
    weights = namespace(seen, weights).where(seen, weights, 0)
    group, bad_group = _read_groups(gp, columns.group, n)

    # Noise around the predictor depends only on the difference of the two, so what is known of that
    # is taken before a concrete response leaves float64.
    origin = 0.0
    if likelihood._link == "identity":
        no_offset = namespace(y).zeros_like(y)
        y = y - offset
        offset = no_offset
        if centered:
            origin = _origin_of(y, seen)
            y = y - origin

    covariates, scaling, bad_covariates = read_covariates(columns.covariates, weights, scaling)
    data = Data(
        rows=rows,
        group=group,
        y=to_float(y),
        offset=to_float(offset),
        weights=to_float(weights),
        known=jax.tree.map(to_float, known),
        bad=bad_response | bad_extras | bad_covariates | (seen & bad_group),
        others=jax.tree.map(to_float, others),
        large=large,
        tables=_concrete_tables(gp, x) if large else None,
        covariates=covariates,
        scaling=scaling,
    )
    return data, origin


def on_cleaned_rows(function: Callable[..., Any], data: Data, *shared: PyTree) -> PyTree:
    """`function(data.cleaned(), *shared)`, on whichever devices hold the rows.

    The result is whole on each device, and is not sharded as the rows are.
    """

    def on_cleaned(data: Data, *shared: PyTree) -> PyTree:
        return function(data.cleaned(), *shared)

    def across_devices(run: Callable[..., Any]) -> Callable[..., Any]:
        return partial(by_rows, run, summed=True)

    return on_arrays(across_devices, on_cleaned, data, *shared)
