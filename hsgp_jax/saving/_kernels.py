"""Kernels and their bases as parts of a document."""

import dataclasses
from typing import Any

from .._arrays import assemble
from ..bases._discrete import CenteredIndicators, Contrasts, Cumulative, Indicators
from ..bases._waves import Harmonic, Sine
from ..gp._expansion import Expansion
from ..kernels import _stationary as stationary
from ..kernels._base import Kernel, On, Product, Sum
from ..kernels._categorical import Categorical, ZeroSum
from ..kernels._formula import (
    Gain,
    Heterogeneous,
    Integrated,
    OpenLevels,
    Shifted,
    SlopeLoading,
    Walk,
)
from ..kernels._periodic import FreePeriod, Periodic
from ..kernels._warped import VarianceMasked, Warped
from ._archive import Document
from ._records import Kinds, Record

# The keys that several kernels share.
_SCALED = {"log_alpha": "log_alpha"}
_SMOOTH = _SCALED | {"log_rho": "log_rho"}
_LEVELED = _SCALED | {"levels": "levels"}
_WARP = {"of": "kernel", "log_steepness": "log_steepness"}

_KERNELS = Kinds(
    squared_exponential=Record(stationary.SquaredExponential, **_SMOOTH),
    matern=Record(stationary.Matern, **_SMOOTH, nu="nu"),
    matern12=Record(stationary.Matern12, **_SMOOTH, nu="nu"),
    matern32=Record(stationary.Matern32, **_SMOOTH, nu="nu"),
    matern52=Record(stationary.Matern52, **_SMOOTH, nu="nu"),
    rational_quadratic=Record(stationary.RationalQuadratic, **_SMOOTH, shape="shape"),
    periodic=Record(Periodic, **_SMOOTH, period="period", constant="constant"),
    categorical=Record(Categorical, **_LEVELED),
    zero_sum=Record(ZeroSum, **_LEVELED),
    open_categorical=Record(OpenLevels, **_LEVELED),
    random_walk=Record(Walk, **_LEVELED),
    multiplier=Record(Gain),
    level_shares=Record(Heterogeneous, shares="het"),
    random_slopes=Record(
        SlopeLoading,
        sds="sd",
        partial_correlations="corr",
        column="column",
        products="products",
        origins="origins",
    ),
    warped=Record(Warped, **_WARP),
    variance_masked=Record(VarianceMasked, **_WARP, h1="h1", h2="h2"),
    fitted_period=Record(FreePeriod, of="kernel", log_period="log_period"),
    level_shifts=Record(Shifted, of="kernel", shifts="shift", bounds="bounds"),
    cumulative_sum=Record(Integrated, of="kernel", times="times", order="d"),
    on=Record(On, of="kernel", columns="columns"),
    sum=Record(Sum, first="left", second="right"),
    product=Record(Product, first="left", second="right"),
)
_BASES = Kinds(
    sines=Record(Sine, center="center", half_range="half_range", c="c", m="m"),
    fourier=Record(Harmonic, period="period", m="m", constant="constant"),
    one_hot=Record(Indicators, levels="levels"),
    helmert=Record(Contrasts, levels="levels"),
    centered_one_hot=Record(CenteredIndicators, levels="levels"),
    cumulative_sum=Record(Cumulative, levels="levels", order="d", of="wave", times="times"),
)


class UnknownKernel(ValueError):
    """The file needs a kernel class of the user's that the program has not defined."""


def _find_user_kernel(name: str) -> type:
    """Return a user's kernel class, among those that the program has defined.

    Nothing is imported, so a file can run no code.
    """
    # The list grows as it is walked, until it holds every descendant.
    classes = [stationary.Stationary]
    for cls in classes:
        classes.extend(cls.__subclasses__())

    matches = [cls for cls in classes if cls.__qualname__ == name]
    if not matches:
        raise UnknownKernel(
            f"This fit uses your kernel class {name}. Define or import it before loading."
        )
    # A notebook may have defined it several times.
    return matches[-1]


def _read_user_kernel(name: str, attributes: Document) -> Kernel:
    cls = _find_user_kernel(name)
    fields = {}
    for field in dataclasses.fields(cls):
        # Format 1 dropped leading underscores, and only the class can say where they were.
        key = field.name if field.name in attributes else field.name.lstrip("_")
        fields[field.name] = read_kernel(attributes[key])
    return assemble(cls, **fields)


def write_fields(module: Any) -> Document:
    """Return name → document, for every field of a user's own kernel or likelihood."""
    names = [field.name for field in dataclasses.fields(module)]
    return {name: write_kernel(getattr(module, name)) for name in names}


def write_kernel(value: object) -> Document:
    """Return the document of a kernel, or of a value that one holds.

    Lists and dicts are tagged, since a document's own lists are read back as tuples.
    """
    if isinstance(value, tuple):
        return tuple(write_kernel(item) for item in value)
    if isinstance(value, list):
        return {"list": write_kernel(tuple(value))}
    if isinstance(value, dict):
        return {"dict": [write_kernel(pair) for pair in value.items()]}
    if not isinstance(value, Kernel):
        return value

    cls = type(value)
    if issubclass(cls, stationary.Stationary) and cls.__module__ != stationary.__name__:
        return {"type": "custom", "name": cls.__qualname__, "attributes": write_fields(value)}
    return {key: write_kernel(part) for key, part in _KERNELS.write(value).items()}


def read_kernel(node: Document) -> Document:
    """Return the kernel, or the value, that `write_kernel` wrote."""
    match node:
        case {"type": "custom", "name": name, "attributes": attributes}:
            return _read_user_kernel(name, attributes)
        case {"type": _}:
            return _KERNELS.read({key: read_kernel(part) for key, part in node.items()})
        case {"dict": pairs}:
            return dict(read_kernel(pair) for pair in pairs)
        case {"list": items}:
            return [read_kernel(item) for item in items]
        case tuple():
            return tuple(read_kernel(item) for item in node)
    return node


def _write_axis(basis: Any) -> Document:
    """Return the document of one axis's basis, which may be made "of" another."""
    document = _BASES.write(basis)
    if document.get("of"):
        document["of"] = _write_axis(document["of"])
    return document


def _read_axis(document: Document) -> Any:
    inner = _read_axis(document["of"]) if document.get("of") else None
    return _BASES.read(document | {"of": inner})


def write_basis(expansion: Expansion | None) -> Document:
    """Return, for each factor, the names of its inputs and the basis on each axis."""
    if expansion is None:
        return None
    return [
        {"inputs": names, "axes": [_write_axis(basis) for basis in bases]}
        for names, bases in zip(expansion.names, expansion.bases, strict=True)
    ]


def read_basis(document: Document, kernel: Kernel) -> Expansion | None:
    """Return the expansion of `kernel` that `write_basis` wrote."""
    if document is None:
        return None

    bases = tuple(tuple(map(_read_axis, factor["axes"])) for factor in document)
    names = tuple(factor["inputs"] for factor in document)
    return Expansion.of(kernel, bases, names)
