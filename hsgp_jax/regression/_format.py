"""What the saved fits of `fit` and `regress` have in common."""

from dataclasses import replace
from functools import partial
from typing import Any

from .._arrays import Params
from ..inference._format import ROOTS, read_posterior, write_posterior
from ..inference._posterior import LatentCovariance
from ..likelihoods._custom import Custom
from ..likelihoods._family import family_named
from ..saving._archive import Document
from ..saving._kernels import read_basis, write_basis
from ..saving._likelihoods import write_likelihood
from ..saving._priors import PriorReader, write_space
from ..saving._records import Kinds, Record
from ..tables._variable import Variable
from ._core import Fitted
from .iterative._predictor import IterativePredictor
from .model._design import Design, Rows
from .model._format import read_design, read_rows, write_design, write_rows
from .model._observed import Observed
from .predictive._basis import BasisPredictor
from .predictive._format1 import ArrowRoot, ExactPredictor, Format1Predictor, Layout
from .predictive._kriging import KnotPredictor
from .predictive._predictor import Predictor
from .predictive._series import SeriesRows
from .solvers._blocked import Blocked
from .solvers._conditional import ConditionalCovariance
from .solvers._direct import Dense, Direct, Leading, Selection
from .solvers._series import Series
from .subspace._knots import Knots
from .subspace._terms import Structure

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
        has_tail="tailed",
        hyperparameters="params",
        mean_and_slopes="weights",
        row_precisions="precision",
        seed="seed",
        iterations="iterations",
        monte_carlo_error="error",
    ),
)
_FACTORS = Record(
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
_CUSTOM = Record(Custom, level="level", spread="spread", y_is_near_eta="locates")

_COVARIANCES = Kinds(
    **ROOTS,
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
    reduced_by_site=Record(
        Series, sites_on_others="between", ties_on_others="within", sites_on_own="norms"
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


def _write_covariance(covariance: LatentCovariance) -> Document:
    if isinstance(covariance, ArrowRoot):
        return _COVARIANCES.write(covariance) | _PLACES.write(covariance.layout)
    if not isinstance(covariance, ConditionalCovariance):
        return _COVARIANCES.write(covariance)
    document = _COVARIANCES.write(covariance.system)
    document["root_of_coefficients"] = covariance.coefficient_root
    if "on_terms" in document:
        document["on_terms"] = list(map(_LOADINGS.write, document["on_terms"]))
    return document


def _read_covariance(predictor: Predictor, document: Document, params: Params) -> LatentCovariance:
    if document["type"] == "root_by_level":
        return _COVARIANCES.read(document, layout=_PLACES.read(document))
    if document["type"] == "root":
        return _COVARIANCES.read(document)
    loadings = tuple(map(_LOADINGS.read, document.get("on_terms", ())))
    system = _COVARIANCES.read(document | {"on_terms": loadings})
    assert isinstance(predictor, KnotPredictor)
    return ConditionalCovariance(predictor.knots, params, system, document["root_of_coefficients"])


def _write_representation(predictor: Predictor, rows: bool) -> Document:
    document = {"basis": write_basis(predictor.design.expansion)}
    if isinstance(predictor, KnotPredictor):
        knots = predictor.knots
        if predictor.series_rows is not None:
            document["series_rows"] = _SERIES_ROWS.write(predictor.series_rows)
        return document | _REPRESENTATIONS.write(knots) | _FACTORS.write(knots.structure)
    document |= _REPRESENTATIONS.write(predictor)
    if isinstance(predictor, IterativePredictor):
        if rows and predictor.rows is not None:
            return document | {"rows": write_rows(predictor.rows)}
        return document | {"rows": None, "row_precisions": None}
    return document


def _read_representation(document: Document, design: Design, **fitted: object) -> Predictor:
    design = replace(design, expansion=read_basis(document["basis"], design.kernel))
    if document["type"] == "knots":
        structure = _FACTORS.read(document, design=design)
        beside = _SERIES_ROWS.read(document["series_rows"]) if "series_rows" in document else None
        return KnotPredictor(_REPRESENTATIONS.read(document, structure=structure), beside)
    if document["type"] == "field":
        rows = document["rows"] and read_rows(document["rows"])
        return _REPRESENTATIONS.read(document, design=design, rows=rows, **fitted)
    return _REPRESENTATIONS.read(document, design=design)


def _write_family(family: Any) -> Document:
    if not isinstance(family, Custom):
        return family._name
    return _CUSTOM.write(family) | write_likelihood(family.likelihood)


def _read_family(document: Document) -> Any:
    """`load` has put the `instance` of a user's likelihood into its document."""
    if isinstance(document, str):
        return family_named(document)
    return _CUSTOM.read(document, likelihood=document["instance"])


def write_fitted(fit: Fitted, variables: dict[str, Variable], rows: bool) -> Document:
    data = fit.observed if rows or fit.observed is None else fit.observed.emptied()
    return {
        "likelihood": _write_family(fit.family),
        "predictor": write_design(fit.design),
        "hyperparameters": write_space(fit.hyper),
        "representation": _write_representation(fit.predictor, rows),
        "posterior": write_posterior(fit.posterior, _write_covariance),
        "n_observed": fit.counts[0],
        "n_missing": fit.counts[1],
        "rows": data and _RESPONSES.write(data),
        "encodings": {name: _ENCODING.write(variable) for name, variable in variables.items()},
    }


def read_variables(document: Document) -> dict[str, Variable]:
    return {name: _ENCODING.read(node) for name, node in document["encodings"].items()}


def read_fitted(document: Document, priors: PriorReader, rows: Rows | None) -> Fitted:
    """The inverse of `write_fitted`. Each kind of fit reads its inputs, and passes the `rows`."""
    design = read_design(document["predictor"])
    data = document["rows"]
    observed = data and _RESPONSES.read(data, rows=rows, skipped=document["n_missing"])
    family = _read_family(document["likelihood"])
    center = document["posterior"]["mode"]["weights"]
    fitted = {"observed": observed, "family": family, "center": center}
    predictor = _read_representation(document["representation"], design, **fitted)
    return Fitted(
        read_posterior(document["posterior"], partial(_read_covariance, predictor)),
        priors.space(document["hyperparameters"]),
        design,
        predictor,
        family,
        observed,
        (document["n_observed"], document["n_missing"]),
    )
