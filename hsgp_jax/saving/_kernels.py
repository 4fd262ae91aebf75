"""Kernels and their bases as parts of a document."""

import dataclasses
from typing import Any

from .._arrays import assemble
from ..bases._discrete import Centered, Contrasts, Cumulative, Indicators
from ..bases._waves import Harmonic, Sine
from ..gp._expansion import Expansion
from ..kernels import _stationary as stationary
from ..kernels._base import Kernel, On, Product, Sum
from ..kernels._categorical import Categorical, ZeroSum
from ..kernels._formula import Gain, Heterogeneous, Integrated, OpenLevels, Shifted, Slopes, Walk
from ..kernels._periodic import FreePeriod, Periodic
from ..kernels._warped import VarianceMasked, Warped
from ._archive import Document
from ._records import Kinds, Record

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
        Slopes,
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
    centered_one_hot=Record(Centered, levels="levels"),
    cumulative_sum=Record(Cumulative, levels="levels", order="d", of="wave", times="times"),
)


class UnknownKernel(ValueError):
    pass


def _own_kernel(name: str) -> type:
    """A user's kernel class, among those that the program has defined. Nothing is imported."""
    classes = [stationary.Stationary]
    matches = []
    for cls in classes:
        classes += cls.__subclasses__()
        matches += [cls] * (cls.__qualname__ == name)
    if not matches:
        raise UnknownKernel(
            f"This fit uses your kernel class {name}. Define or import it before loading."
        )
    return matches[-1]


def write_kernel(value: object) -> Document:
    """The document of a kernel, or of a value that one holds."""
    if isinstance(value, dict):
        return {"dict": [write_kernel(pair) for pair in value.items()]}
    if isinstance(value, list | tuple):
        items = tuple(map(write_kernel, value))
        return items if isinstance(value, tuple) else {"list": items}
    if not isinstance(value, Kernel):
        return value
    if isinstance(value, stationary.Stationary) and type(value).__module__ != stationary.__name__:
        attributes = {
            f.name: write_kernel(getattr(value, f.name)) for f in dataclasses.fields(value)
        }
        return {"type": "custom", "name": type(value).__qualname__, "attributes": attributes}
    return {key: write_kernel(part) for key, part in _KERNELS.write(value).items()}


def read_kernel(node: Document) -> Document:
    match node:
        case {"type": "custom", "name": name, "attributes": attributes}:
            cls = _own_kernel(name)
            names = [field.name for field in dataclasses.fields(cls)]
            # Format 1 dropped leading underscores, and only the class can say where they were.
            given = {n: attributes[n if n in attributes else n.lstrip("_")] for n in names}
            return assemble(cls, **{n: read_kernel(value) for n, value in given.items()})
        case {"type": _}:
            return _KERNELS.read({key: read_kernel(part) for key, part in node.items()})
        case {"dict": pairs}:
            return dict(map(read_kernel, pairs))
        case {"list": items}:
            return list(map(read_kernel, items))
    return tuple(map(read_kernel, node)) if isinstance(node, tuple) else node


def _write_axis(basis: Any) -> Document:
    document = _BASES.write(basis)
    return document | {"of": _write_axis(document["of"])} if document.get("of") else document


def _read_axis(document: Document) -> Any:
    return _BASES.read(document | {"of": document.get("of") and _read_axis(document["of"])})


def write_basis(expansion: Expansion | None) -> Document:
    return expansion and [
        {"inputs": names, "axes": list(map(_write_axis, bases))}
        for names, bases in zip(expansion.names, expansion.bases, strict=True)
    ]


def read_basis(document: Document, kernel: Kernel) -> Expansion | None:
    if document is None:
        return None
    bases = tuple(tuple(map(_read_axis, factor["axes"])) for factor in document)
    return Expansion.of(kernel, bases, tuple(factor["inputs"] for factor in document))
