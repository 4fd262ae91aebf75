"""The rows of a pure fit: checked where they are concrete, and made harmless where they are not."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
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
    on_cpu,
    to_device,
    to_float,
)
from .._memory import fits_in_memory, require_memory
from .._programs import on_arrays
from ..bases._rows import by_rows
from ..bases._traced import Traced
from ..bases._waves import Harmonic, Sine, Stretched
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike, Points, Tables
from ..gp._sharding import on_devices
from ..kernels._base import Kernel, Located
from ..kernels._categorical import Categorical, ZeroSum
from ..kernels._inputs import Shape
from ..kernels._parts import parts
from ..kernels._periodic import Periodic
from ..kernels._stationary import Stationary
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import check_responses, columns_of, fitted_rows
from ..likelihoods._family import Family
from ._covariates import Scaling, read_covariates, shared_columns
from .designs._base import Design
from .designs._blocks import Blocks
from .designs._cells import Cells, reduced_rows
from .designs._toeplitz import Toeplitz
from .matrix_free._transform import Transform

# Up to here a transform runs no faster than the entries of A, and compiles more slowly.
_FEW_ROWS = 1000
# The dense algebra holds about this many matrices of m × m at once.
_MATRICES = 8
# The preconditioner takes the rows for an even spread. With fewer than this it is far off, and a
# fit takes minutes or fails to converge.
_MOST_FUNCTIONS_A_ROW = 2


class Columns(NamedTuple):
    """What a caller may give for each row, besides its inputs."""

    y: Any
    group: Values | None = None
    offset: Any = None
    weights: Any = None
    trials: Values | None = None
    se: Values | None = None
    covariates: Values | None = None


class Places(NamedTuple):
    """Where a predictor is read."""

    rows: Any  # as `Expansion.locate` gives them
    group: Array | None
    columns: Array  # [Z 1], or zeros to leave the covariates and the intercept out

    @property
    def size(self) -> int:
        return len(self.columns)


class Data(eqx.Module):
    """Every array but the `scaling` has an entry for each row."""

    rows: Any  # as `Expansion.locate` gives them
    group: Array | None
    y: Array
    offset: Array
    weights: Array  # zero where the response is missing
    known: dict[str, Array]  # further arguments of `log_prob`
    bad: Array  # traced rows that would have raised
    others: Array | None = None  # further columns of the response
    # Whether the basis is too large to factor; and then the tables of inputs that were concrete.
    large: bool = eqx.field(static=True, default=False)
    tables: Tables | None = None
    covariates: Array | None = None  # standardized
    scaling: Scaling | None = None

    def cleaned(self) -> "Data":
        """With numbers that cannot make a NaN in every row that is missing or bad."""
        finite = [
            jnp.isfinite(a).reshape(len(a), -1).all(axis=1) for a in jax.tree.leaves(self.rows)
        ]
        bad = self.bad | ((self.weights > 0) & ~jnp.stack(finite).all(axis=0))
        seen = (self.weights > 0) & ~bad
        # The largest response lies in the support of any likelihood.
        given: Any = self.y, self.known, self.others
        y, known, others = jax.tree.map(lambda a: _largest_where_not(seen, a), given)
        given = self.rows, self.offset, self.weights, self.covariates
        rows, offset, weights, covariates = jax.tree.map(lambda a: _where(seen, a, 0), given)
        return replace(
            self,
            rows=rows,
            y=y,
            offset=offset,
            weights=weights,
            known=known,
            bad=bad,
            others=others,
            covariates=covariates,
        )

    @property
    def places(self) -> Places:
        return Places(self.rows, self.group, shared_columns(self.covariates, self.weights))

    def design(self, gp: HSGP) -> Design:
        return design_at(gp, self.places, self.weights)

    def transform(self, gp: HSGP) -> Transform:
        return Transform.of(expansion_of(gp), self.rows, self.tables, self.covariates)


def scales_of(gp: HSGP, spreads: Numeric) -> Array:
    """The prior sd of each weight, (groups, k), where `spreads` are those of the shared ones."""
    scales = gp.scales().reshape(len(gp.beta), -1).T
    shared = jnp.broadcast_to(to_float(spreads), (len(scales), np.size(spreads)))
    scales = jnp.concatenate([scales, shared], axis=1)
    return jnp.broadcast_to(scales, (count_groups(gp), scales.shape[1]))


def design_at(gp: HSGP, places: Places, weights: Array) -> Design:
    rows, group, columns = places
    if columns.shape[1] == 1:
        return design_of(gp.kernel, expansion_of(gp), rows, weights, group, count_groups(gp))
    return Blocks.build(gp.kernel, expansion_of(gp), rows, group, count_groups(gp), columns[:, :-1])


def design_of(
    kernel: Kernel,
    expansion: Expansion,
    rows: PyTree,
    weights: Array,
    group: Array | None = None,
    groups: int = 1,
) -> Design:
    """The cheapest form of A that keeps enough digits."""
    (wave, *others) = [basis for bases in expansion.bases for basis in bases]
    n = len(weights)
    plain = not others and group is None and isinstance(rows[0], Located) and rows[0].gain is None
    if plain and weights.dtype == np.float64 and not isinstance(wave, Stretched):
        if isinstance(wave, Sine) and n > max(wave.m, _FEW_ROWS):
            return Toeplitz.build(wave, rows[0].axes[0])
    # Cells scatter into few places, which suits only a CPU.
    elif plain and isinstance(wave, Sine | Harmonic) and n > 2 * reduced_rows(wave) and on_cpu():
        return Cells.build(wave, rows[0].axes[0], weights)
    return Blocks.build(kernel, expansion, rows, group, groups)


def _where(seen: Array, values: Array, other: Numeric) -> Array:
    return jnp.where(seen.reshape(-1, *[1] * (values.ndim - 1)), values, other)


def _largest_where_not(seen: Array, values: Array) -> Array:
    least = jnp.iinfo(values.dtype).min if values.dtype.kind in "iu" else -jnp.inf
    largest = jax.lax.stop_gradient(_where(seen, values, least)).max(axis=0, keepdims=True)
    return _where(seen, values, jnp.where(seen.any(), largest, 1))


def count_groups(gp: HSGP) -> int:
    return gp.beta.size // len(gp.beta)


def dense_bytes(gp: HSGP) -> int:
    return _MATRICES * count_groups(gp) * len(gp.beta) ** 2 * float_dtype().itemsize


def sizes_itself(gp: HSGP) -> bool:
    """Whether a fit chooses its basis, which takes kernels whose inputs their phases give back."""
    plain = Stationary | Periodic | Categorical | ZeroSum
    return gp._automatic and all(p.moves or isinstance(p.factor, plain) for p in parts(gp.kernel))


def is_large(gp: HSGP, likelihood: Likelihood, n: int) -> bool:
    """Whether a fit of `n` rows forms no matrix, as it does where it must and can."""
    expansion = expansion_of(gp)
    one_term = len(expansion.terms) == 1 and gp.beta.ndim == 1
    stationary = all(isinstance(part.factor, Stationary) for part in parts(gp.kernel))
    enough_rows = expansion.size <= _MOST_FUNCTIONS_A_ROW * n
    # Continuous responses are often so precise that the solves take thousands of iterations.
    counts = isinstance(likelihood, Family) and likelihood._discrete
    sines = len(expansion.axes(0)) <= 3 and all(type(axis) is Sine for axis in expansion.axes(0))
    covered = counts and enough_rows and one_term and stationary and sines
    return covered and not fits_in_memory(dense_bytes(gp))


def _concrete_tables(gp: HSGP, x: InputsLike) -> Tables | None:
    """Those of inputs that were concrete and whole, which are faster than those of traced ones."""
    if not isinstance(x, Points):
        inputs = gp._select(x)[0]
        if is_traced(inputs) or any(map(is_sharded, inputs)):
            return None
        x = gp.prepare(x)
    term: Any = x._checked(expansion_of(gp))._tables.terms[0]
    return None if isinstance(term.plan, Traced) else x._tables


def require_layer(gp: Any, likelihood: Any) -> None:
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
    if gp._stack(gp.kernel).shape and any(part.moves for part in parts(gp.kernel)):
        gp.kernel._require_single(gp._widths(), "The posterior of a warped layer")


def require_factorable(gp: HSGP) -> None:
    require_memory(
        dense_bytes(gp),
        f"The posterior covariance of {len(gp.beta):,} weights",
        "Use a smaller m, or groups= in place of a categorical factor. hs.fit takes larger bases, "
        "and so do condition and fit_map for counts and one stationary term without groups, if "
        f"it has at most {_MOST_FUNCTIONS_A_ROW} functions for each row.",
    )


def locate(gp: HSGP, x: InputsLike, y: Numeric = 0.0) -> tuple[Any, Shape]:
    """The rows of raw or prepared `x`, and their shape. Where `y` is NaN, traced ones may stray."""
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
        inputs = tuple(_largest_where_not(seen, a) if is_traced(a) else a for a in inputs)
    return to_device(by_rows(build, inputs)), shape


def column(values: Values, name: str, n: int, like: Numeric | None = None) -> Numeric:
    """One number will do if there is a column that it should be laid out `like`."""
    array = as_numbers(values, name)
    array = array if isinstance(array, np.ndarray) else to_float(array)
    if array.ndim == 0 and like is not None:
        return namespace(like).zeros_like(like) + array
    if array.shape not in ((n,), (n, 1)) and not (array.ndim == 0 and n == 1):
        raise ValueError(
            f"{name} must have one value for each of the {n} rows, got shape {array.shape}."
        )
    return array.reshape(n)


def known_columns(likelihood: Likelihood, columns: Columns, y: Numeric) -> dict[str, Numeric]:
    binomial = likelihood._link == "logit" and likelihood._takes("trials")
    trials = 1.0 if columns.trials is None and binomial else columns.trials
    given = {name: a for name, a in (("trials", trials), ("se", columns.se)) if a is not None}
    remedies = {
        "trials": "is for the binomial likelihoods, not {}. For exposure use offset",
        "se": "is for Gaussian and StudentT, not {}. To count some rows for less, use weights",
    }
    for name in itertools.filterfalse(likelihood._takes, given):
        raise ValueError(
            f"{name} {remedies[name].format(type(likelihood).__name__)}. A likelihood of your own "
            f"receives it if its log_prob has the argument {name}."
        )
    return {name: column(values, name, len(y), y) for name, values in given.items()}


def _groups(gp: HSGP, group: Values | None, n: int) -> tuple[Numeric | None, Numeric]:
    """Each row's code, and whether it is invalid."""
    if group is None and gp.beta.ndim > 1:
        raise ValueError(
            "This HSGP has groups, so group= must give each row's. Stack the series into one x "
            "and one y."
        )
    codes, guard = gp._group(group, (n,))
    return codes, False if guard is None else jnp.isnan(guard)


