"""The parts of a saved fit that only a formula has; docs/format.md defines them."""

import numpy as np

from ..regression._format import read_variables
from ..regression.predictive._centered import KnownTransfers
from ..saving._archive import Document
from ..saving._records import Record
from .model._encoding import Effect, Encoding, Projection

# Ends the key under which a fit that was saved without its rows counts a column's missing values.
ABSENT_SUFFIX = "`absent"

_EFFECT = Record(Effect, term="term", product_of="parts", minus="center")
_PROJECTION = Record(Projection, from_columns="columns", lower_columns="lower", times="weights")
TRANSFERS = Record(KnownTransfers, moves="moves", means="means", covariances="covariances")


def write_encoding(encoding: Encoding) -> Document:
    """Return an encoding's entries, but for its variables, which every regression writes."""
    return {
        "coefficient_columns": [_EFFECT.write(effect) for effect in encoding.effects],
        "projections": [_PROJECTION.write(each) for each in encoding.projections],
        "kernel_terms": encoding.labels,
        "factor_inputs": encoding.keys,
        "computed_columns": encoding.expressions,
    }


def read_encoding(document: Document) -> Encoding:
    """Return the encoding of a saved fit, from its whole document."""
    return Encoding(
        variables=read_variables(document),
        effects=tuple(_EFFECT.read(node) for node in document["coefficient_columns"]),
        labels=document["kernel_terms"],
        keys=document["factor_inputs"],
        expressions=document["computed_columns"],
        projections=tuple(_PROJECTION.read(node) for node in document["projections"]),
    )


def absences(encoding: Encoding, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each column that masks a term, the (1,) count of fitted rows that lack it, if any."""
    counts = {}
    for key, variable in encoding.variables.items():
        if variable.role != "present":
            continue

        # A fit that was saved without its rows has only these counts.
        count_key = variable.column + ABSENT_SUFFIX
        count = arrays.get(count_key, np.array([np.sum(arrays[key] == 0)]))
        if count[0]:
            counts[count_key] = count
    return counts
