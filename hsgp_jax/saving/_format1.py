"""The migration from format 1, a dump of the first release's classes, to a document of format 2.

It works on plain data from end to end, so no change to a class can break it.
"""

from typing import Any

import numpy as np

from .._arrays import Numeric
from ..reporting._warnings import SavingWarning, warn
from ._archive import Archive, Document
from ._priors import RESTATED

# For a kernel or a basis: its type in format 2, and those of its keys that changed.
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "open_levels": ("open_categorical", {}),
    "walk": ("random_walk", {}),
    "gain": ("multiplier", {}),
    "heterogeneous": ("level_shares", {"het": "shares"}),
    "shifted": ("level_shifts", {"kernel": "of", "shift": "shifts"}),
    "integrated": ("cumulative_sum", {"kernel": "of", "d": "order"}),
    "sine": ("sines", {}),
    "harmonic": ("fourier", {}),
    "indicators": ("one_hot", {}),
    "contrasts": ("helmert", {}),
    "centered": ("centered_one_hot", {}),
    "cumulative": ("cumulative_sum", {"wave": "of", "d": "order"}),
}
# The kernels that kept their names.
_SAME_NAME = (
    "squared_exponential matern matern12 matern32 matern52 rational_quadratic periodic "
    "categorical zero_sum warped variance_masked on sum product"
).split()
_KEYS_OF_OPERANDS = {"kernel": "of", "left": "first", "right": "second"}
_RENAMED |= {name: (name, _KEYS_OF_OPERANDS) for name in _SAME_NAME}

# The supports of the default priors of an epidemic's weights, where those are not real.
_DEFAULT_SUPPORTS = {"delay_sd.intercept": "positive", "weekday": "simplex"}


def _support(name: str) -> Document:
    return {"constraint": name, "arguments": ()}


def _decoded(node: Document, archive: Archive, tagged: bool = False) -> Document:
    """Return a node of format 1 as plain data.

    Kernels, bases and priors come out as in format 2, and other objects as dicts with their
    "class". In a kernel of the user's, lists and dicts stay `tagged`.
    """

    def each(nodes: dict[str, Any], tagged: bool = False) -> dict[str, Any]:
        return {key: _decoded(value, archive, tagged) for key, value in nodes.items()}

    match node:
        case list():
            return tuple(_decoded(item, archive, tagged) for item in node)
        case {"array": name}:
            return archive.array(f"{name}.npy", named_by_content=False)
        case {"float": text}:
            return float(text)
        case {"list": _} | {"dict": _} if tagged:
            return each(node, tagged=True)
        case {"list": items}:
            return _decoded(items, archive)
        case {"dict": pairs}:
            return dict(_decoded(pairs, archive))

        case {"constraint": name}:
            return _support(name)
        case {"interval": bounds}:
            return {"constraint": "interval", "arguments": _decoded(bounds, archive)}
        case {"numpyro": name, "arguments": given}:
            left_out = RESTATED if "scale_tril" in given else ()
            arguments = {key: value for key, value in each(given).items() if key not in left_out}
            return {"numpyro": name, "arguments": arguments}

        case {"kernel": name, "fields": fields}:
            return {"type": "custom", "name": name, "attributes": each(fields, tagged=True)}
        case {"class": name, "fields": fields} if name in _RENAMED:
            new_type, new_keys = _RENAMED[name]
            renamed = {new_keys.get(key, key): value for key, value in each(fields).items()}
            return {"type": new_type} | renamed
        case {"class": name, "fields": fields}:
            return {"class": name} | each(fields)
    return node


def _has_lost_part(node: Document) -> bool:
    """Return whether format 1 failed to save a prior, or any part of it."""
    if isinstance(node, dict):
        return "lost" in node or _has_lost_part(tuple(node.values()))
    if isinstance(node, tuple):
        return any(_has_lost_part(item) for item in node)
    return False


def _space(space: Document, support: Document) -> Document:
    """Return named priors in format 2. Any that was lost is given this `support`."""
    entries = []
    for name, shape, prior in zip(space["names"], space["shapes"], space["priors"], strict=True):
        if _has_lost_part(prior):
            prior = {"unsaved": shape, "support": support}
        entries.append({"name": name, "shape": shape, "prior": prior})

    for name, value in space["fixed"].items():
        entries.append({"name": name, "value": value})
    return entries


def _hyperparameters(old: Document) -> Document:
    # They were saved as natural values, so any support will do.
    return _space(old["hyper"], _support("real"))


