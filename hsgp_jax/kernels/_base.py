"""What every kernel shares: an exact covariance, and an expansion into products of factors.

A kernel is an expression of sums and products. Its leaves are *factors*, and multiplied out it is a
sum of *terms*, each a product of factors:

    (k₀ + k₁) · k₂ = k₀k₂ + k₁k₂,    whose terms are ((0, 2), (1, 2)).

Each factor gives both an exact covariance and a basis expansion, and sums and products keep both.
The basis of a sum is its parts' bases side by side, and that of a product is their row-wise tensor
product. `ExactGP` uses the covariance and `HSGP` the expansion, so one test, that they agree,
covers every kernel.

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
from ..bases._sizing import AxisSpectrum
from ..bases._waves import Harmonic, Sine
from ._inputs import Path, column_name, same_length, select

Basis: TypeAlias = Sine | Harmonic | Discrete
# What an input column holds: any real number, the number of a step in time, the code of a level,
# or a known multiplier of the whole term.
Role: TypeAlias = Literal["continuous", "step", "level", "gain"]
# For each term, the positions of its factors.
TermIndices: TypeAlias = tuple[tuple[int, ...], ...]

# The positive parameters, each of which a factor holds in a field `log_<name>`.
LOGGED = ("alpha", "rho", "steepness", "period")


class Located(NamedTuple):
    """Rows as a factor's bases see them.

    Attributes:
        axes: for each basis, the phase or the level of each row, of shape (n,).
        gain: a multiplier of each row's value, of shape (n,), or None for 1.
    """

    axes: tuple[Numeric, ...]
    gain: Numeric | None = None


class Kernel(eqx.Module):
    """A covariance function k(x, x′).

    Kernels combine with `+` and `*`, and `.on` picks the columns that each reads. A kernel is a
    pytree whose leaves are its parameters. To make a new one, subclass `Stationary`.

    Example:
        trend = hs.Matern32(alpha=1.0, rho=30.0)
        weekly = hs.Periodic(alpha=0.3, period=7.0)
        kernel = trend + weekly
        covariance = kernel(np.arange(10.0))  # (10, 10)
    """

    def __call__(self, x1: Values, x2: Values | None = None) -> Array:
        """Evaluate the exact covariance between two sets of points.

        Args:
            x1: n1 points, as an array of shape (n1,) or (n1, D), or a dict or table of columns.
            x2: n2 points in the same form; by default `x1`.

        Returns:
            The covariance matrix, of shape (n1, n2).
        """
        inputs1 = self._select(x1)
        inputs2 = inputs1 if x2 is None else self._select(x2)
        return self._combine(inputs1, inputs2)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, _require_kernel(other))

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, _require_kernel(other))

    def __radd__(self, other: object) -> "Kernel":
        # The built-in sum starts from 0.
        if isinstance(other, int) and other == 0:
            return self
        return _require_kernel(other) + self

    def __rmul__(self, other: object) -> "Kernel":
        return _require_kernel(other) * self

    def on(self, *columns: str | int | Sequence[str | int]) -> "Kernel":
        """Restrict this kernel to some columns of its input.

        Args:
            columns: keys of a dict or table, or positions along the last axis of an array.

        Returns:
            A kernel that reads only those columns.

        Example:
            kernel = hs.Matern32().on("age") * hs.Categorical(2).on("sex")
            covariance = kernel({"age": [30.0, 31.0, 30.5], "sex": [0, 0, 1]})
        """
        keys: list[str | int] = []
        for column in columns:
            listed = [column] if isinstance(column, str | int | np.integer) else column
            keys.extend(key if isinstance(key, str) else int(key) for key in listed)

        kinds = {isinstance(key, str) for key in keys}
        if len(kinds) != 1:
            raise ValueError(f".on takes column names or column numbers, got {columns!r}.")
        return On(self, tuple(keys))

    def spectral_density(self, omega: Values) -> Array:
        """Evaluate the spectral density S(ω), scaled so that k(0) = (2π)^-D ∫ S(ω) dω.

        Args:
            omega: angular frequencies, of shape (n,) or (n, D).

        Returns:
            The density at each, of shape (n,).

        Raises:
            TypeError: unless this is a stationary kernel, or a sum of them on the same columns.
        """
        return jnp.exp(self.log_spectral_density(omega))

    def log_spectral_density(self, omega: Values) -> Array:
        """Evaluate the log of `spectral_density`, which stays finite where that underflows."""
        raise TypeError(
            f"{type(self).__name__} has no spectral density; stationary kernels and their sums do. "
            "HSGP(kernel, x).scales() gives the standard deviation of each basis function."
        )

    @abc.abstractmethod
    def _factors(self) -> list[tuple["Factor", Path]]:
        """Return the leaves of the expression, left to right, each with the columns it reads."""

    @abc.abstractmethod
    def _terms(self) -> TermIndices:
        """Return the expression multiplied out, as positions among `_factors`."""

    @abc.abstractmethod
    def _map(self, function: Callable[["Factor"], "Factor"]) -> "Kernel":
        """Return the same expression with `function` applied to each factor, left to right."""

    def _select(self, x: Any) -> tuple[Numeric, ...]:
        """Return each factor's checked inputs, of shape (n, D)."""
        paths = [path for _, path in self._factors()]
        # Factors that read the same columns share one array.
        selected = {path: select(x, path) for path in dict.fromkeys(paths)}
        same_length({column_name(path, 0, 1): inputs for path, inputs in selected.items()})
        return tuple(selected[path] for path in paths)

    def _require_single(self, widths: Sequence[int], user: str) -> None:
        """Raise if this is a stack of kernels, which `user` cannot take."""
        for (factor, _), width in zip(self._factors(), widths, strict=True):
            shape = factor._leading_axes(width)
            if shape:
                raise ValueError(
                    f"{user} takes one kernel, but this {type(factor).__name__} on {width} input "
                    f"columns is a stack of shape {shape}. Give it one alpha, and one rho or one "
                    "for each column; or use jax.vmap over the stack."
                )

    def _combine(
        self, x1: Sequence[Numeric], x2: Sequence[Numeric], terms: Sequence[int] | None = None
    ) -> Array:
        """Return the (n1, n2) covariance of inputs from `_select`, over all terms or some."""
        widths = [x.shape[1] for x in x1]
        self._require_single(widths, "A covariance matrix")

        covariances = []
        for (factor, _), inputs1, inputs2 in zip(self._factors(), x1, x2, strict=True):
            covariances.append(factor._covariance(inputs1, inputs2))

        wanted = self._terms()
        if terms is not None:
            wanted = tuple(wanted[term] for term in terms)

        total = jnp.zeros((x1[0].shape[0], x2[0].shape[0]), float_dtype())
        for first, *others in wanted:
            product = covariances[first]
            for other in others:
                product = product * covariances[other]
            total = total + product
        return total


