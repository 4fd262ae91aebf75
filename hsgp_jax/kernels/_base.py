"""What every kernel shares: an exact covariance, and an expansion into products of factors.

Type checkers take every Equinox module for a dataclass, so a kernel that inherits its constructor
restates it for them under `TYPE_CHECKING`.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import wadler_lindig as wl
from jaxtyping import Array

from .._arrays import Numeric, Values, float_dtype, is_traced, log_parameter
from ..bases._discrete import Discrete
from ..bases._sizing import Spectrum
from ..bases._waves import Harmonic, Sine
from ._inputs import Path, column_name, same_length, select

Basis: TypeAlias = Sine | Harmonic | Discrete
# What an input column holds: any real number, the number of a step in time, the code of a level,
# or a known multiplier of the whole term.
Role: TypeAlias = Literal["continuous", "step", "level", "gain"]


LOGGED = ("alpha", "rho", "steepness", "period")
# A parameter with more entries than this is printed by its shape.
_MOST_PRINTED = 12


class Located(NamedTuple):
    """Rows as a factor's bases see them: a phase or a level per axis, and a multiplier."""

    axes: tuple[Numeric, ...]
    gain: Numeric | None = None


class Kernel(eqx.Module):
    """A covariance function. Kernels add and multiply; subclass `Stationary` to make a new one."""

    def __call__(self, x1: Values, x2: Values | None = None) -> Array:
        """The exact (n1, n2) covariance. Inputs are (n,), (n, D) or dicts of columns."""
        inputs = self._select(x1)
        return self._combine(inputs, inputs if x2 is None else self._select(x2))

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, _require_kernel(other))

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, _require_kernel(other))

    def __radd__(self, other: object) -> "Kernel":
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else _require_kernel(other) + self

    def __rmul__(self, other: object) -> "Kernel":
        return _require_kernel(other) * self

    def on(self, *columns: str | int | Sequence[str | int]) -> "Kernel":
        """This kernel on some keys of a dict, or some columns of an array."""
        nested = [[c] if isinstance(c, str | int | np.integer) else c for c in columns]
        keys = tuple(k if isinstance(k, str) else int(k) for c in nested for k in c)
        if len({isinstance(key, str) for key in keys}) != 1:
            raise ValueError(f".on takes column names or column numbers, got {columns!r}.")
        return On(self, keys)

    def spectral_density(self, omega: Values) -> Array:
        """S(ω) at angular frequencies, (n,) or (n, D), such that k(0) = (2π)^-D ∫ S."""
        return jnp.exp(self.log_spectral_density(omega))

    def log_spectral_density(self, omega: Values) -> Array:
        """log S(ω), which stays finite where S underflows."""
        raise TypeError(
            f"{type(self).__name__} has no spectral density; stationary kernels and their sums do. "
            "HSGP(kernel, x).scales() gives the standard deviation of each basis function."
        )

    @abc.abstractmethod
    def _factors(self) -> list[tuple["Factor", Path]]:
        """The leaves of the expression, left to right, each with the columns it reads."""

    @abc.abstractmethod
    def _terms(self) -> tuple[tuple[int, ...], ...]:
        """The expression multiplied out: a sum of products of `_factors`."""

    @abc.abstractmethod
    def _map(self, function: Callable[["Factor"], "Factor"]) -> "Kernel":
        """The same expression with each factor replaced, left to right."""

    def _select(self, x: Any) -> tuple[Numeric, ...]:
        paths = [path for _, path in self._factors()]
        picked = {path: select(x, path) for path in dict.fromkeys(paths)}
        same_length({column_name(path, 0, 1): column for path, column in picked.items()})
        return tuple(picked[path] for path in paths)

    def _require_single(self, widths: Sequence[int], user: str) -> None:
        for (factor, _), width in zip(self._factors(), widths, strict=True):
            if shape := factor._leading_axes(width):
                raise ValueError(
                    f"{user} takes one kernel, but this {type(factor).__name__} on {width} input "
                    f"columns is a stack of shape {shape}. Give it one alpha, and one rho or one "
                    "for each column; or use jax.vmap over the stack."
                )

    def _combine(
        self, x1: Sequence[Numeric], x2: Sequence[Numeric], terms: Sequence[int] | None = None
    ) -> Array:
        """The covariance of selected inputs, over all terms or some."""
        self._require_single([x.shape[1] for x in x1], "A covariance matrix")
        parts = [f._covariance(a, b) for (f, _), a, b in zip(self._factors(), x1, x2, strict=True)]
        every = self._terms()
        total = jnp.zeros((x1[0].shape[0], x2[0].shape[0]), float_dtype())
        for term in every if terms is None else [every[i] for i in terms]:
            product = parts[term[0]]
            for index in term[1:]:
                product = product * parts[index]
            total = total + product
        return total


