"""Checks and conversions for numbers that may be concrete or traced.

Concrete inputs stay in NumPy float64 until they are centered; only then do they take JAX's dtype.
"""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ._dates import as_days

# A NumPy array, a JAX array or a tracer. Much of the code serves all three.
Numeric: TypeAlias = Any
# Name → value, for the parameters of a model.
Params: TypeAlias = dict[str, Numeric]
# What a caller passes for numbers, dates or labels: an array, a list, a column, a dict or a table.
Values: TypeAlias = ArrayLike | Iterable[object]
Tree = TypeVar("Tree")


def platform() -> str:
    """Where work goes: by `jax.default_device` if that is set, or else to the default backend."""
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend())


def on_cpu() -> bool:
    return platform() == "cpu"


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_sharded(x: object) -> bool:
    return isinstance(x, jax.Array) and not is_traced(x) and not x.is_fully_replicated


def is_symbolic(size: Any) -> bool:
    """Whether it is a dimension that `jax.export` leaves open."""
    return not isinstance(size, numbers.Integral)


def planned_rows(rows: Numeric) -> int:
    """Their number, or a typical one if that is left open."""
    return 10**5 if is_symbolic(rows.shape[0]) else rows.shape[0]


def namespace(*arrays: PyTree) -> Any:
    """NumPy, unless one of the arrays belongs to JAX."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def take(tree: Tree, index: Numeric) -> Tree:
    """Every array of the tree at `index`."""
    return jax.tree.map(lambda a: a[index], tree)


def distinct_rows(columns: Sequence[np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct combination of the columns, and each row's number among those."""
    codes = np.zeros(n, np.int64)
    count = 1
    for column in columns:
        values, inverse = np.unique(column, return_inverse=True)
        if count > 1:
            values, inverse = np.unique(codes * len(values) + inverse, return_inverse=True)
        codes = inverse
        count = len(values)
    examples = np.empty(count, np.int64)
    examples[codes] = np.arange(n)
    return examples, codes.astype(np.int32)


def float_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_float(x: Numeric) -> Numeric:
    """Cast to JAX's float type, without leaving the host if `x` is there."""
    return namespace(x).asarray(x, dtype=float_dtype())


def to_device(tree: PyTree, device: Any = None) -> PyTree:
    """Move host arrays to a device, or the default one, in JAX's dtypes, even during a trace."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda a: jax.device_put(a, device) if isinstance(a, np.ndarray) else a, tree
        )


def frozen(tree: PyTree) -> PyTree:
    """`stop_gradient`, for a tree that may hold other things than arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def dot(a: Numeric, b: Numeric) -> Array:
    # TPUs multiply in bfloat16 and GPUs in TF32 unless told otherwise.
    return jnp.matmul(a, b, precision="highest")


def nan_unless(valid: Numeric) -> Array:
    """A factor that poisons a value and its gradient, for inputs that cannot be checked."""
    return jnp.where(valid, 1.0, jnp.nan)


def _holds_times(array: np.ndarray) -> bool:
    """Or missing values other than NaN, which NumPy cannot convert either."""
    return any(
        type(v) not in (float, int) and (d := as_days(v)) is not v and isinstance(d, float)
        for v in array.flat
    )


def as_numbers(x: object, name: str) -> Numeric:
    """`x` as NumPy float64, unless it is traced or spread over devices. Dates become days."""
    if is_traced(x):
        x = jnp.asarray(x)
        # Half precision would round whatever it is combined with, such as a period.
        return to_float(x) if jnp.issubdtype(x.dtype, jnp.floating) and x.itemsize < 4 else x
    if is_sharded(x):
        return x
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, as_numbers(x.data, name))
    try:
        array = np.asarray(x)
        if array.dtype.kind == "M":
            array = array - np.datetime64("1970-01-01")
        if array.dtype.kind == "m":
            return array / np.timedelta64(1, "D")
        if array.dtype.kind in "OU" and _holds_times(array):
            return np.array([as_days(value) for value in array.flat], float).reshape(array.shape)
        if array.dtype.kind in "biufO" or jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{name} must be an array of real numbers, got {str(x)[:60]!r}. Code categories as "
        "integers from 0, or pass the table to hs.regress."
    )


def require_finite(x: Numeric, name: str) -> None:
    if is_traced(x):
        return
    if is_sharded(x):
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(x).all():
                raise ValueError(f"{name} holds NaN or infinite values. Drop or fill those rows.")
    elif not np.isfinite(x).all():
        where = tuple(np.argwhere(~np.isfinite(x))[0])
        raise ValueError(
            f"{name} is {x[where]} in row {where[0]}; it must be finite. Drop or fill that row."
        )


def whole_number(value: object, name: str, minimum: int = 1) -> int:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def positive_constant(value: object, name: str) -> float:
    """A setting that shapes the compiled program, so that it can be neither traced nor learned."""
    if is_traced(value):
        raise TypeError(f"{name} is a fixed setting and cannot be traced. Pass a Python number.")
    number = as_numbers(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {value!r}.")
    return float(number)


def log_parameter(value: object, name: str, vector: bool = False) -> Array:
    """The log of a positive parameter, as an array leaf."""
    number = as_numbers(value, name)
    if number.ndim > vector or number.size == 0:
        expected = "a number, or one for each input dimension" if vector else "one number"
        raise ValueError(
            f"{name} must be {expected}, got shape {number.shape}. For one in each group, use "
            "jax.vmap once for each axis, as in jax.vmap(hs.Matern32)(alphas, rhos)."
        )
    if is_traced(number):
        return jnp.log(to_float(number))
    if not np.all((number > 0) & np.isfinite(number)):
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return to_device(to_float(np.log(number)))


def choose(value: Any, options: Any, name: str) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}.")


def assemble(cls: Any, **fields: Any) -> Any:
    """An instance of a frozen class from its fields, which a constructor has checked before."""
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


class Uncached:
    """A dataclass that is pickled and copied without its caches, which may hold programs."""

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]
