"""A design and its rows as parts of a saved fit."""

import numpy as np

from ...saving._archive import Document
from ...saving._kernels import read_basis, read_kernel, write_basis, write_kernel
from ._design import RegressionDesign, Rows


def write_design(design: RegressionDesign) -> Document:
    priors = zip(design.coefficients, design.means.tolist(), design.sds.tolist(), strict=True)
    return {
        "coefficients": [{"name": name, "mean": mean, "sd": sd} for name, mean, sd in priors],
        "kernel": write_kernel(design.kernel),
        "parameter_names": design.slots,
        "basis": write_basis(design.expansion),
    }


def read_design(document: Document) -> RegressionDesign:
    kernel = read_kernel(document["kernel"])
    coefficients = document["coefficients"]
    return RegressionDesign(
        kernel=kernel,
        expansion=read_basis(document["basis"], kernel),
        means=np.array([coefficient["mean"] for coefficient in coefficients], float),
        sds=np.array([coefficient["sd"] for coefficient in coefficients], float),
        coefficients=tuple(coefficient["name"] for coefficient in coefficients),
        slots=document["parameter_names"],
    )


def write_rows(rows: Rows) -> Document:
    return {"coefficient_columns": rows.columns, "factor_inputs": rows.inputs}


def read_rows(document: Document) -> Rows:
    return Rows(document["coefficient_columns"], document["factor_inputs"])