def _epidemic_weights(space: Document) -> tuple[Document, tuple[str, ...]]:
    """Return an epidemic's weights, with a support guessed for each lost prior; and warnings."""
    entries = _space(space, support=None)
    messages = []
    for entry in entries:
        prior = entry.get("prior") or {}
        if "unsaved" not in prior:
            continue

        guess = _DEFAULT_SUPPORTS.get(entry["name"], "real")
        message = (
            f"The file lacks the prior of {entry['name']}, whose support is taken to be "
            f"{guess}. If it was not, the results are wrong: refit."
        )
        warn(SavingWarning(message))
        messages.append(message)

        # The days of the week have one coordinate fewer than they have values.
        shape = (7,) if guess == "simplex" else entry["shape"]
        entry["prior"] = {"unsaved": shape, "support": _support(guess)}

    return entries, tuple(messages)


def _covariance(root: Document, layout: Document, kept: Numeric) -> Document:
    if root["blocks"] is None:
        return {"type": "root", "matrix": root["border"] * kept}
    return {
        "type": "root_by_level",
        "shared_root": root["border"],
        "level_roots": root["blocks"],
        "coupling": root["cross"],
        "constraints": root["null"],
        "shared_weights": layout["border"],
        "level_weights": layout["blocks"],
        "order": layout["position"],
        "summed": layout["zero_sum"],
    }


def _posterior(old: Document, kept: Numeric = 1) -> Document:
    """Return the posterior in format 2, with zeros for the unused weights, where `kept` is 0."""
    mode_hyperparameters, mode_weights = old["mode"][:2]
    covariances = old["roots"]
    if covariances:
        covariances = [_covariance(root, old["layout"], kept) for root in old["roots"]]

    return {
        "method": old["method"],
        "converged": old["converged"],
        "log_marginal_likelihood": old["log_marginal_likelihood"],
        "warnings": (),
        "seed": 0,
        "estimates": old["estimate"],
        "draws": old["hyper_draws"],
        "sample_stats": old["statistics"],
        "mode": {"hyperparameters": mode_hyperparameters, "weights": mode_weights * kept},
        "components": {
            "probabilities": old["shares"],
            "hyperparameters": old["hyper"],
            "weights": old["latent"] * kept,
            "mean_weights": old["conditional_means"],
            "covariances": covariances,
        },
    }


def _design(old: Document) -> Document:
    coefficients = [
        {"name": name, "mean": mean, "sd": sd}
        for name, mean, sd in zip(old["coefficients"], old["means"], old["spreads"], strict=True)
    ]

    basis = None
    expansion = old["expansion"]
    if expansion:
        basis = [
            {"inputs": names, "axes": axes}
            for names, axes in zip(expansion["names"], expansion["bases"], strict=True)
        ]

    return {
        "coefficients": coefficients,
        "kernel": old["kernel"],
        "parameter_names": old["slots"],
        "basis": basis,
    }


def _encoding(old: Document) -> Document:
    return {
        "column": old["column"],
        "use": old["role"],
        "column_type": old["kind"],
        "levels": old["labels"],
        "if_missing": old["fill"],
        "refuses_new_levels": old["closed_by"],
        "needed_with": old["where"],
        "date_order": None,
        "warns_if_missing": False,
    }


def _regression(old: Document) -> Document:
    design = _design(old["design"])
    anchors = old["design"]["anchors"]
    observed = old["observed"]
    rows = observed | {"se": None, "weights": None} if observed else None

    document = {
        "likelihood": old["likelihood"],
        "predictor": design,
        "hyperparameters": _hyperparameters(old),
        "representation": {
            "type": "basis" if anchors is None else "whitened",
            "basis": design["basis"],
            "by_level": old["design"]["block"],
            "inputs": anchors,
        },
        "posterior": _posterior(old["posterior"]),
        "n_observed": old["counts"][0],
        "n_missing": old["counts"][1],
        "rows": rows,
    }
    if old["class"] == "kernel_fit":
        return document | {
            "type": "fit",
            "inputs": observed["rows"]["inputs"] if observed else None,
            "encodings": {},
            "column_order": (),
            "column_count": 1,
        }

    encoding = old["encoding"]
    return document | {
        "type": "regress",
        "inputs": old["arrays"],
        "encodings": {key: _encoding(node) for key, node in encoding["variables"].items()},
        "formula": old["formula"],
        "labels": old["labels"],
        "coefficient_columns": [
            {"term": node["term"], "product_of": node["parts"], "minus": node["center"]}
            for node in encoding["effects"]
        ],
        "kernel_terms": encoding["labels"],
        "factor_inputs": encoding["keys"],
        "named_columns": {"offset": old["offsets"], "trials": old["trials"], "se": None},
    }


def _model(old: Document) -> Document:
    return {
        "type": "fit_model",
        "hyperparameters": _hyperparameters(old),
        "weights": _space(old["latent"], support=None),
        "posterior": _posterior(old["posterior"]),
    }


def _table(old: Document) -> Document:
    return {
        "library": old["kind"],
        "date_column": old["date"],
        "has_dates": old["dated"],
        "by": old["by"],
    }


