"""Observation models: a class for each family, and its log density as a plain function."""

from ._base import Likelihood
from ._beta import Beta
from ._binomial import BetaBinomial, Binomial
from ._continuous import Gaussian, StudentT
from ._counts import NegativeBinomial, Poisson
from ._functions import (
    beta,
    beta_binomial,
    binomial,
    gamma,
    gaussian,
    negative_binomial,
    poisson,
    student_t,
    tweedie,
)
from ._positive import Gamma, Tweedie
from ._several import Coregional, Heteroscedastic, Softmax, ZeroInflatedPoisson

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Coregional",
    "Gamma",
    "Gaussian",
    "Heteroscedastic",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "Softmax",
    "StudentT",
    "Tweedie",
    "ZeroInflatedPoisson",
    "beta",
    "beta_binomial",
    "binomial",
    "gamma",
    "gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
    "tweedie",
]