def _require_kernel(other: object) -> Kernel:
    if not isinstance(other, Kernel):
        raise TypeError(
            f"Kernels combine only with kernels, got {other!r}. To scale one, set its alpha."
        )
    return other


def _is_readable(value: object) -> bool:
    """Whether it holds a few concrete numbers."""
    if not isinstance(value, np.ndarray | np.floating | Array) or is_traced(value):
        return False
    return jnp.issubdtype(value.dtype, jnp.floating) and value.size <= _MOST_PRINTED


def _rounded(values: np.ndarray) -> str:
    if values.ndim == 0:
        return f"{float(values):.4g}"
    return f"[{', '.join(map(_rounded, values))}]"


class Factor(Kernel):
    """A kernel that is no sum or product. Its inputs are (n, D) arrays."""

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        """How Equinox prints it: with α, ρ and the like in place of their logs, where known."""
        shown = []
        for field in dataclasses.fields(self):
            name = field.name
            value = getattr(self, name)
            if not field.repr:
                continue
            document = wl.pdoc(value, **options)
            if name.startswith("log_") and (value is None or _is_readable(value)):
                name = name.removeprefix("log_")
                document = wl.TextDoc("None" if value is None else _rounded(np.exp(value)))
            shown.append(wl.TextDoc(f"{name}=") + document)
        begin = wl.TextDoc(f"{type(self).__name__}(")
        return wl.bracketed(begin, shown, wl.comma, wl.TextDoc(")"), options["indent"])

    @abc.abstractmethod
    def _covariance(self, x1: Numeric, x2: Numeric) -> Array: ...

    @abc.abstractmethod
    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Basis, ...]:
        """One basis per axis, covering `x` and not yet sized."""

    @abc.abstractmethod
    def _scales(self, bases: Sequence[Any]) -> Array:
        """The prior standard deviation of each function of the bases' tensor product, flat."""

    @abc.abstractmethod
    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located: ...

    @abc.abstractmethod
    def _signature(self) -> Hashable:
        """Factors with equal signatures can share bases and prepared points."""

    def _roles(self, width: int) -> tuple[Role, ...]:
        role: Role = "continuous"
        return (role,) * width

    def _moves(self) -> bool:
        """Whether `_locate` depends on the parameters, so that it cannot be done in advance."""
        return False

    def _novel(self, x: Numeric) -> Numeric | None:
        """Which rows have a level that the basis lacks, for a factor that accepts such rows."""
        return None

    def _spectrum(self, axis: int) -> Spectrum:
        raise NotImplementedError(f"{type(self).__name__} has no axis to size.")

    def _parameters(self) -> dict[str, Array]:
        """Name to leaf, for each parameter. These are held as their logs."""
        logs = {name: getattr(self, f"log_{name}", None) for name in LOGGED}
        return {name: leaf for name, leaf in logs.items() if leaf is not None}

    def _leading_axes(self, width: int) -> tuple[int, ...]:
        """Those that `jax.vmap` gave its parameters, for `width` inputs."""
        shapes = {name: np.shape(leaf) for name, leaf in self._parameters().items()}
        if scalars := [shapes[name] for name in ("alpha", "steepness") if name in shapes]:
            return max(scalars, key=len)
        # With a ρ alone to go by, one for each input is not a stack.
        shape = shapes.get("rho", ())
        return shape[:-1] if shape[-1:] == (width,) else shape

    def _with(self, leaves: dict[str, Numeric]) -> "Factor":
        """A copy with some of `_parameters` replaced."""
        if not leaves:
            return self
        return eqx.tree_at(lambda k: [k._parameters()[n] for n in leaves], self, [*leaves.values()])

    def _factors(self) -> list[tuple["Factor", Path]]:
        return [(self, ())]

    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return ((0,),)

    def _map(self, function: Callable[["Factor"], "Factor"]) -> Kernel:
        return function(self)


