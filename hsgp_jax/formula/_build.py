"""From a parsed formula to a kernel, fixed-effect columns, and the names of their parameters.

`model/_effects` gives the columns, and `model/_factors` a product of factors for each other term.
The kernel is the sum of those products.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Values
from ..gp._expansion import Expansion
from ..kernels._base import Kernel
from ..kernels._formula import Shifted
from ..priors._defaults import Priors, covers
from ..priors._hyperparameters import Slots
from ..regression.model._terms import Terms
from ..tables._table import DataTable
from ._syntax import Formula
from .model._effects import fixed_effects, measured, orthogonalized
from .model._encoding import Encoding
from .model._factors import KernelBuilder, KernelProduct
from .model._variables import Variables


def _name_parameters(
    products: list[KernelProduct], prefix: str
) -> tuple[Slots, dict[str, Any], Priors]:
    """Return the (kind, name) of each factor's parameters; and by name, their units and priors."""
    slots = []
    units = {}
    priors = {}
    shift_names: dict[Any, str] = {}

    for product in products:
        alpha_unit = math.prod(piece.magnitude for piece in product.pieces)
        counts: Counter[str] = Counter()

        for piece in product.pieces:
            names = {}
            for kind in piece.factor._parameters():
                counts[kind] += 1
                suffix = f"_{counts[kind]}" if counts[kind] > 1 else ""
                name = f"{prefix}{product.label}.{piece.names.get(kind, kind)}{suffix}"
                if kind == "shift" and isinstance(piece.factor, Shifted):
                    # An onset is one unknown, however many terms use it.
                    name = shift_names.setdefault((piece.keys, piece.factor.bounds), name)

                names[kind] = name
                units[name] = alpha_unit if kind == "alpha" else piece.units.get(kind)
                if kind in product.priors:
                    priors[name] = product.priors[kind]
            slots.append(tuple(names.items()))

    return tuple(slots), units, priors


def _standardized(
    encoding: Encoding,
    variables: Variables,
    intercept: bool,
    coefficients: Sequence[str],
    with_priors: Collection[str] | None,
) -> tuple[Encoding, list[float]]:
    """Return the encoding with its columns centered and projected, and each coefficient's unit."""
    center = intercept and with_priors is not None and "intercept" not in with_priors
    effects, units = measured(encoding, variables, intercept, center)
    encoding = replace(encoding, effects=effects)
    if with_priors is None:
        return encoding, units

    given = {
        i for i, name in enumerate(coefficients) if any(covers(key, name) for key in with_priors)
    }
    projections, new_units = orthogonalized(encoding, variables, intercept, given)
    units = [new_units.get(i, unit) for i, unit in enumerate(units)]
    return replace(encoding, projections=projections), units


def _balanced_sum(kernels: Sequence[Kernel]) -> Kernel:
    """Return the sum as a balanced tree, since every walk of a long chain is deep and slow."""
    if len(kernels) == 1:
        return kernels[0]
    half = (len(kernels) + 1) // 2
    return _balanced_sum(kernels[:half]) + _balanced_sum(kernels[half:])


def build(
    formula: Formula,
    table: DataTable,
    whole: DataTable,
    *,
    kernel: str,
    with_priors: Collection[str] | None,
    ranges: Mapping[str, Values] | None = None,
    basis_prop: float | None = None,
    prefix: str = "",
    weights: np.ndarray | None = None,
) -> tuple[Encoding, Terms]:
    """Return how a formula encodes a table, and the terms to fit.

    Args:
        formula: the parsed formula.
        table: the rows to fit.
        whole: those and any rows without a response, which the domain covers too.
        kernel: for the smooth terms that name none.
        with_priors: the names of the parameters that were given priors. Fixed-effect columns are
            centered and freed of their lower orders, as far as that leaves those alone. None keeps
            every column as it is.
        ranges: column → (low, high), to widen its domain.
        basis_prop: for the smooth terms that give no size of their basis.
        prefix: begins the name of every parameter.
        weights: (n,) those of the rows to fit.
    """
    variables = Variables(table, whole, ranges, weights)
    builder = KernelBuilder(formula, variables, kernel, basis_prop)
    effects = fixed_effects(formula.terms, formula.intercept, variables)

    products = []
    for term in formula.terms:
        if not term.is_fixed:
            products += builder.products(term)

    kernels = [product.kernel() for product in products]
    pieces = [piece for product in products for piece in product.pieces]
    slots, units, priors = _name_parameters(products, prefix)
    variables.check_ranges()

    encoding = Encoding(
        variables.found,
        effects=tuple(effects.values()),
        labels=tuple(product.label for product in products),
        keys=tuple(piece.keys for piece in pieces),
    )
    coefficients = tuple(prefix + name for name in effects)
    encoding, coefficient_units = _standardized(
        encoding, variables, formula.intercept, coefficients, with_priors
    )
    units.update(zip(coefficients, coefficient_units, strict=True))

    total = None
    expansion = None
    if kernels:
        total = _balanced_sum(kernels)
        spans = [np.zeros((1, 1)) if piece.span is None else piece.span for piece in pieces]
        expansion = Expansion.cover(total, spans)

    requests = [axis for piece in pieces for axis in piece.requests]
    return encoding, Terms(total, slots, units, {}, expansion, requests, coefficients, priors)
