"""From a document of version 2 to one of version 3."""

import numpy as np

from ._archive import Document


def migrate(fit: Document) -> Document:
    if fit.get("representation", {}).get("type") == "knots":
        fit = fit | {"representation": fit["representation"] | {"series_term": None}}
    if fit["type"] in ("fit", "regress"):
        fit = fit | {"rows": fit["rows"] and fit["rows"] | {"other_columns": None}}
    match fit["type"]:
        case "regress":
            return fit | {"computed_columns": {}}
        case "estimate_rt":
            return fit | {"imports": None, "series": fit["series"] | {"imported": None}}
        case "estimate_rt_by_region":
            return fit | {"regions": list(map(migrate, fit["regions"]))}
        case "nowcast":
            step = fit["reports"]["step"]
            # Its rows were fitted as belonging to the date on which a delay ends.
            by_day = {
                name: [np.repeat(d, step, axis=0) if np.ndim(d) > 1 else d for d in fit[name]]
                for name in ("generation_time", "latent_delay")
            }
            closed = np.zeros((len(fit["reports"]["groups"]), 0))
            return fit | by_day | {"reports": fit["reports"] | {"closed": closed}}
    return fit