def _require_kernel(other: object) -> Kernel:
    if not isinstance(other, Kernel):
        raise TypeError(
            f"Kernels combine only with kernels, got {other!r}. To scale one, set its alpha."
        )
    return other


def _is_printable(value: object, max_entries: int = 12) -> bool:
    """Return whether `value` holds concrete floats, and few enough to fit on a line."""
    if not isinstance(value, np.ndarray | np.floating | Array) or is_traced(value):
        return False
    return jnp.issubdtype(value.dtype, jnp.floating) and value.size <= max_entries


def _format_numbers(values: np.ndarray) -> str:
    """Write an array as nested lists, to four digits."""
    if values.ndim == 0:
        return f"{float(values):.4g}"
    entries = ", ".join(_format_numbers(row) for row in values)
    return f"[{entries}]"


def _print_field(name: str, value: Any, options: dict[str, Any]) -> wl.AbstractDoc:
    """Print "name=value", with a parameter in place of its log where its value is known."""
    if name.startswith("log_") and (value is None or _is_printable(value)):
        name = name.removeprefix("log_")
        text = "None" if value is None else _format_numbers(np.exp(value))
        return wl.TextDoc(f"{name}={text}")
    return wl.TextDoc(f"{name}=") + wl.pdoc(value, **options)


class Factor(Kernel):
    """A kernel that is no sum or product. Its methods take inputs of shape (n, D).

    A subclass gives its exact `_covariance`, and its expansion in three steps: `_bases` covers the
    inputs, `_locate` places rows in those bases, and `_scales` gives the sd of each weight.
    """

    def __pdoc__(self, **options: Any) -> wl.AbstractDoc:
        """Tell Equinox how to print it."""
        shown = []
        for field in dataclasses.fields(self):
            if field.repr:
                shown.append(_print_field(field.name, getattr(self, field.name), options))

        begin = wl.TextDoc(f"{type(self).__name__}(")
        end = wl.TextDoc(")")
        return wl.bracketed(begin, shown, wl.comma, end, options["indent"])

    @abc.abstractmethod
    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        """Return the exact covariance, of shape (n1, n2)."""

    @abc.abstractmethod
    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Basis, ...]:
        """Return one basis for each axis, not yet sized, that covers the columns `names` of `x`."""

    @abc.abstractmethod
    def _scales(self, bases: Sequence[Any]) -> Array:
        """Return the prior sd of each function of the bases' tensor product, as a flat vector."""

    @abc.abstractmethod
    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located:
        """Place the rows `x` in the bases. Concrete rows that lie outside them raise."""

    @abc.abstractmethod
    def _signature(self) -> Hashable:
        """Return a key that is equal for factors which can share bases and prepared points."""

    def _roles(self, width: int) -> tuple[Role, ...]:
        """Return what each of its `width` input columns holds."""
        role: Role = "continuous"
        return (role,) * width

    def _moves(self) -> bool:
        """Return whether `_locate` depends on the parameters, and so cannot be done in advance."""
        return False

    def _novel(self, x: Numeric) -> Numeric | None:
        """Flag the rows whose level the basis lacks. None means that it accepts no such rows."""
        return None

    def _spectrum(self, axis: int) -> AxisSpectrum:
        """Return what is needed to size the basis along one axis."""
        raise NotImplementedError(f"{type(self).__name__} has no axis to size.")

    def _parameters(self) -> dict[str, Array]:
        """Return the leaf of each parameter, by name. Those in `LOGGED` are logs."""
        parameters = {}
        for name in LOGGED:
            leaf = getattr(self, f"log_{name}", None)
            if leaf is not None:
                parameters[name] = leaf
        return parameters

    def _leading_axes(self, width: int) -> tuple[int, ...]:
        """Return the shape that `jax.vmap` put before its parameters, given `width` inputs."""
        shapes = {name: np.shape(leaf) for name, leaf in self._parameters().items()}

        scalar_shapes = [shapes[name] for name in ("alpha", "steepness") if name in shapes]
        if scalar_shapes:
            return max(scalar_shapes, key=len)

        # With a ρ alone to go by, one for each input is not a stack.
        rho_shape = shapes.get("rho", ())
        if rho_shape[-1:] == (width,):
            return rho_shape[:-1]
        return rho_shape

    def _with(self, leaves: dict[str, Numeric]) -> "Factor":
        """Return a copy with some of its `_parameters` replaced."""
        if not leaves:
            return self

        def replaced(factor: Factor) -> list[Array]:
            parameters = factor._parameters()
            return [parameters[name] for name in leaves]

        return eqx.tree_at(replaced, self, list(leaves.values()))

    def _factors(self) -> list[tuple["Factor", Path]]:
        return [(self, ())]

    def _terms(self) -> TermIndices:
        return ((0,),)

    def _map(self, function: Callable[["Factor"], "Factor"]) -> Kernel:
        return function(self)


