"""Plain columns multiplied out as R does: a*b is a + b + a:b, and a/b is a + a:b."""

import ast
import itertools
from collections.abc import Iterable
from typing import TypeAlias

from ._tree import Call, Name, Term, compact

# Each * can double the number of terms, so a short formula could otherwise fill the memory.
MOST_PRODUCTS = 256

# Plain columns that are multiplied together.
Product: TypeAlias = tuple[Name, ...]


def distinct(products: Iterable[Product]) -> list[Product]:
    """Return each set of columns once, with each of its columns once."""
    by_columns: dict[frozenset[str], Product] = {}
    for product in products:
        names = {name.text: name for name in product}
        by_columns.setdefault(frozenset(names), tuple(names.values()))
    return list(by_columns.values())


def crossed(operator: type, left: list[Product], right: list[Product]) -> list[Product]:
    """Return the products that a:b, a*b or a/b stands for, as in R."""
    if operator is ast.Div:
        all_of_left = sum(left, ())
        return left + [all_of_left + inner for inner in right]

    interactions = [first + second for second in right for first in left]
    return left + right + interactions if operator is ast.Mult else interactions


def raised(products: list[Product], power: int) -> list[Product]:
    """Return the interactions of up to `power` of the products, stopping once they are too many."""
    sizes = range(1, min(power, len(products)) + 1)
    choices = itertools.chain.from_iterable(itertools.combinations(products, n) for n in sizes)
    return [sum(choice, ()) for choice in itertools.islice(choices, MOST_PRODUCTS + 1)]


def spelling(product: Product) -> str:
    return ":".join(compact(name.place.excerpt) for name in product)


def fixed_term(product: Product) -> Term:
    calls = tuple(Call("column", (name,), name.place) for name in product)
    return Term(spelling(product), calls)
