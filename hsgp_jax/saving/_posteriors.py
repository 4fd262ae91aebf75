"""A posterior: a mixture over the hyperparameters, with each component's weights."""

from typing import Any

import numpy as np

from .._arrays import Params, take
from ..inference._posterior import Posterior, Root, Spread
from ..regression._knots import Conditional
from ..regression.solvers._blocked import Blocked
from ..regression.solvers._direct import Dense, Direct, Leading, Selection
from ._archive import Document
from ._basis_fits import ArrowRoot, Layout
from ._records import Kinds, Record

_COVARIANCES = Kinds(
    root=Record(Root, matrix="matrix"),
    root_by_level=Record(
        ArrowRoot, shared_root="border", level_roots="blocks", coupling="cross", constraints="null"
    ),
    reduced=Record(
        Direct,
        on_coefficients="fixed",
        on_terms="loadings",
        noise_covariance="colored",
        noise_log_determinant="log_colored",
    ),
    reduced_by_level=Record(
        Blocked, levels_on_own="inner", levels_on_shared="cross", others_on_shared="rest"
    ),
)
_LOADINGS = Kinds(
    matrix=Record(Dense, matrix="matrix"),
    identity=Record(Leading, height="rows", width="rank"),
    one_a_row=Record(Selection, positions="index", values="gain", width="rank"),
)
_PLACES = Record(
    Layout, shared_weights="border", level_weights="blocks", order="position", summed="zero_sum"
)


def _write_covariance(spread: Spread) -> Document:
    if isinstance(spread, ArrowRoot):
        return _COVARIANCES.write(spread) | _PLACES.write(spread.layout)
    if not isinstance(spread, Conditional):
        return _COVARIANCES.write(spread)
    document = _COVARIANCES.write(spread.system) | {"root_of_coefficients": spread.coefficient_root}
    if "on_terms" in document:
        document["on_terms"] = list(map(_LOADINGS.write, document["on_terms"]))
    return document


def _read_covariance(document: Document, params: Params, predictor: Any) -> Spread:
    if document["type"] == "root_by_level":
        return _COVARIANCES.read(document, layout=_PLACES.read(document))
    if document["type"] == "root":
        return _COVARIANCES.read(document)
    loadings = tuple(map(_LOADINGS.read, document.get("on_terms", ())))
    system = _COVARIANCES.read(document | {"on_terms": loadings})
    return Conditional(predictor, params, system, document["root_of_coefficients"])


def write_posterior(posterior: Posterior) -> Document:
    return {
        "method": posterior.method,
        "converged": bool(posterior.converged),
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "warnings": posterior.notes,
        "seed": posterior.seed,
        "estimates": _arrays(posterior.estimate),
        "draws": posterior.hyper_draws,
        "sample_stats": posterior.statistics,
        "mode": {"hyperparameters": posterior.mode[0], "weights": posterior.mode[1]},
        "components": {
            "probabilities": posterior.shares,
            "hyperparameters": posterior.hyper,
            "weights": posterior.latent,
            "mean_weights": posterior.conditional_means,
            "covariances": posterior.spreads and list(map(_write_covariance, posterior.spreads)),
        },
    }


def read_posterior(document: Document, predictor: Any = None) -> Posterior:
    """Reduced data need the `predictor` that they are of."""
    own, mode, evidence = (document[k] for k in ("components", "mode", "log_marginal_likelihood"))
    hyper, covariances = own["hyperparameters"], own["covariances"]
    parts = [own["probabilities"], own["weights"], *hyper.values(), *filter(None, [covariances])]
    if len(set(map(len, parts))) > 1 or own["weights"].shape[1:] != mode["weights"].shape:
        raise ValueError("the parts of its posterior differ in size")
    return Posterior(
        document["method"],
        document["converged"],
        None if evidence is None else float(evidence),
        _arrays(document["estimates"]),
        (_arrays(mode["hyperparameters"]), mode["weights"]),
        document["draws"],
        own["probabilities"],
        hyper,
        own["weights"],
        covariances
        and [_read_covariance(c, take(hyper, k), predictor) for k, c in enumerate(covariances)],
        own["mean_weights"],
        document["sample_stats"],
        document["warnings"],
        document["seed"],
    )


def _arrays(values: Params) -> Params:
    return {name: np.asarray(value) for name, value in values.items()}
