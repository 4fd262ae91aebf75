"""A user's own likelihood as part of a document: its name and its fields, but none of its code."""

import dataclasses

import equinox as eqx
import jax

from .._arrays import assemble
from ..likelihoods._base import Likelihood
from ._archive import Document
from ._kernels import read_kernel, write_fields


class UnknownLikelihood(ValueError):
    """The file needs a likelihood of the user's that was not passed to `load`."""


def _parameter_shapes(likelihood: Likelihood) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in likelihood._parameters().items()}


def _is_plain_data(node: Document) -> bool:
    leaves = jax.tree.leaves(node, is_leaf=lambda each: not isinstance(each, dict | tuple))
    return all(eqx.is_array(leaf) or isinstance(leaf, str | int | float | None) for leaf in leaves)


def write_likelihood(likelihood: Likelihood) -> Document:
    """Return its document. A field that is no plain data, such as a function, leaves all out."""
    fields = write_fields(likelihood)
    return {
        "class": type(likelihood).__name__,
        "parameter_shapes": _parameter_shapes(likelihood),
        "attributes": fields if _is_plain_data(fields) else None,
    }


def read_likelihood(document: Document, given: Likelihood | type[Likelihood] | None) -> Likelihood:
    """Return the saved likelihood, in the class that the caller has `given`.

    If the saved fields do not suit that class, an instance with the same parameters stands in.
    """
    name = document["class"]
    cls = given if isinstance(given, type) else type(given)
    if cls.__name__ != name or not issubclass(cls, Likelihood):
        raise UnknownLikelihood(
            f"This fit uses your likelihood {name}, whose code no file holds. Pass that class: "
            f"hs.load(path, likelihood={name})."
        )

    fields = document["attributes"]
    field_names = {field.name for field in dataclasses.fields(cls)}
    if fields is not None and set(fields) == field_names:
        return assemble(cls, **{key: read_kernel(value) for key, value in fields.items()})

    shapes = document["parameter_shapes"]
    if isinstance(given, Likelihood) and _parameter_shapes(given) == shapes:
        return given
    raise UnknownLikelihood(
        f"The fields of {name} could not be saved, or have changed since. Pass an instance with "
        f"the parameters {list(shapes)}: hs.load(path, likelihood={name}(...))."
    )
