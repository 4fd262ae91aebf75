"""Priors, by the names and arguments that NumPyro gives them."""

import inspect
import math
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from ..priors._defaults import Priors
from ..priors._space import Space
from ..reporting._warnings import warn
from ._archive import Document

# Where NumPyro keeps a constructor's argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}
# Arguments that restate `scale_tril`, of which a constructor takes only one.
RESTATED = "covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix"
# Arguments that are sizes. A dimension is that of a square matrix.
_SIZES = "batch_shape", "event_shape", "num_steps", "dimension", "dimension"
_SUPPORTS = {
    name: getattr(constraints, name)
    for name in (
        "real positive nonnegative unit_interval softplus_positive circular real_vector simplex "
        "ordered_vector positive_ordered_vector l1_ball sphere corr_cholesky corr_matrix "
        "lower_cholesky scaled_unit_lower_cholesky softplus_lower_cholesky positive_definite "
        "positive_semidefinite"
    ).split()
}
_BOUNDED = {
    "interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "zero_sum": ("event_dim",),
}


def _known(name: str) -> type:
    """A class by name, from two of NumPyro's modules only, so that a file names no other code."""
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform)):
        if isinstance(cls := vars(module).get(name), type) and issubclass(cls, base):
            return cls
    raise TypeError(f"{name} is not one of NumPyro's classes.")


class Unsaved(dist.Distribution):
    """Stands for a prior that no file can hold. Its shape and support are all that a fit needs."""

    pytree_data_fields = ("_support",)

    def __init__(self, shape: tuple[int, ...], support: constraints.Constraint | None) -> None:
        self._support = support
        batch = len(shape) - (0 if support is None else support.event_dim)
        super().__init__(shape[:batch], shape[batch:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        if self._support is None:
            raise ValueError(
                "This needs a prior that was not saved with the fit. Use hs.load(path, "
                "model=your_model)."
            )
        return self._support

    def log_prob(self, value: object, intermediates: Any = None) -> Array:
        return jnp.full(self.batch_shape, jnp.nan)

    def sample(self, *_: object, **__: object) -> Array:
        raise ValueError("This needs a prior of a custom class, which was not saved. Refit.")


def _write_support(support: Any) -> Document:
    for name, known in _SUPPORTS.items():
        if type(support) is type(known):
            return {"constraint": name, "arguments": ()}
    for name, attributes in _BOUNDED.items():
        if type(support) is getattr(constraints, name):
            return {"constraint": name, "arguments": [getattr(support, a) for a in attributes]}
    base = _write_support(support.base_constraint)
    dims = support.reinterpreted_batch_ndims
    return {"constraint": "independent", "arguments": (base, dims)} if dims else base


def _write(value: object) -> Document:
    if isinstance(value, constraints.Constraint):
        return _write_support(value)
    if isinstance(value, list | tuple):
        return tuple(map(_write, value))
    if not isinstance(value, dist.Distribution | transforms.Transform):
        if not isinstance(value, str | int | float | np.generic | np.ndarray | jax.Array | None):
            raise TypeError(f"{type(value).__name__} is no plain value.")
        return value
    if _known(name := type(value).__name__) is not type(value):
        raise TypeError(f"{name} is not NumPyro's own class.")
    _, *parameters = inspect.signature(type(value).__init__).parameters.values()
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    left_out = "validate_args", *(RESTATED if "scale_tril" in names else ())
    arguments = {n: getattr(value, _ATTRIBUTES.get(n, n)) for n in names if n not in left_out}
    return {"numpyro": name, "arguments": {n: _write(v) for n, v in arguments.items()}}


def _entries(arguments: dict[str, Any]) -> int:
    """Roughly, the most numbers that a constructor could allocate."""
    sizes = [np.ravel(arguments[name]).tolist() for name in _SIZES if name in arguments]
    entries = math.prod(abs(size) for shape in sizes for size in shape)
    shapes = [v.shape for v in arguments.values() if isinstance(v, np.ndarray)]
    with suppress(ValueError):
        entries *= math.prod(np.broadcast_shapes(*shapes))
    return entries


class PriorReader:
    """Reads priors, none of which can be much larger than the file that holds its posterior."""

    def __init__(self, most: float = math.inf) -> None:
        self._most = most

    def _read(self, node: Document) -> Any:
        match node:
            case tuple():
                return (
                    list(map(self._read, node)) if any(isinstance(n, dict) for n in node) else node
                )
            case {"constraint": name, "arguments": arguments}:
                takes = name in (*_BOUNDED, "independent")
                return (
                    getattr(constraints, name)(*self._read(arguments)) if takes else _SUPPORTS[name]
                )
            case {"numpyro": name, "arguments": given}:
                arguments = {key: self._read(value) for key, value in given.items()}
                if _entries(arguments) > self._most:
                    raise ValueError(f"its {name} prior is far larger than the fit")
                return _known(name)(**arguments)
            case {"unsaved": shape, "support": support}:
                return Unsaved(shape, support and self._read(support))
        return node

    def entries(self, document: Document) -> Priors:
        """Name → a prior, the shape of standard normal weights, or a fixed value."""
        return {
            p["name"]: p["value"] if "value" in p else self._read(p["prior"] or p["shape"])
            for p in document
        }

    def space(self, document: Document) -> Space:
        free = [p for p in document if "value" not in p]
        entries = self.entries(document)
        priors = tuple(entries[p["name"]] if p["prior"] else None for p in free)
        fixed = {p["name"]: p["value"] for p in document if "value" in p}
        return Space(priors, fixed, tuple(p["name"] for p in free), tuple(p["shape"] for p in free))


def _write_prior(name: str, prior: dist.Distribution) -> Document:
    """The whole prior, if that reads back as it was; otherwise its shape and support."""
    if not isinstance(prior, Unsaved):
        # NumPyro's constructors raise many kinds of exception.
        with suppress(Exception):
            copy = PriorReader()._read(document := _write(prior))
            if copy.shape() == prior.shape():
                return document
        warn(
            f"The {type(prior).__name__} prior of {name} cannot be saved, so the loaded fit will "
            "have no prior draws."
        )
    support = None
    with suppress(AttributeError, ValueError):
        support = _write_support(prior.support)
    return {"unsaved": prior.shape(), "support": support}


def write_space(space: Space) -> Document:
    free = [
        {
            "name": name,
            "shape": shape,
            "prior": None if prior is None else _write_prior(name, prior),
        }
        for name, prior, shape in zip(space.names, space.priors, space.shapes, strict=True)
    ]
    return free + [{"name": name, "value": value} for name, value in space.fixed.items()]


def write_family(family: type) -> str:
    if vars(dist).get(family.__name__) is not family:
        raise TypeError(f"A delay of your own class {family.__name__} cannot be saved.")
    return family.__name__


def read_family(name: str) -> type:
    return _known(name)
