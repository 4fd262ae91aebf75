"""Priors as a pytree whose leaves come in one order in every process.

NumPyro lists a distribution's fields through a set, so their order follows the process's hash seed.
Processes that share a fit would compile different programs, and wait for each other forever.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from numpyro.distributions import Distribution

from ._defaults import Priors


@dataclass
class _LeafMarker:
    """Stands in for a leaf, and holds its index in NumPyro's order."""

    index: int


def _is_distribution(node: Any) -> bool:
    return isinstance(node, Distribution)


def _indices_by_field_name(tree: Any) -> Iterator[int]:
    """Yield the index of each marker, taking every distribution's fields alphabetically."""
    for node in jax.tree.leaves(tree, is_leaf=_is_distribution):
        if _is_distribution(node):
            # JAX sorts a dict by its keys.
            yield from _indices_by_field_name(vars(node))
        elif isinstance(node, _LeafMarker):
            yield node.index


class OrderedPriors(eqx.Module):
    """A dict of priors, which can be an argument of a program that several processes run."""

    _leaves: list[Any]
    _structure: Any = eqx.field(static=True)
    # For each of `_leaves`, its index in NumPyro's order.
    _order: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, priors: Priors) -> None:
        leaves, self._structure = jax.tree.flatten(priors)
        markers = [_LeafMarker(index) for index in range(len(leaves))]
        marked_priors = jax.tree.unflatten(self._structure, markers)
        self._order = tuple(_indices_by_field_name(marked_priors))
        self._leaves = [leaves[index] for index in self._order]

    def by_name(self) -> Priors:
        """Return the dict again."""
        leaf_at = dict(zip(self._order, self._leaves, strict=True))
        leaves = [leaf_at[index] for index in sorted(leaf_at)]
        return jax.tree.unflatten(self._structure, leaves)