class Scaled(Factor):
    """A factor with a magnitude α of its own. A `log_alpha` of None fixes α at 1."""

    log_alpha: Array | None

    @property
    def alpha(self) -> Array:
        """The standard deviation α."""
        return jnp.exp(self._log_alpha())

    def _log_alpha(self) -> Array:
        if self.log_alpha is None:
            return jnp.zeros((), float_dtype())
        return self.log_alpha


def log_magnitude(alpha: Values | None) -> Array | None:
    """Check a constructor's `alpha`, and return the field `log_alpha`."""
    return None if alpha is None else log_parameter(alpha, "alpha")


class Wrapper(Factor):
    """A factor that changes the inputs or the output of another, and shares its parameters."""

    kernel: eqx.AbstractVar[Any]

    @property
    def alpha(self) -> Array:
        """The standard deviation α of the inner kernel."""
        return self.kernel.alpha

    @property
    def rho(self) -> Array:
        """The length scale ρ of the inner kernel."""
        return self.kernel.rho

    def _scales(self, bases: Sequence[Any]) -> Array:
        return self.kernel._scales(bases)

    def _spectrum(self, axis: int) -> AxisSpectrum:
        return self.kernel._spectrum(axis)

    def _parameters(self) -> dict[str, Array]:
        return self.kernel._parameters() | super()._parameters()


