"""What the saved fits of `fit` and `regress` have in common; docs/format.md defines it.

Each `Record` below reads key=attribute. The keys are the file format, and never change. The
attributes are those of the classes, and may.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Params
from ..inference._format import ROOTS, read_posterior, write_posterior
from ..inference._posterior import LatentCovariance
from ..likelihoods._custom import CustomFamily
from ..likelihoods._family import family_named
from ..saving._archive import Document
from ..saving._kernels import read_basis, write_basis
from ..saving._likelihoods import write_likelihood
from ..saving._priors import PriorReader, write_space
from ..saving._records import Kinds, Record
from ..tables._variable import Variable
from ._core import Fitted
from .iterative._predictor import IterativePredictor
from .model._design import RegressionDesign, Rows
from .model._format import read_design, read_rows, write_design, write_rows
from .model._observed import Observed
from .predictive._basis import BasisPredictor
from .predictive._format1 import ArrowLayout, ArrowRoot, ExactPredictor, Format1Predictor
from .predictive._kriging import KnotPredictor
from .predictive._predictor import FittedPredictor
from .predictive._series import SeriesRows
from .solvers._blocked import BlockedSystem
from .solvers._cholesky import DenseLoading, DirectSystem, LeadingLoading, SelectionLoading
from .solvers._conditional import ConditionalCovariance
from .solvers._kalman import SeriesSystem
from .subspace._knots import Knots
from .subspace._terms import Structure

# What a posterior's latent vectors mean.
_REPRESENTATIONS = Kinds(
    knots=Record(
        Knots,
        knots="points",
        total_precision="information",
        typical_hyperparameters="typical",
        noise_is_sigma="conjugate",
    ),
    basis_mode=Record(BasisPredictor),
    basis=Record(Format1Predictor, by_level="block"),
    whitened=Record(ExactPredictor, by_level="block", inputs="anchors"),
    field=Record(
        IterativePredictor,
        has_tail="has_tail",
        hyperparameters="params",
        mean_and_slopes="weights",
        row_precisions="precision",
        seed="seed",
        variance_draws="draws",
        iterations="iterations",
        monte_carlo_error="error",
    ),
)
_STRUCTURE = Record(
    Structure, factor_widths="widths", uses_basis="expanded", by_level="block", series_term="series"
)
_SERIES_ROWS = Record(SeriesRows, factor_inputs="inputs", leverages="leverages")
_ENCODING = Record(
    Variable,
    column="column",
    use="role",
    column_type="kind",
    levels="labels",
    if_missing="fill",
    refuses_new_levels="closed_by",
    needed_with="where",
    date_order="order",
    warns_if_missing="stray",
)
_RESPONSES = Record(
    Observed,
    y="y",
    offset="offset",
    trials="trials",
    se="se",
    weights="weights",
    other_columns="others",
    offset_was_given="needs_offset",
)
_CUSTOM = Record(CustomFamily, level="level", spread="spread", y_is_near_eta="locates")

# How a component of the posterior holds the covariance of its latent vector.
_COVARIANCES = Kinds(
    **ROOTS,
    root_by_level=Record(
        ArrowRoot, shared_root="border", level_roots="blocks", coupling="cross", constraints="null"
    ),
    reduced=Record(
        DirectSystem,
        on_coefficients="fixed",
        on_terms="loadings",
        noise_covariance="colored",
        noise_log_determinant="log_colored",
    ),
    reduced_by_site=Record(
        SeriesSystem, sites_on_others="between", ties_on_others="within", sites_on_own="norms"
    ),
    reduced_by_level=Record(
        BlockedSystem, levels_on_own="inner", levels_on_shared="cross", others_on_shared="rest"
    ),
)
_LOADINGS = Kinds(
    matrix=Record(DenseLoading, matrix="matrix"),
    identity=Record(LeadingLoading, height="rows", width="rank"),
    one_a_row=Record(SelectionLoading, positions="index", values="gain", width="rank"),
)
_ARROW_LAYOUT = Record(
    ArrowLayout,
    shared_weights="border",
    level_weights="blocks",
    order="position",
    summed="zero_sum",
)


def write_fitted(fit: Fitted, variables: dict[str, Variable], rows: bool) -> Document:
    """The document of a fit, with its responses unless `rows` is False, but not its inputs."""
    data = fit.observed
    if data is not None and not rows:
        data = data.emptied()
    n_observed, n_missing = fit.counts
    return {
        "likelihood": _write_family(fit.family),
        "predictor": write_design(fit.design),
        "hyperparameters": write_space(fit.hyper),
        "representation": _write_representation(fit.predictor, rows),
        "posterior": write_posterior(fit.posterior, _write_covariance),
        "n_observed": n_observed,
        "n_missing": n_missing,
        "rows": None if data is None else _RESPONSES.write(data),
        "encodings": {name: _ENCODING.write(variable) for name, variable in variables.items()},
    }


def read_fitted(document: Document, priors: PriorReader, rows: Rows | None) -> Fitted:
    """The inverse of `write_fitted`. Each kind of fit reads its inputs, and passes the `rows`."""
    design = read_design(document["predictor"])
    observed = None
    if document["rows"]:
        observed = _RESPONSES.read(document["rows"], rows=rows, skipped=document["n_missing"])
    family = _read_family(document["likelihood"])

    mode = document["posterior"]["mode"]["weights"]
    predictor = _read_representation(document["representation"], design, observed, family, mode)
    return Fitted(
        posterior=read_posterior(document["posterior"], partial(_read_covariance, predictor)),
        hyper=priors.space(document["hyperparameters"]),
        design=design,
        predictor=predictor,
        family=family,
        observed=observed,
        counts=(document["n_observed"], document["n_missing"]),
    )


def read_variables(document: Document) -> dict[str, Variable]:
    """Name → encoding, for each column that the fit reads as dates or levels."""
    return {name: _ENCODING.read(node) for name, node in document["encodings"].items()}


def _write_family(family: Any) -> Document:
    if isinstance(family, CustomFamily):
        return _CUSTOM.write(family) | write_likelihood(family.likelihood)
    return family._name


def _read_family(document: Document) -> Any:
    if isinstance(document, str):
        return family_named(document)
    # `load` has put the instance of a user's likelihood into its document.
    return _CUSTOM.read(document, likelihood=document["instance"])


def _write_representation(predictor: FittedPredictor, rows: bool) -> Document:
    document = {"basis": write_basis(predictor.design.expansion)}

    if isinstance(predictor, KnotPredictor):
        if predictor.series_rows is not None:
            document["series_rows"] = _SERIES_ROWS.write(predictor.series_rows)
        document |= _REPRESENTATIONS.write(predictor.knots)
        document |= _STRUCTURE.write(predictor.knots.structure)
        return document

    document |= _REPRESENTATIONS.write(predictor)
    if isinstance(predictor, IterativePredictor):
        if rows and predictor.rows is not None:
            document["rows"] = write_rows(predictor.rows)
        else:
            document["rows"] = None
            document["row_precisions"] = None
    return document


def _read_representation(
    document: Document,
    design: RegressionDesign,
    observed: Observed | None,
    family: Any,
    mode: np.ndarray,
) -> FittedPredictor:
    """The predictor. Only the iterative one needs the rows, the family and the latent `mode`."""
    design = replace(design, expansion=read_basis(document["basis"], design.kernel))

    if document["type"] == "knots":
        structure = _STRUCTURE.read(document, design=design)
        knots = _REPRESENTATIONS.read(document, structure=structure)
        if "series_rows" in document:
            return KnotPredictor(knots, _SERIES_ROWS.read(document["series_rows"]))
        return KnotPredictor(knots)

    if document["type"] == "field":
        rows = read_rows(document["rows"]) if document["rows"] else None
        return _REPRESENTATIONS.read(
            document, design=design, rows=rows, observed=observed, family=family, center=mode
        )

    return _REPRESENTATIONS.read(document, design=design)


def _write_covariance(covariance: LatentCovariance) -> Document:
    if isinstance(covariance, ArrowRoot):
        return _COVARIANCES.write(covariance) | _ARROW_LAYOUT.write(covariance.layout)
    if not isinstance(covariance, ConditionalCovariance):
        return _COVARIANCES.write(covariance)

    document = _COVARIANCES.write(covariance.system)
    document["root_of_coefficients"] = covariance.coefficient_root
    if "on_terms" in document:
        document["on_terms"] = [_LOADINGS.write(loading) for loading in document["on_terms"]]
    return document


def _read_covariance(
    predictor: FittedPredictor, document: Document, params: Params
) -> LatentCovariance:
    if document["type"] == "root_by_level":
        return _COVARIANCES.read(document, layout=_ARROW_LAYOUT.read(document))
    if document["type"] == "root":
        return _COVARIANCES.read(document)

    assert isinstance(predictor, KnotPredictor)
    loadings = tuple(_LOADINGS.read(loading) for loading in document.get("on_terms", ()))
    system = _COVARIANCES.read(document | {"on_terms": loadings})
    return ConditionalCovariance(predictor.knots, params, system, document["root_of_coefficients"])
