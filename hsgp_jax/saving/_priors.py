"""Priors, by the names and arguments that NumPyro gives them.

A prior that cannot be saved leaves its shape and support, which is all that a loaded fit needs for
anything but draws from the prior.
"""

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
from ..reporting._warnings import SavingWarning, warn
from ._archive import Document

# Where NumPyro keeps a constructor's argument under another name.
_ATTRIBUTE_OF_ARGUMENT = {"base_distribution": "base_dist"}
# Arguments that restate `scale_tril`, of which a constructor takes only one.
RESTATED = ("covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix")
# Arguments that are sizes. A dimension is that of a square matrix, so it counts twice.
_SIZE_ARGUMENTS = ("batch_shape", "event_shape", "num_steps", "dimension", "dimension")

# The constraints that take no argument.
_PLAIN_SUPPORTS = {
    name: getattr(constraints, name)
    for name in (
        "real positive nonnegative unit_interval softplus_positive circular real_vector simplex "
        "ordered_vector positive_ordered_vector l1_ball sphere corr_cholesky corr_matrix "
        "lower_cholesky scaled_unit_lower_cholesky softplus_lower_cholesky positive_definite "
        "positive_semidefinite"
    ).split()
}
# The others, with the attributes that hold their arguments.
_SUPPORT_ARGUMENTS = {
    "interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "zero_sum": ("event_dim",),
}


def _numpyro_class(name: str) -> type:
    """Return a class from two of NumPyro's modules only, so that a file can name no other code."""
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform)):
        cls = vars(module).get(name)
        if isinstance(cls, type) and issubclass(cls, base):
            return cls
    raise TypeError(f"{name} is not one of NumPyro's classes.")


class Unsaved(dist.Distribution):
    """Stands for a prior that no file can hold. Its shape and support are all that a fit needs."""

    pytree_data_fields = ("_support",)

    def __init__(self, shape: tuple[int, ...], support: constraints.Constraint | None) -> None:
        self._support = support
        event_dims = 0 if support is None else support.event_dim
        batch_dims = len(shape) - event_dims
        super().__init__(shape[:batch_dims], shape[batch_dims:], validate_args=False)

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
    """Return a constraint's document. One that is unknown raises `AttributeError`."""
    for name, known in _PLAIN_SUPPORTS.items():
        if type(support) is type(known):
            return {"constraint": name, "arguments": ()}

    for name, attributes in _SUPPORT_ARGUMENTS.items():
        if type(support) is getattr(constraints, name):
            arguments = [getattr(support, attribute) for attribute in attributes]
            return {"constraint": name, "arguments": arguments}

    base = _write_support(support.base_constraint)
    event_dims = support.reinterpreted_batch_ndims
    if not event_dims:
        return base
    return {"constraint": "independent", "arguments": (base, event_dims)}


def _constructor_arguments(cls: type) -> list[str]:
    """Return the names of the arguments that suffice to build a distribution or a transform."""
    _self, *parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    left_out = {"validate_args"}
    if "scale_tril" in names:
        left_out.update(RESTATED)
    return [name for name in names if name not in left_out]


def _write_value(value: object) -> Document:
    """Return the document of a distribution, or of any argument of one."""
    if isinstance(value, constraints.Constraint):
        return _write_support(value)
    if isinstance(value, list | tuple):
        return tuple(_write_value(item) for item in value)
    if isinstance(value, str | int | float | np.generic | np.ndarray | jax.Array | None):
        return value

    cls = type(value)
    if _numpyro_class(cls.__name__) is not cls:
        raise TypeError(f"{cls.__name__} is not NumPyro's own class.")

    arguments = {}
    for name in _constructor_arguments(cls):
        attribute = _ATTRIBUTE_OF_ARGUMENT.get(name, name)
        arguments[name] = _write_value(getattr(value, attribute))
    return {"numpyro": cls.__name__, "arguments": arguments}