class _Binary(Kernel):
    """A sum or a product of two kernels."""

    left: Kernel
    right: Kernel

    def _factors(self) -> list[tuple[Factor, Path]]:
        return self.left._factors() + self.right._factors()

    def _terms_of_sides(self) -> tuple[TermIndices, TermIndices]:
        """Return the terms of each side, with the factors numbered across both."""
        left_terms = self.left._terms()
        # The last factor of an expression is always the last of its last term.
        left_factor_count = left_terms[-1][-1] + 1

        right_terms = []
        for term in self.right._terms():
            right_terms.append(tuple(left_factor_count + index for index in term))
        return left_terms, tuple(right_terms)

    def _map(self, function: Callable[[Factor], Factor]) -> Kernel:
        left = self.left._map(function)
        right = self.right._map(function)
        return type(self)(left, right)


@final
class Sum(_Binary):
    """The kernel `left + right`."""

    def log_spectral_density(self, omega: Values) -> Array:
        paths = {path for _, path in self._factors()}
        if len(paths) > 1:
            raise TypeError("A sum has a spectral density only if its parts read the same columns.")

        left = self.left.log_spectral_density(omega)
        right = self.right.log_spectral_density(omega)
        return jnp.logaddexp(left, right)

    def _terms(self) -> TermIndices:
        left_terms, right_terms = self._terms_of_sides()
        return left_terms + right_terms


@final
class Product(_Binary):
    """The kernel `left * right`."""

    def _terms(self) -> TermIndices:
        left_terms, right_terms = self._terms_of_sides()
        return tuple(left + right for left, right in itertools.product(left_terms, right_terms))


@final
class On(Kernel):
    """The kernel `kernel.on(*columns)`."""

    kernel: Any
    columns: tuple[str | int, ...] = eqx.field(static=True)

    @property
    def alpha(self) -> Array:
        """The standard deviation α of the inner kernel."""
        return self.kernel.alpha

    @property
    def rho(self) -> Array:
        """The length scale ρ of the inner kernel."""
        return self.kernel.rho

    def log_spectral_density(self, omega: Values) -> Array:
        return self.kernel.log_spectral_density(omega)

    def _factors(self) -> list[tuple[Factor, Path]]:
        return [(factor, (self.columns, *path)) for factor, path in self.kernel._factors()]

    def _terms(self) -> TermIndices:
        return self.kernel._terms()

    def _map(self, function: Callable[[Factor], Factor]) -> Kernel:
        return On(self.kernel._map(function), self.columns)
