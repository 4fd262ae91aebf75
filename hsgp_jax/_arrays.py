"""Checks and conversions for numbers that may be concrete or traced.

An array is *concrete* if its values can be read now, and *traced* if it stands for values inside
`jit`, `vmap` or `grad`. Concrete inputs are checked, and raise. Traced ones cannot be, so a mistake
in them becomes NaN.

Concrete inputs stay in NumPy float64 until they are centered, and only then take JAX's float type.
That is how a timestamp keeps its digits in float32.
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
# The parameters of a model, by name.
Params: TypeAlias = dict[str, Numeric]
# What a caller passes for numbers, dates or labels: an array, a list, a column, a dict or a table.
Values: TypeAlias = ArrayLike | Iterable[object]
Tree = TypeVar("Tree")


def platform() -> str:
    """Return the kind of device on which work runs by default: "cpu", "gpu" or "tpu"."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()

    # `jax.default_device` takes a device, or the name of a platform.
    return device if isinstance(device, str) else device.platform


def on_cpu() -> bool:
    """Return whether work runs on a CPU by default."""
    return platform() == "cpu"


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of `tree` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_sharded(x: object) -> bool:
    """Return whether `x` is a concrete array that is split over several devices."""
    return isinstance(x, jax.Array) and not is_traced(x) and not x.is_fully_replicated


def is_symbolic(size: Any) -> bool:
    """Return whether `size` is a dimension that `jax.export` leaves open."""
    return not isinstance(size, numbers.Integral)


def planned_rows(rows: Numeric) -> int:
    """Return the length of the first axis, or a typical length if it is symbolic."""
    n = rows.shape[0]
    # Where `jax.export` leaves the length open, the guess changes only the speed. A large one picks
    # a strategy whose memory stays linear.
    typical_rows = 10**5
    return typical_rows if is_symbolic(n) else n


