"""A posterior as a part of a saved document, laid out as docs/format.md says."""

import re
from collections.abc import Callable

import numpy as np

from .._arrays import Params, take
from ..saving._archive import Document
from ..saving._records import Kinds, Record
from ._posterior import CovarianceRoot, LatentCovariance, MixturePosterior

# Writes and reads a component's covariance, for the fits that hold it as a root.
ROOTS = Kinds(root=Record(CovarianceRoot, matrix="matrix"))
# A number or a date that is no argument's value.
_NUMBER = re.compile(r"(?<![=\w.])\d([\d,.e+-]*\d)?")


def _as_arrays(values: Params) -> Params:
    return {name: np.asarray(value) for name, value in values.items()}


def write_posterior(
    posterior: MixturePosterior, write: Callable[[LatentCovariance], Document] = ROOTS.write
) -> Document:
    """The posterior's document. `write` makes that of each component's covariance."""
    document: Document = {
        "method": posterior.method,
        "converged": bool(posterior.converged),
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "warnings": posterior.warnings,
        "seed": posterior.seed,
    }
    if posterior.sampling_error is not None:
        document["sampling_error"] = posterior.sampling_error

    covariances = None
    if posterior.covariances is not None:
        covariances = [write(covariance) for covariance in posterior.covariances]

    mode_hyper, mode_latent = posterior.mode
    return document | {
        "estimates": _as_arrays(posterior.estimate),
        "draws": posterior.hyper_draws,
        "sample_stats": posterior.statistics,
        "mode": {"hyperparameters": mode_hyper, "weights": mode_latent},
        "components": {
            "probabilities": posterior.probabilities,
            "hyperparameters": posterior.hyper,
            "weights": posterior.latent,
            "mean_weights": posterior.conditional_means,
            "covariances": covariances,
        },
    }


def _read_root(node: Document, hyper: Params) -> LatentCovariance:
    return ROOTS.read(node)


def _require_matching_sizes(components: Document, mode: Document) -> None:
    per_component = [components["probabilities"], components["weights"]]
    per_component += components["hyperparameters"].values()
    if components["covariances"]:
        per_component.append(components["covariances"])

    counts = {len(values) for values in per_component}
    if len(counts) > 1 or components["weights"].shape[1:] != mode["weights"].shape:
        raise ValueError("the parts of its posterior differ in size")


def read_posterior(
    document: Document, read: Callable[[Document, Params], LatentCovariance] = _read_root
) -> MixturePosterior:
    """The inverse of `write_posterior`.

    `read` makes each component's covariance, from its document and its hyperparameters.
    """
    components = document["components"]
    mode = document["mode"]
    evidence = document["log_marginal_likelihood"]
    _require_matching_sizes(components, mode)

    hyper = components["hyperparameters"]
    covariances = components["covariances"]
    if covariances:
        covariances = [read(node, take(hyper, index)) for index, node in enumerate(covariances)]

    return MixturePosterior(
        method=document["method"],
        converged=document["converged"],
        log_marginal_likelihood=None if evidence is None else float(evidence),
        estimate=_as_arrays(document["estimates"]),
        mode=(_as_arrays(mode["hyperparameters"]), mode["weights"]),
        hyper_draws=document["draws"],
        probabilities=components["probabilities"],
        hyper=hyper,
        latent=components["weights"],
        covariances=covariances,
        conditional_means=components["mean_weights"],
        statistics=document["sample_stats"],
        warnings=document["warnings"],
        seed=document["seed"],
        sampling_error=document.get("sampling_error"),
    )


def _without_numbers(text: str) -> str:
    return _NUMBER.sub("…", text)


def without_quoted_counts(fit: Document) -> Document:
    """A fit's document, with no number in an epidemic's warnings, which may quote its counts."""
    if "regions" in fit:
        regions = [without_quoted_counts(region) for region in fit["regions"]]
        failures = [(label, _without_numbers(reason)) for label, reason in fit["failures"]]
        return fit | {"regions": regions, "failures": failures}

    if "parts" in fit:
        parts = [list(map(without_quoted_counts, group)) for group in fit["parts"]]
        return fit | {"parts": parts}

    if fit["type"] not in ("estimate_rt", "nowcast"):
        return fit
    warnings = [_without_numbers(warning) for warning in fit["posterior"]["warnings"]]
    return fit | {"posterior": fit["posterior"] | {"warnings": warnings}}
