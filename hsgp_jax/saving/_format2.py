"""From a document of version 2 to one of version 3."""

import numpy as np

from ._archive import Document


def _regression(fit: Document) -> Document:
    fit = dict(fit)
    if fit["representation"]["type"] == "knots":
        fit["representation"] = fit["representation"] | {"series_term": None}
    if fit["rows"]:
        fit["rows"] = fit["rows"] | {"other_columns": None}
    if fit["type"] == "regress":
        fit["computed_columns"] = {}
    return fit


def _nowcast(fit: Document) -> Document:
    fit = dict(fit)
    reports = fit["reports"]

    # A delay that varied had a row for each step, fitted as belonging to the date on which it ends.
    for name in ("generation_time", "latent_delay"):
        fit[name] = [
            np.repeat(delay, reports["step"], axis=0) if np.ndim(delay) > 1 else delay
            for delay in fit[name]
        ]

    fit["reports"] = reports | {"closed": np.zeros((len(reports["groups"]), 0))}
    return fit


def migrate(fit: Document) -> Document:
    match fit["type"]:
        case "fit" | "regress":
            return _regression(fit)
        case "estimate_rt":
            return fit | {"imports": None, "series": fit["series"] | {"imported": None}}
        case "estimate_rt_by_region":
            return fit | {"regions": [migrate(region) for region in fit["regions"]]}
        case "nowcast":
            return _nowcast(fit)
    return fit