def ceil_divide(numerator: Numeric, denominator: Numeric) -> Numeric:
    """Return ⌈numerator / denominator⌉, exactly, for integers or arrays of them."""
    return -(-numerator // denominator)


def namespace(*arrays: PyTree) -> Any:
    """Return `jax.numpy` if any of the arrays belongs to JAX, and otherwise `numpy`."""
    if any(isinstance(array, jax.Array) for array in arrays):
        return jnp
    return np


def take(tree: Tree, index: Numeric) -> Tree:
    """Index every array of `tree` along its first axis."""
    return jax.tree.map(lambda array: array[index], tree)


def distinct_rows(columns: Sequence[np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct rows of a table that is given as `columns` of length `n`.

    Returns:
        The position of one example of each distinct row, of shape (count,), and the number of each
        row among those, of shape (n,).
    """
    codes = np.zeros(n, np.int64)
    count = 1
    for column in columns:
        values, column_codes = np.unique(column, return_inverse=True)
        if count == 1:
            codes = column_codes
        else:
            # Renumbering after each column keeps the combined codes from overflowing.
            values, codes = np.unique(codes * len(values) + column_codes, return_inverse=True)
        count = len(values)

    examples = np.empty(count, np.int64)
    examples[codes] = np.arange(n)
    return examples, codes.astype(np.int32)


def float_dtype() -> np.dtype:
    """Return JAX's float type: float64 if `jax_enable_x64` is set, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_float(x: Numeric) -> Numeric:
    """Cast to JAX's float type. A NumPy array stays on the host."""
    return namespace(x).asarray(x, dtype=float_dtype())


def to_device(tree: PyTree, device: Any = None) -> PyTree:
    """Move the NumPy arrays of `tree` to a device, in JAX's dtypes, even during a trace."""

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, device) if isinstance(leaf, np.ndarray) else leaf

    with jax.ensure_compile_time_eval():
        return jax.tree.map(move, tree)


def frozen(tree: PyTree) -> PyTree:
    """Apply `stop_gradient` to a tree that may hold other things than arrays."""

    def freeze(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf

    return jax.tree.map(freeze, tree)


def dot(a: Numeric, b: Numeric) -> Array:
    """Return `a @ b` in the full precision of their dtype."""
    # TPUs multiply in bfloat16 and GPUs in TF32 unless told otherwise.
    return jnp.matmul(a, b, precision="highest")


def nan_unless(valid: Numeric) -> Array:
    """Return 1 where `valid` and NaN elsewhere: a factor for inputs that cannot be checked."""
    return jnp.where(valid, 1.0, jnp.nan)


def _holds_times(array: np.ndarray) -> bool:
    """Return whether an array of objects or text holds dates, or missing values other than NaN."""
    for value in array.flat:
        if type(value) in (float, int):
            continue
        days = as_days(value)
        if days is not value and isinstance(days, float):
            return True
    return False


def _as_float64(x: object) -> np.ndarray | None:
    """Convert concrete numbers, dates or durations to float64. Return None for anything else."""
    array = np.asarray(x)

    if array.dtype.kind == "M":
        array = array - np.datetime64("1970-01-01")
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")

    if array.dtype.kind in "OU" and _holds_times(array):
        days = [as_days(value) for value in array.flat]
        return np.array(days, float).reshape(array.shape)

    # The second test is for JAX's own float types, such as bfloat16.
    if array.dtype.kind in "biufO" or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float64, copy=False)
    return None


def as_numbers(x: object, name: str) -> Numeric:
    """Convert the argument `name` to NumPy float64, unless it is traced or sharded.

    Dates become days since 1970, durations become days, and masked entries become NaN.
    """
    if is_traced(x):
        x = jnp.asarray(x)
        # Half precision would round whatever it is combined with, such as a period.
        is_half_precision = jnp.issubdtype(x.dtype, jnp.floating) and x.itemsize < 4
        return to_float(x) if is_half_precision else x

    if is_sharded(x):
        return x

    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, as_numbers(x.data, name))

    try:
        converted = _as_float64(x)
    except (TypeError, ValueError):
        converted = None

    if converted is None:
        raise TypeError(
            f"{name} must be an array of real numbers, got {str(x)[:60]!r}. Code categories as "
            "integers from 0, or pass the table to hs.regress."
        )
    return converted


def require_finite(x: Numeric, name: str) -> None:
    """Raise if a concrete `x` holds NaN or an infinity."""
    if is_traced(x):
        return

    if is_sharded(x):
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(x).all():
                raise ValueError(f"{name} holds NaN or infinite values. Drop or fill those rows.")
        return

    if not np.isfinite(x).all():
        first = tuple(np.argwhere(~np.isfinite(x))[0])
        raise ValueError(
            f"{name} is {x[first]} in row {first[0]}; it must be finite. Drop or fill that row."
        )


def whole_number(value: object, name: str, minimum: int = 1) -> int:
    """Check that the argument `name` is an integer of at least `minimum`, and return it."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()

    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def positive_constant(value: object, name: str) -> float:
    """Check a positive setting that shapes the compiled program, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} is a fixed setting and cannot be traced. Pass a Python number.")

    number = as_numbers(value, name)
    if number.ndim > 0 or not 0 < number < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {value!r}.")
    return float(number)


def log_parameter(value: object, name: str, vector: bool = False) -> Array:
    """Check a positive parameter, and return its log as a JAX array.

    It must be one number or, if `vector` is true, one for each input dimension.
    """
    number = as_numbers(value, name)

    max_ndim = 1 if vector else 0
    if number.ndim > max_ndim or number.size == 0:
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
    """Raise unless the argument `name` is one of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"Unknown {name} {value!r}. Choose from {listed}.")


def assemble(cls: Any, **fields: Any) -> Any:
    """Make an instance of a frozen class from checked fields, without running its constructor."""
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


class Uncached:
    """A dataclass that is pickled and copied without its caches, which may hold programs."""

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}
