"""The fits of `fit` and `regress`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..formula._encoding import Effect, Encoding
from ..formula._fit import FormulaFit
from ..likelihoods._family import family_named
from ..regression._covariance import Structure
from ..regression._data import Observed
from ..regression._design import Design, Rows
from ..regression._kernel_fit import KernelFit
from ..regression._knots import Knots
from ..regression._reading import Reading
from ..regression._weights import Weights
from ..regression.iterative._fields import Fields
from ..tables._variable import Variable
from ._archive import Document
from ._basis_fits import Anchored, Uncertain
from ._designs import read_basis, read_design, read_rows, write_basis, write_design, write_rows
from ._posteriors import read_posterior, write_posterior
from ._priors import Priors, write_space
from ._records import Kinds, Record

_REPRESENTATIONS = Kinds(
    knots=Record(
        Knots,
        knots="points",
        total_precision="information",
        typical_hyperparameters="typical",
        noise_is_sigma="conjugate",
    ),
    basis_mode=Record(Weights),
    basis=Record(Uncertain, by_level="block"),
    whitened=Record(Anchored, by_level="block", inputs="anchors"),
    field=Record(
        Fields,
        has_tail="tailed",
        hyperparameters="params",
        mean_and_slopes="weights",
        row_precisions="precision",
        seed="seed",
        iterations="iterations",
        monte_carlo_error="error",
    ),
)
_FACTORS = Record(Structure, factor_widths="widths", uses_basis="expanded", by_level="block")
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
_COLUMN = Record(Effect, term="term", product_of="parts", minus="center")
_RESPONSES = Record(Observed, y="y", offset="offset", trials="trials", se="se", weights="weights")


def _write_representation(predictor: Any, rows: bool) -> Document:
    document = _REPRESENTATIONS.write(predictor) | {
        "basis": write_basis(predictor.design.expansion)
    }
    if isinstance(predictor, Knots):
        return document | _FACTORS.write(predictor.structure)
    if isinstance(predictor, Fields):
        if rows and predictor.rows is not None:
            return document | {"rows": write_rows(predictor.rows)}
        return document | {"rows": None, "row_precisions": None}
    return document


def _read_representation(document: Document, design: Design) -> Any:
    design = replace(design, expansion=read_basis(document["basis"], design.kernel))
    if document["type"] == "knots":
        return _REPRESENTATIONS.read(document, structure=_FACTORS.read(document, design=design))
    if document["type"] == "field":
        rows = document["rows"] and read_rows(document["rows"])
        return _REPRESENTATIONS.read(document, design=design, rows=rows)
    return _REPRESENTATIONS.read(document, design=design)


def _each(function: Any, variables: dict[str, Any]) -> dict[str, Any]:
    return {name: function(variable) for name, variable in variables.items()}


def write_regression(fit: KernelFit | FormulaFit, rows: bool) -> Document:
    data = fit._observed if rows or fit._observed is None else fit._observed.emptied()
    document = {
        "likelihood": fit._family._name,
        "predictor": write_design(fit._design),
        "hyperparameters": write_space(fit._hyper),
        "representation": _write_representation(fit._predictor, rows),
        "posterior": write_posterior(fit._posterior),
        "n_observed": fit.n_observed,
        "n_missing": fit.n_missing,
        "rows": data and _RESPONSES.write(data),
    }
    if isinstance(fit, KernelFit):
        reading = fit._reading
        return document | {
            "type": "fit",
            "inputs": data and data.rows.inputs,
            "encodings": _each(_ENCODING.write, reading.variables),
            "column_order": reading.order,
            "column_count": reading.width,
        }
    encoding = fit._encoding
    return document | {
        "type": "regress",
        "inputs": {key: values if rows else values[:0] for key, values in fit._arrays.items()},
        "encodings": _each(_ENCODING.write, encoding.variables),
        "formula": fit._formula,
        "labels": fit._labels,
        "coefficient_columns": list(map(_COLUMN.write, encoding.effects)),
        "kernel_terms": encoding.labels,
        "factor_inputs": encoding.keys,
        "named_columns": {"offset": fit._offsets, "trials": fit._trials, "se": fit._se},
    }


def read_regression(document: Document, priors: Priors) -> KernelFit | FormulaFit:
    design, inputs = read_design(document["predictor"]), document["inputs"]
    predictor = _read_representation(document["representation"], design)
    variables, data = _each(_ENCODING.read, document["encodings"]), document["rows"]
    cls: Any
    more: tuple[Any, ...]
    if document["type"] == "fit":
        cls, rows = KernelFit, data and Rows(np.ones((len(data["y"]), 1)), inputs)
        more = (Reading(document["column_order"], variables, document["column_count"]),)
    else:
        effects, named = (
            tuple(map(_COLUMN.read, document["coefficient_columns"])),
            document["named_columns"],
        )
        encoding = Encoding(variables, effects, document["kernel_terms"], document["factor_inputs"])
        cls, rows = FormulaFit, encoding.rows(inputs, len(data["y"]))
        columns = named["offset"], named["trials"], named["se"]
        more = document["formula"], document["labels"], encoding, inputs, *columns
    return cls(
        read_posterior(document["posterior"], predictor),
        priors.space(document["hyperparameters"]),
        design,
        predictor,
        family_named(document["likelihood"]),
        data and _RESPONSES.read(data, rows=rows, skipped=document["n_missing"]),
        (document["n_observed"], document["n_missing"]),
        *more,
    )
