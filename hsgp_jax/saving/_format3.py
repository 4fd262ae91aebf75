"""From a document of version 3 to one of version 4."""

import numpy as np

from ._archive import Document


def migrate(fit: Document) -> Document:
    if fit["type"] not in ("fit", "regress"):
        return fit

    fit = dict(fit)
    has_formula = fit["type"] == "regress"

    if fit["rows"]:
        offset_is_column = has_formula and fit["named_columns"]["offset"]
        offset_was_given = not offset_is_column and bool(np.any(fit["rows"]["offset"]))
        fit["rows"] = fit["rows"] | {"offset_was_given": offset_was_given}

    if fit["representation"]["type"] == "field":
        fit["representation"] = fit["representation"] | {"variance_draws": 64}

    if has_formula:
        # Its coefficients are reported as they were, with no term's mean in them.
        component_count = len(fit["posterior"]["components"]["probabilities"])
        fit["projections"] = ()
        fit["term_means"] = {
            "moves": np.zeros((0, len(fit["coefficient_columns"]))),
            "means": np.zeros((component_count, 0)),
            "covariances": None,
        }
    return fit
