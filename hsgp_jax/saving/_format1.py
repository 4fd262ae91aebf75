"""The migration from format 1, a dump of the first release's classes, to a document of format 2.

It works on plain data from end to end, so no change to a class can break it.
"""

from typing import Any

import numpy as np

from .._arrays import Numeric
from ..reporting._warnings import warn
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
} | {
    name: (name, {"kernel": "of", "left": "first", "right": "second"})
    for name in (
        "squared_exponential matern matern12 matern32 matern52 rational_quadratic periodic "
        "categorical zero_sum warped variance_masked on sum product"
    ).split()
}
_REAL = {"constraint": "real", "arguments": ()}


def _decoded(node: Document, archive: Archive, tagged: bool = False) -> Document:
    """A node of format 1 as plain data.

    Kernels, bases and priors come out as in format 2, and other objects as dicts with their
    "class". In a kernel of the user's, lists and dicts stay `tagged`.
    """

    def each(nodes: dict[str, Any], tagged: bool = False) -> dict[str, Any]:
        return {key: _decoded(value, archive, tagged) for key, value in nodes.items()}

    match node:
        case list():
            return tuple(_decoded(item, archive, tagged) for item in node)
        case {"array": name}:
            return archive.array(f"{name}.npy", False)
        case {"float": text}:
            return float(text)
        case {"list": _} | {"dict": _} if tagged:
            return each(node, True)
        case {"list": items}:
            return _decoded(items, archive)
        case {"dict": pairs}:
            return dict(_decoded(pairs, archive))
        case {"constraint": name}:
            return {"constraint": name, "arguments": ()}
        case {"interval": bounds}:
            return {"constraint": "interval", "arguments": _decoded(bounds, archive)}
        case {"numpyro": name, "arguments": given}:
            left_out = RESTATED if "scale_tril" in given else ()
            return {
                "numpyro": name,
                "arguments": {k: v for k, v in each(given).items() if k not in left_out},
            }
        case {"kernel": name, "fields": fields}:
            return {"type": "custom", "name": name, "attributes": each(fields, True)}
        case {"class": name, "fields": fields} if name in _RENAMED:
            kind, keys = _RENAMED[name]
            return {"type": kind} | {keys.get(k, k): v for k, v in each(fields).items()}
        case {"class": name, "fields": fields}:
            return {"class": name} | each(fields)
    return node


def _prior(prior: Any, shape: tuple[int, ...], support: Document) -> Document:
    """A prior of format 2. One that was lost, in whole or in part, is given `support`."""

    def lost(node: Document) -> bool:
        parts = node.values() if isinstance(node, dict) else node if isinstance(node, tuple) else ()
        return (isinstance(node, dict) and "lost" in node) or any(map(lost, parts))

    return {"unsaved": shape, "support": support} if lost(prior) else prior


def _space(space: Document, support: Document = _REAL) -> Document:
    """Named priors in format 2. Hyperparameters are natural values, so they need no `support`."""
    triples = zip(space["names"], space["shapes"], space["priors"], strict=True)
    free = [
        {"name": n, "shape": shape, "prior": _prior(p, shape, support)} for n, shape, p in triples
    ]
    return free + [{"name": name, "value": value} for name, value in space["fixed"].items()]


def _guessed_supports(space: Document) -> tuple[Document, tuple[str, ...]]:
    """An epidemic's weights, with a support guessed for each prior that was lost; and warnings."""
    guesses = {"delay_sd.intercept": "positive", "weekday": "simplex"}
    document = _space(space, None)
    warnings = []
    for entry in document:
        if "unsaved" in (entry.get("prior") or ()):
            name = guesses.get(entry["name"], "real")
            warnings.append(
                f"The file lacks the prior of {entry['name']}, whose support is taken to be "
                f"{name}. If it was not, the results are wrong: refit."
            )
            warn(warnings[-1])
            shape = (7,) if name == "simplex" else entry["shape"]
            entry["prior"] = {"unsaved": shape, "support": {"constraint": name, "arguments": ()}}
    return document, tuple(warnings)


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
    """The posterior in format 2, without the weights that the model ignored, where `kept` is 0."""
    roots = old["roots"]
    return {key: old[key] for key in ("method", "converged", "log_marginal_likelihood")} | {
        "warnings": (),
        "seed": 0,
        "estimates": old["estimate"],
        "draws": old["hyper_draws"],
        "sample_stats": old["statistics"],
        "mode": {"hyperparameters": old["mode"][0], "weights": old["mode"][1] * kept},
        "components": {
            "probabilities": old["shares"],
            "hyperparameters": old["hyper"],
            "weights": old["latent"] * kept,
            "mean_weights": old["conditional_means"],
            "covariances": roots and [_covariance(root, old["layout"], kept) for root in roots],
        },
    }


