"""Objects to JSON and named arrays, and back.

Only registered classes and NumPyro's distributions are ever built, from plain data. The registered
names and the classes' fields are the saved format: changing one needs a new format version.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .._arrays import assemble, warn
from ..inference._model import Model
from ..kernels import _stationary as stationary
from ._classes import CLASSES

# From the name and the fields of an older format's object to the present ones.
Migration: TypeAlias = Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]

# Where NumPyro keeps a constructor's argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}
_CONSTRAINTS = {
    "real": constraints.real,
    "positive": constraints.positive,
    "unit_interval": constraints.unit_interval,
    "nonnegative": constraints.nonnegative,
    "real_vector": constraints.real_vector,
}


def field_names(cls: Any) -> list[str]:
    return list(getattr(cls, "_fields", None) or (field.name for field in dataclasses.fields(cls)))


def _descendants(cls: Any) -> list[type]:
    return [cls, *(c for child in cls.__subclasses__() for c in _descendants(child))]


def _numpyro_classes() -> dict[str, type]:
    classes = _descendants(dist.Distribution) + _descendants(transforms.Transform)
    return {c.__name__: c for c in classes if c.__module__.startswith("numpyro.distributions.")}


class LostPrior:
    """Stands for a prior that is code of the user's, which no file can hold."""

    def sample(self, *_: Any) -> Any:
        raise ValueError(
            "This needs a prior of a custom class, which was not saved with the fit. Refit."
        )

    support = property(sample)


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        # Each object that was written, by its id, with its path. Holding it keeps the id its own.
        self._written: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any, path: str) -> Any:
        if type(value) not in CLASSES.values():
            return None if isinstance(value, Model) else self._new(value, path)
        if id(value) in self._written:
            return {"same": self._written[id(value)][1]}
        self._written[id(value)] = value, path
        return self._new(value, path) | {"path": path}

    def _new(self, value: Any, path: str) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(float(value))}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self.arrays[path] = np.asarray(value)
            return {"array": path}
        if isinstance(value, LostPrior):
            return {"lost": None}
        if isinstance(value, dist.Distribution):
            try:
                return self._numpyro(value, path)
            except (TypeError, AttributeError):
                warn(
                    f"A {type(value).__name__} prior cannot be saved, so the loaded fit will have "
                    "no prior draws."
                )
                return {"lost": None}
        if isinstance(value, transforms.Transform | constraints.Constraint):
            return self._numpyro(value, path)
        name = next((name for name, cls in CLASSES.items() if cls is type(value)), None)
        if name or isinstance(value, stationary.Stationary):
            values = {f: getattr(value, f) for f in field_names(type(value))}
            fields = {f.lstrip("_"): self(v, f"{path}.{f.lstrip('_')}") for f, v in values.items()}
            return (
                {"class": name, "fields": fields}
                if name
                else {"kernel": type(value).__qualname__, "fields": fields}
            )
        if isinstance(value, dict):
            return {
                "dict": [
                    [self(k, ""), self(v, f"{path}.{i}")] for i, (k, v) in enumerate(value.items())
                ]
            }
        if type(value) in (list, tuple):
            items = [self(item, f"{path}.{i}") for i, item in enumerate(value)]
            return items if isinstance(value, tuple) else {"list": items}
        raise TypeError(
            f"A {type(value).__name__} (at {path}) cannot be saved; only arrays and plain values "
            "can."
        )

    def _numpyro(self, value: Any, path: str) -> Any:
        if isinstance(value, constraints.Constraint):
            while getattr(value, "reinterpreted_batch_ndims", None) == 0:
                value = value.base_constraint
            for name, constraint in _CONSTRAINTS.items():
                if type(value) is type(constraint):
                    return {"constraint": name}
            if type(value) is type(constraints.interval(0, 1)):
                return {"interval": self((value.lower_bound, value.upper_bound), path)}
        if _numpyro_classes().get(type(value).__name__) is not type(value):
            raise TypeError(f"{type(value).__name__} is not one of NumPyro's classes.")
        parameters = list(inspect.signature(type(value).__init__).parameters.values())[1:]
        names = [
            p.name
            for p in parameters
            if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "validate_args"
        ]
        arguments = {n: self(getattr(value, _ATTRIBUTES.get(n, n)), f"{path}.{n}") for n in names}
        return {"numpyro": type(value).__name__, "arguments": arguments}


class UnknownKernel(ValueError):
    pass


def decode(node: Any, arrays: Mapping[str, np.ndarray], migrate: Migration | None = None) -> Any:
    built: dict[str, Any] = {}

    def each(nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: read(own) for name, own in nodes.items()}

    def read(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(read, node))
        if not isinstance(node, dict):
            return node
        match node:
            case {"array": name}:
                return arrays[name]
            case {"same": path}:
                return built[path]
            case {"float": text}:
                return float(text)
            case {"list": items}:
                return list(map(read, items))
            case {"dict": pairs}:
                return {read(key): read(value) for key, value in pairs}
            case {"lost": _}:
                return LostPrior()
            case {"constraint": name}:
                return _CONSTRAINTS[name]
            case {"interval": bounds}:
                return constraints.interval(*read(bounds))
            case {"numpyro": name, "arguments": arguments}:
                return _numpyro_classes()[name](**each(arguments))
            case {"class": name, "fields": fields}:
                name, values = migrate(name, each(fields)) if migrate else (name, each(fields))
                built[node.get("path", "")] = value = _build(CLASSES[name], values)
                return value
            case {"kernel": name, "fields": fields}:
                return _build(_own_kernel(name), each(fields))
        raise KeyError(f"unknown node {sorted(node)}")

    return read(node)


def _own_kernel(name: str) -> type:
    """Looked up among the classes that the program has defined; nothing is imported."""
    matches = [c for c in _descendants(stationary.Stationary) if c.__qualname__ == name]
    if not matches:
        raise UnknownKernel(
            f"This fit uses your kernel class {name}. Define or import it before loading."
        )
    return matches[-1]


def _build(cls: Any, values: dict[str, Any]) -> Any:
    defaults = getattr(cls, "_field_defaults", None) or {
        n: getattr(cls, n)
        for n in field_names(cls)
        if n in ("se", "_se", "weights", "conjugate", "width") and hasattr(cls, n)
    }
    fields = {
        name: values[name.lstrip("_")] if name.lstrip("_") in values else defaults[name]
        for name in field_names(cls)
    }
    return cls(**fields) if issubclass(cls, tuple) else assemble(cls, **fields)
