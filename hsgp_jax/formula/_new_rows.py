"""What a prediction reads of a new table, which is only what its chosen terms need.

A *mask* has a 1 for each fixed-effect column and each of the kernel's terms that is kept.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..regression.model._design import RegressionDesign
from ..tables._expression import sources
from ..tables._table import DataTable, suggestion
from ._parse import parse
from ._syntax import compact
from .model._encoding import Encoding
from .model._variables import SOURCE_SUFFIX, read_extra


class ByLabel(dict[str, Any]):
    """A result for each term, whose label may be written with spaces, as it is in a formula."""

    def __missing__(self, text: str) -> Any:
        if isinstance(text, str) and compact(text) in self:
            return self[compact(text)]
        raise KeyError(f"{text!r} is none of {', '.join(self)}.")


def mask_without(
    design: RegressionDesign,
    encoding: Encoding,
    fitted_labels: Sequence[str],
    exclude: str | Sequence[str] | None,
) -> np.ndarray:
    """Return the mask that leaves out some terms, given by label or as in the formula."""
    mask = design.full_mask
    known = [*fitted_labels, "intercept"]
    texts = [exclude] if isinstance(exclude, str) else exclude or ()

    for text in texts:
        # One of mgcv's smooths would get advice on formulas, where the fit's terms help more.
        if compact(text) in known or text.startswith("s("):
            labels = [compact(text)]
        else:
            labels = [term.label for term in parse(f"~{text}").terms] or [text]

        for label in labels:
            if label not in known:
                raise ValueError(
                    f"exclude names {label!r}, which is no term of this fit."
                    f"{suggestion(label, known)} Its terms are {', '.join(fitted_labels)}."
                )
            mask *= 1 - encoding.mask(label)
    return mask


def keys_read_by(design: RegressionDesign, encoding: Encoding, mask: np.ndarray) -> set[str]:
    """Return the keys of the arrays that the terms in `mask` read, or are computed from."""
    fixed_mask, kernel_mask = encoding.split(mask)

    keys: set[str] = set()
    for effect in compress(encoding.effects, fixed_mask):
        keys.update(key for key, _ in effect.parts)
    for factors in compress(design.terms, kernel_mask):
        keys.update(key for i in factors for key in encoding.keys[i])

    trees = [encoding.tree(encoding.variables[key].column) for key in keys]
    source_keys = {source + SOURCE_SUFFIX for tree in trees for source in sources(tree)}
    return keys | (source_keys & encoding.variables.keys())


def arrays_at(
    design: RegressionDesign, encoding: Encoding, table: DataTable, mask: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the encoded arrays, reading only the columns that the terms in `mask` need."""
    keys = keys_read_by(design, encoding, mask)
    try:
        arrays = encoding.arrays(table, keys)
    except ValueError as error:
        trees = [encoding.tree(encoding.variables[key].column) for key in keys]
        if all(source in table for tree in trees for source in sources(tree)):
            raise
        raise ValueError(f"{error} To leave out the terms that read it, pass exclude=.") from None

    # What no term reads may be anything that the basis takes.
    middles = {}
    if design.expansion:
        for factor, axis, wave in design.expansion.waves():
            middles[encoding.keys[factor][axis]] = getattr(wave, "center", 0.0)

    for key, variable in encoding.variables.items():
        if key not in arrays:
            filler = middles.get(key, 0.0) if variable.role == "number" else 0.0
            arrays[key] = np.full(len(table), filler)
    return arrays


def extra_at(
    encoding: Encoding, table: DataTable, given: object, fitted_column: str | None, name: str
) -> Any:
    """Return the trials or the `se` of new rows: those `given`, or else the fit's column."""
    if given is not None:
        return read_extra(table, given, name)

    # The trials of a cbind() are computed from responses, which new rows need not have.
    tree = encoding.expressions.get(fitted_column or "")
    if tree and not all(source in table for source in sources(tree)):
        return None
    return read_extra(table, fitted_column, name)