def read(
    gp: HSGP,
    x: InputsLike,
    likelihood: Likelihood,
    columns: Columns,
    centered: bool = False,
    scaling: Scaling | None = None,
) -> tuple[Data, float]:
    """The rows, and an origin that was taken from y. Only a `centered` one may be other than 0.

    Noise around the predictor depends on y less the offset alone. That is found before a concrete
    response leaves float64. The covariates take an earlier fit's `scaling`, if there is one.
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
    large = not sizes_itself(gp) and is_large(gp, likelihood, n)
    if not large and not sizes_itself(gp):
        require_factorable(gp)
    y = column(y, "y", n)
    known = known_columns(likelihood, columns, y)
    offset = column(0.0 if columns.offset is None else columns.offset, "offset", n, y)
    bad = check_responses(type(likelihood), y, known.get("trials"))
    weights = None if columns.weights is None else column(columns.weights, "weights", n, y)
    seen, unsound = fitted_rows(y, offset, weights, known.get("se"))
    weights = namespace(y).ones_like(y) if weights is None else weights
    group, stray = _groups(gp, columns.group, n)
    origin = 0.0
    if likelihood._link == "identity":
        y, offset = y - offset, namespace(y).zeros_like(y)
        if centered and namespace(y, seen) is np and seen.any():
            origin = float(np.median(y[seen][:: max(n // 1000, 1)]))
            y = y - origin
    weights = namespace(seen, weights).where(seen, weights, 0)
    covariates, scaling, not_finite = read_covariates(columns.covariates, weights, scaling)
    y, offset, weights, known, others = jax.tree.map(to_float, (y, offset, weights, known, others))
    bad = bad | unsound | not_finite | (seen & stray)
    tables = _concrete_tables(gp, x) if large else None
    data = Data(
        rows, group, y, offset, weights, known, bad, others, large, tables, covariates, scaling
    )
    return data, origin


def on_rows(function: Callable[..., Any], data: Data, *shared: PyTree) -> PyTree:
    """`function(data, *shared)` of the cleaned rows, wherever they lie. It returns no rows."""
    return on_arrays(
        lambda run: lambda *arrays: by_rows(run, *arrays, summed=True),
        lambda data, *shared: function(data.cleaned(), *shared),
        data,
        *shared,
    )
