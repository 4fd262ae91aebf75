"""A posterior: a mixture over the hyperparameters, with each component's weights."""

import re
from collections.abc import Callable

import numpy as np

from .._arrays import Params, take
from ..saving._archive import Document
from ..saving._records import Kinds, Record
from ._posterior import CovarianceRoot, LatentCovariance, Posterior

ROOTS = Kinds(root=Record(CovarianceRoot, matrix="matrix"))
# A number or a date that is no argument's value.
_NUMBER = re.compile(r"(?<![=\w.])\d([\d,.e+-]*\d)?")


def write_posterior(
    posterior: Posterior, write: Callable[[LatentCovariance], Document] = ROOTS.write
) -> Document:
    return {
        "method": posterior.method,
        "converged": bool(posterior.converged),
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "warnings": posterior.warnings,
        "seed": posterior.seed,
        **({} if (error := posterior.sampling_error) is None else {"sampling_error": error}),
        "estimates": _arrays(posterior.estimate),
        "draws": posterior.hyper_draws,
        "sample_stats": posterior.statistics,
        "mode": {"hyperparameters": posterior.mode[0], "weights": posterior.mode[1]},
        "components": {
            "probabilities": posterior.probabilities,
            "hyperparameters": posterior.hyper,
            "weights": posterior.latent,
            "mean_weights": posterior.conditional_means,
            "covariances": posterior.covariances and list(map(write, posterior.covariances)),
        },
    }


def read_posterior(
    document: Document,
    read: Callable[[Document, Params], LatentCovariance] = lambda node, _: ROOTS.read(node),
) -> Posterior:
    """The inverse of `write_posterior`. `read` makes each component's covariance."""
    parts, mode, evidence = (document[k] for k in ("components", "mode", "log_marginal_likelihood"))
    hyper = parts["hyperparameters"]
    covariances = parts["covariances"]
    arrays = [parts["probabilities"], parts["weights"], *hyper.values()]
    arrays += [covariances] if covariances else []
    if len(set(map(len, arrays))) > 1 or parts["weights"].shape[1:] != mode["weights"].shape:
        raise ValueError("the parts of its posterior differ in size")
    return Posterior(
        document["method"],
        document["converged"],
        None if evidence is None else float(evidence),
        _arrays(document["estimates"]),
        (_arrays(mode["hyperparameters"]), mode["weights"]),
        document["draws"],
        parts["probabilities"],
        hyper,
        parts["weights"],
        covariances and [read(c, take(hyper, k)) for k, c in enumerate(covariances)],
        parts["mean_weights"],
        document["sample_stats"],
        document["warnings"],
        document["seed"],
        document.get("sampling_error"),
    )


def without_quotations(fit: Document) -> Document:
    """An epidemic's document with no number in its warnings, which may quote the counts."""
    if "regions" in fit:
        regions = list(map(without_quotations, fit["regions"]))
        failures = [(label, _NUMBER.sub("…", why)) for label, why in fit["failures"]]
        return fit | {"regions": regions, "failures": failures}
    if "parts" in fit:
        return fit | {"parts": [list(map(without_quotations, group)) for group in fit["parts"]]}
    if fit["type"] not in ("estimate_rt", "nowcast"):
        return fit
    warnings = [_NUMBER.sub("…", note) for note in fit["posterior"]["warnings"]]
    return fit | {"posterior": fit["posterior"] | {"warnings": warnings}}


def _arrays(values: Params) -> Params:
    return {name: np.asarray(value) for name, value in values.items()}
