"""From a document of version 3 to one of version 4."""

import numpy as np

from ._archive import Document


def migrate(fit: Document) -> Document:
    if fit["type"] not in ("fit", "regress"):
        return fit
    if fit["rows"]:
        named = fit["type"] == "regress" and fit["named_columns"]["offset"]
        given = not named and bool(np.any(fit["rows"]["offset"]))
        fit = fit | {"rows": fit["rows"] | {"offset_was_given": given}}
    if fit["type"] == "fit":
        return fit
    # Its coefficients are reported as they were, with no term's mean in them.
    none = {
        "moves": np.zeros((0, len(fit["coefficient_columns"]))),
        "means": np.zeros((len(fit["posterior"]["components"]["probabilities"]), 0)),
        "covariances": None,
    }
    return fit | {"projections": (), "term_means": none}
