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
class _Place:
    index: int


def _places(tree: Any) -> Iterator[int]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(node, Distribution):
            yield from _places(vars(node))  # JAX sorts a dict by its keys
        elif isinstance(node, _Place):
            yield node.index


class OrderedPriors(eqx.Module):
    _leaves: list[Any]
    _structure: Any = eqx.field(static=True)
    _order: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, priors: Priors) -> None:
        leaves, self._structure = jax.tree.flatten(priors)
        places = jax.tree.unflatten(self._structure, map(_Place, range(len(leaves))))
        self._order = tuple(_places(places))
        self._leaves = [leaves[index] for index in self._order]

    def by_name(self) -> Priors:
        placed = dict(zip(self._order, self._leaves, strict=True))
        return jax.tree.unflatten(self._structure, [placed[index] for index in sorted(placed)])