def _allocated_entries(arguments: dict[str, Any]) -> int:
    """Return, roughly, the most numbers that a constructor could allocate for these arguments."""
    entries = 1
    for name in _SIZE_ARGUMENTS:
        sizes = np.ravel(arguments.get(name, ())).tolist()
        entries *= math.prod(abs(size) for size in sizes)

    shapes = [value.shape for value in arguments.values() if isinstance(value, np.ndarray)]
    with suppress(ValueError):
        entries *= math.prod(np.broadcast_shapes(*shapes))
    return entries


class PriorReader:
    """Reads priors, none of which can be much larger than the file that holds its posterior.

    Args:
        most: the most numbers that one prior may hold.
    """

    def __init__(self, most: float = math.inf) -> None:
        self._most = most

    def read(self, node: Document) -> Any:
        """Return the distribution in a document, or any argument of one."""
        match node:
            case tuple() if any(isinstance(item, dict) for item in node):
                return [self.read(item) for item in node]

            case {"constraint": name, "arguments": arguments}:
                if name in _SUPPORT_ARGUMENTS or name == "independent":
                    return getattr(constraints, name)(*self.read(arguments))
                return _PLAIN_SUPPORTS[name]

            case {"numpyro": name, "arguments": saved}:
                arguments = {key: self.read(value) for key, value in saved.items()}
                if _allocated_entries(arguments) > self._most:
                    raise ValueError(f"its {name} prior is far larger than the fit")
                return _numpyro_class(name)(**arguments)

            case {"unsaved": shape, "support": support}:
                return Unsaved(shape, self.read(support))
        return node

    def entries(self, document: Document) -> Priors:
        """Return name → a prior, the shape of standard normal weights, or a fixed value."""
        entries: Priors = {}
        for entry in document:
            if "value" in entry:
                entries[entry["name"]] = entry["value"]
            else:
                entries[entry["name"]] = self.read(entry["prior"] or entry["shape"])
        return entries

    def space(self, document: Document) -> Space:
        """Return the parameters that `write_space` wrote."""
        fixed = {entry["name"]: entry["value"] for entry in document if "value" in entry}
        free = [entry for entry in document if "value" not in entry]

        priors = tuple(self.read(entry["prior"]) for entry in free)
        names = tuple(entry["name"] for entry in free)
        shapes = tuple(entry["shape"] for entry in free)
        return Space(priors, fixed, names, shapes)


def _write_prior(name: str, prior: dist.Distribution) -> Document:
    """Return the whole prior, if that reads back as it was, and otherwise its shape and support."""
    if not isinstance(prior, Unsaved):
        # NumPyro's constructors raise many kinds of exception.
        with suppress(Exception):
            document = _write_value(prior)
            if PriorReader().read(document).shape() == prior.shape():
                return document

        warn(
            SavingWarning(
                f"The {type(prior).__name__} prior of {name} cannot be saved, so the loaded fit "
                "will have no prior draws."
            )
        )

    support = None
    with suppress(AttributeError, ValueError):
        support = _write_support(prior.support)
    return {"unsaved": prior.shape(), "support": support}


def write_space(space: Space) -> Document:
    """Return an entry for each parameter: the free ones with their priors, then the fixed ones."""
    entries = []
    for name, prior, shape in zip(space.names, space.priors, space.shapes, strict=True):
        saved_prior = None if prior is None else _write_prior(name, prior)
        entries.append({"name": name, "shape": shape, "prior": saved_prior})

    for name, value in space.fixed.items():
        entries.append({"name": name, "value": value})
    return entries


def write_family(family: type) -> str:
    """Return the name of a delay's distribution, which must be one of NumPyro's."""
    if vars(dist).get(family.__name__) is not family:
        raise TypeError(f"A delay of your own class {family.__name__} cannot be saved.")
    return family.__name__


def read_family(name: str) -> type:
    return _numpyro_class(name)