def _design(old: Document) -> Document:
    triples = zip(old["coefficients"], old["means"], old["spreads"], strict=True)
    expansion = old["expansion"]
    factors = expansion and zip(expansion["names"], expansion["bases"], strict=True)
    return {
        "coefficients": [{"name": name, "mean": mean, "sd": sd} for name, mean, sd in triples],
        "kernel": old["kernel"],
        "parameter_names": old["slots"],
        "basis": factors and [{"inputs": names, "axes": axes} for names, axes in factors],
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
    data = old["observed"]
    anchors = old["design"]["anchors"]
    document = {
        "likelihood": old["likelihood"],
        "predictor": design,
        "hyperparameters": _space(old["hyper"]),
        "representation": {
            "type": "basis" if anchors is None else "whitened",
            "basis": design["basis"],
            "by_level": old["design"]["block"],
            "inputs": anchors,
        },
        "posterior": _posterior(old["posterior"]),
        "n_observed": old["counts"][0],
        "n_missing": old["counts"][1],
        "rows": data and data | {"se": None, "weights": None},
    }
    if old["class"] == "kernel_fit":
        reading = {"encodings": {}, "column_order": (), "column_count": 1}
        return document | reading | {"type": "fit", "inputs": data and data["rows"]["inputs"]}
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
        "hyperparameters": _space(old["hyper"]),
        "weights": _space(old["latent"], None),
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
    known = {node["name"]: node for node in (*_space(old["hyper"]), *weights)}

    def entry(name: str, prior: Any) -> Document:
        if not isinstance(prior, dict):
            return {"name": name, "value": prior}
        whole = _prior(prior, (), {"constraint": "positive", "arguments": ()})
        lost = "unsaved" in whole and name in known
        return known[name] if lost else {"name": name, "shape": (), "prior": whole}

    return [entry(name, prior) for name, prior in old["model"]["priors"].items()]


def _rt(old: Document) -> Document:
    """A fit of R in format 2. Format 1 padded a short region with sines that it did not use."""
    model = old["model"]
    series = old["series"]
    latent = old["latent"]
    walk = old["model"]["walk"]
    kept = [
        model["active"] if name == "beta" else np.ones(np.prod(shape, dtype=int))
        for name, shape in zip(latent["names"], latent["shapes"], strict=True)
    ]
    # A walk that never stepped has no spacing to show.
    days = None if walk is None else int(np.argmax(walk > 0)) or len(walk)
    weights, warnings = _guessed_supports(latent)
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
        "process": model["design"] and _design(model["design"]),
        "gp_on": "level" if model["on_level"] else "increments",
        "random_walk": days and {"days": days, "count": model["steps"]},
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
    regions = list(map(_rt, old["regions"].values()))
    return {
        "type": "estimate_rt_by_region",
        "regions": regions,
        "failures": list(old["failures"].items()),
    }


def _by_date(delays: np.ndarray | None, dates: int) -> Document:
    """Delays by date, from (groups, latent days, K) whose last days are the last dates."""
    if delays is None:
        return ()
    return tuple(delays[:, np.maximum(np.arange(-dates, 0), -delays.shape[1])])


def _nowcast(old: Document) -> Document:
    model = old["model"]
    triangle = old["triangle"]
    dates = old["triangle"]["counts"].shape[1]
    weights, warnings = _guessed_supports(old["latent"])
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
        "hyperparameters": _space(old["hyper"]),
        "weights": weights,
        "posterior": _posterior(old["posterior"]) | {"warnings": warnings},
    }


def migrate(node: Document, archive: Archive) -> Document:
    old = _decoded(node, archive)
    archive.check_the_rest()
    kinds = {
        "kernel_fit": _regression,
        "formula_fit": _regression,
        "model_fit": _model,
        "rt_fit": _rt,
        "regional_rt_fit": _regions,
        "nowcast_fit": _nowcast,
    }
    return kinds[old["class"]](old)