class Scaled(Factor):
    """A factor with a magnitude of its own."""

    log_alpha: Array | None

    @property
    def alpha(self) -> Array:
        """The standard deviation."""
        return jnp.exp(self._log_alpha())

    def _log_alpha(self) -> Array:
        return jnp.zeros((), float_dtype()) if self.log_alpha is None else self.log_alpha


def log_magnitude(alpha: Values | None) -> Array | None:
    return None if alpha is None else log_parameter(alpha, "alpha")


class Wrapper(Factor):
    """A factor that changes the inputs or the output of another, and shares its parameters."""

    kernel: eqx.AbstractVar[Any]

    @property
    def alpha(self) -> Array:
        """The standard deviation of the inner kernel."""
        return self.kernel.alpha

    @property
    def rho(self) -> Array:
        """The length scale of the inner kernel."""
        return self.kernel.rho

    def _scales(self, bases: Sequence[Any]) -> Array:
        return self.kernel._scales(bases)

    def _spectrum(self, axis: int) -> Spectrum:
        return self.kernel._spectrum(axis)

    def _parameters(self) -> dict[str, Array]:
        return self.kernel._parameters() | super()._parameters()


class Pair(Kernel):
    left: Kernel
    right: Kernel

    def _factors(self) -> list[tuple[Factor, Path]]:
        return self.left._factors() + self.right._factors()

    def _sides(self) -> list[tuple[tuple[int, ...], ...]]:
        """The terms of each side, with the factors numbered throughout."""
        left = self.left._terms()
        shift = left[-1][-1] + 1
        return [left, tuple(tuple(i + shift for i in term) for term in self.right._terms())]

    def _map(self, function: Callable[[Factor], Factor]) -> Kernel:
        return type(self)(self.left._map(function), self.right._map(function))


@final
class Sum(Pair):
    """`left + right`."""

    def log_spectral_density(self, omega: Values) -> Array:
        if len({path for _, path in self._factors()}) > 1:
            raise TypeError("A sum has a spectral density only if its parts read the same columns.")
        return jnp.logaddexp(
            self.left.log_spectral_density(omega), self.right.log_spectral_density(omega)
        )

    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return sum(self._sides(), ())


@final
class Product(Pair):
    """`left * right`."""

    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return tuple(a + b for a, b in itertools.product(*self._sides()))


@final
class On(Kernel):
    """`kernel.on(*columns)`."""

    kernel: Any
    columns: tuple[str | int, ...] = eqx.field(static=True)

    @property
    def alpha(self) -> Array:
        return self.kernel.alpha

    @property
    def rho(self) -> Array:
        return self.kernel.rho

    def log_spectral_density(self, omega: Values) -> Array:
        return self.kernel.log_spectral_density(omega)

    def _factors(self) -> list[tuple[Factor, Path]]:
        return [(factor, (self.columns, *path)) for factor, path in self.kernel._factors()]

    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return self.kernel._terms()

    def _map(self, function: Callable[[Factor], Factor]) -> Kernel:
        return On(self.kernel._map(function), self.columns)