def _rt_priors(old: Document, weights: Document) -> Document:
    """Return the priors that the user gave, with any that was lost as the fit's spaces have it."""
    fitted = {entry["name"]: entry for entry in (*_hyperparameters(old), *weights)}

    entries = []
    for name, prior in old["model"]["priors"].items():
        if not isinstance(prior, dict):
            entries.append({"name": name, "value": prior})
        elif not _has_lost_part(prior):
            entries.append({"name": name, "shape": (), "prior": prior})
        elif name in fitted:
            entries.append(fitted[name])
        else:
            unsaved = {"unsaved": (), "support": _support("positive")}
            entries.append({"name": name, "shape": (), "prior": unsaved})
    return entries


def _random_walk(model: Document) -> Document:
    step_of_day = model["walk"]
    if step_of_day is None:
        return None

    # A walk that never stepped has no spacing to show.
    days = int(np.argmax(step_of_day > 0)) or len(step_of_day)
    return {"days": days, "count": model["steps"]}


def _rt(old: Document) -> Document:
    model = old["model"]
    series = old["series"]
    latent = old["latent"]
    weights, warnings = _epidemic_weights(latent)

    # Format 1 padded a short region with sines that it did not use.
    kept = [
        model["active"] if name == "beta" else np.ones(np.prod(shape, dtype=int))
        for name, shape in zip(latent["names"], latent["shapes"], strict=True)
    ]
    return {
        "type": "estimate_rt",
        "table": _table(old["calendar"]),
        "region": old["group"],
        "series": {
            "first_day": series["first"],
            "day_count": series["days"],
            "end_days": series["ends"],
            "total_days": series["lengths"],
            "confirm": series["counts"],
        },
        "prior_only": not model["seen"].any(),
        "horizon": int(old["horizon"]),
        "future": old["future"],
        "process": _design(model["design"]) if model["design"] else None,
        "gp_on": "level" if model["on_level"] else "increments",
        "random_walk": _random_walk(model),
        "seeding_days": model["seeding"],
        "generation_time": model["generation_time"],
        "delay": (model["delay"],),
        "truncation": None,
        "population": None,
        "likelihood": model["likelihood"],
        "priors": _rt_priors(old, weights),
        "posterior": _posterior(old["posterior"], np.concatenate(kept)) | {"warnings": warnings},
    }


def _regions(old: Document) -> Document:
    return {
        "type": "estimate_rt_by_region",
        "regions": [_rt(region) for region in old["regions"].values()],
        "failures": list(old["failures"].items()),
    }


def _by_date(delays: np.ndarray | None, dates: int) -> Document:
    """Return (dates, K) delays for each group, from (groups, latent days, K) that end alike."""
    if delays is None:
        return ()

    # Counted from the end. Any dates before the first latent day take its delay.
    days = np.maximum(np.arange(-dates, 0), -delays.shape[1])
    return tuple(delays[:, days])


def _nowcast(old: Document) -> Document:
    model = old["model"]
    triangle = old["triangle"]
    dates = triangle["counts"].shape[1]
    weights, warnings = _epidemic_weights(old["latent"])

    modules = [
        {
            "name": name,
            "predictor": _design(node["design"]),
            "coefficient_columns": node["rows"]["columns"],
            "factor_inputs": node["rows"]["inputs"],
            "offset": node["offset"],
            "row_of_each_cell": node["index"],
        }
        for name, node in model["predictors"].items()
    ]
    return {
        "type": "nowcast",
        "table": _table(old["calendar"]),
        "reports": {
            "first_day": triangle["first"],
            "step": 1,
            "first_delay": 0,
            "delay_step": 1,
            "as_of": triangle["now"],
            "groups": triangle["groups"],
            "increments": triangle["counts"],
            "without_date": triangle["undated"],
            "late_share": triangle["late_share"],
            "totals_only": False,
        },
        "modules": modules,
        "delay": model["delay"],
        "shared_gps": model["shared"],
        "generation_time": _by_date(model["generation_time"], dates),
        "latent_delay": _by_date(model["latent_delay"], dates),
        "likelihood": model["likelihood"],
        "calibration": None,
        "hyperparameters": _hyperparameters(old),
        "weights": weights,
        "posterior": _posterior(old["posterior"]) | {"warnings": warnings},
    }


# By the "class" of the fit in format 1.
_MIGRATIONS = {
    "kernel_fit": _regression,
    "formula_fit": _regression,
    "model_fit": _model,
    "rt_fit": _rt,
    "regional_rt_fit": _regions,
    "nowcast_fit": _nowcast,
}


def migrate(node: Document, archive: Archive) -> Document:
    """Return the document of format 2 for the fit in a header of format 1."""
    old = _decoded(node, archive)
    archive.check_the_rest()
    return _MIGRATIONS[old["class"]](old)
