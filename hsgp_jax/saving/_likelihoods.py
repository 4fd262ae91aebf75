"""A user's own likelihood as part of a document: its name and its fields, but none of its code."""

import dataclasses

import equinox as eqx
import jax

from .._arrays import assemble
from ..likelihoods._base import Likelihood
from ._archive import Document
from ._kernels import read_kernel, write_kernel


class UnknownLikelihood(ValueError):
    pass


def write_likelihood(likelihood: Likelihood) -> Document:
    """Fields that are no plain data, such as functions, leave the `attributes` null."""
    names = [field.name for field in dataclasses.fields(likelihood)]
    fields = {name: write_kernel(getattr(likelihood, name)) for name in names}
    leaves = jax.tree.leaves(fields, lambda node: not isinstance(node, dict | tuple))
    plain = all(eqx.is_array(v) or isinstance(v, str | int | float | None) for v in leaves)
    shapes = {name: value.shape for name, value in likelihood._parameters().items()}
    named = {"class": type(likelihood).__name__, "parameter_shapes": shapes}
    return named | {"attributes": fields if plain else None}


def read_likelihood(document: Document, given: Likelihood | type[Likelihood] | None) -> Likelihood:
    """The saved likelihood, of the class that the caller has `given`, or like their instance."""
    name = document["class"]
    fields = document["attributes"]
    cls = given if isinstance(given, type) else type(given)
    if cls.__name__ != name or not issubclass(cls, Likelihood):
        raise UnknownLikelihood(
            f"This fit uses your likelihood {name}, whose code no file holds. Pass that class: "
            f"hs.load(path, likelihood={name})."
        )
    if fields is not None and set(fields) == {field.name for field in dataclasses.fields(cls)}:
        return assemble(cls, **{key: read_kernel(value) for key, value in fields.items()})
    if isinstance(given, Likelihood):
        shapes = {key: value.shape for key, value in given._parameters().items()}
        if shapes == document["parameter_shapes"]:
            return given
    raise UnknownLikelihood(
        f"The fields of {name} could not be saved, or have changed since. Pass an instance with "
        f"the parameters {list(document['parameter_shapes'])}: "
        f"hs.load(path, likelihood={name}(...))."
    )
