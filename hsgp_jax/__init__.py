"""Fast Gaussian processes for JAX, through the Hilbert-space approximation."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from ._memory import memory_limit
from .gp._accuracy import Accuracy
from .gp._exact import ExactGP
from .gp._hsgp import HSGP
from .gp._integrate import integrate
from .gp._points import Points
from .kernels._base import Kernel
from .kernels._categorical import Categorical, ZeroSum
from .kernels._periodic import Periodic
from .kernels._stationary import (
    Matern,
    Matern12,
    Matern32,
    Matern52,
    RationalQuadratic,
    SquaredExponential,
    Stationary,
)
from .kernels._warped import VarianceMasked, Warped
from .reporting._warnings import (
    ApproximationWarning,
    BasisWarning,
    ConvergenceWarning,
    DataWarning,
    HSGPWarning,
    ModelWarning,
    SavingWarning,
    SlowFitWarning,
)

if _TYPE_CHECKING:
    from . import epi, likelihoods
    from . import numpyro as numpyro
    from ._load import load
    from .formula._fit import FormulaFit
    from .formula._regress import regress
    from .inference._fit import Fit
    from .inference._nuts import NUTS
    from .inference.general._model import Model
    from .inference.general._model_fit import ModelFit, fit_model
    from .optimize._minimize import Result, minimize
    from .posterior._base import Posterior
    from .pure._condition import condition
    from .pure._fit_map import fit_map
    from .pure._marginal import MarginalLikelihood
    from .regression._compare import compare
    from .regression._from_kernel import fit
    from .regression._kernel_fit import KernelFit
    from .regression.predictive._prediction import Prediction

# Imported on first use, so that the layer loads neither NumPyro nor Optax.
_LAZY = {
    "._load": ["load"],
    ".formula._fit": ["FormulaFit"],
    ".formula._regress": ["regress"],
    ".inference._fit": ["Fit"],
    ".inference.general._model": ["Model"],
    ".inference.general._model_fit": ["ModelFit", "fit_model"],
    ".inference._nuts": ["NUTS"],
    ".optimize._minimize": ["Result", "minimize"],
    ".posterior._base": ["Posterior"],
    ".pure._condition": ["condition"],
    ".pure._fit_map": ["fit_map"],
    ".pure._marginal": ["MarginalLikelihood"],
    ".regression._compare": ["compare"],
    ".regression._from_kernel": ["fit"],
    ".regression._kernel_fit": ["KernelFit"],
    ".regression.predictive._prediction": ["Prediction"],
}

__all__ = [
    "Accuracy",
    "ApproximationWarning",
    "BasisWarning",
    "Categorical",
    "ConvergenceWarning",
    "DataWarning",
    "ExactGP",
    "Fit",
    "FormulaFit",
    "HSGP",
    "HSGPWarning",
    "Kernel",
    "KernelFit",
    "MarginalLikelihood",
    "Matern",
    "Matern12",
    "Matern32",
    "Matern52",
    "Model",
    "ModelFit",
    "ModelWarning",
    "NUTS",
    "Periodic",
    "Points",
    "Posterior",
    "Prediction",
    "RationalQuadratic",
    "Result",
    "SavingWarning",
    "SlowFitWarning",
    "SquaredExponential",
    "Stationary",
    "VarianceMasked",
    "Warped",
    "ZeroSum",
    "compare",
    "condition",
    "epi",
    "fit",
    "fit_map",
    "fit_model",
    "integrate",
    "likelihoods",
    "load",
    "memory_limit",
    "minimize",
    "regress",
]


def __getattr__(name: str) -> _Any:
    if name in ("epi", "likelihoods", "numpyro"):
        return _import_module(f".{name}", __name__)
    for module, names in _LAZY.items():
        if name in names:
            return getattr(_import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
