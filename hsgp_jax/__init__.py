"""Fast Gaussian processes for JAX, through the Hilbert-space approximation."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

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
