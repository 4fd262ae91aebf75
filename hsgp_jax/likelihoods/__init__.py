"""Observation models: a class for each family, and its log density as a plain function."""

from ._base import Likelihood
from ._binomial import BetaBinomial, Binomial
from ._continuous import Gaussian, StudentT
from ._counts import NegativeBinomial, Poisson
from ._functions import beta_binomial, binomial, gaussian, negative_binomial, poisson, student_t

__all__ = [
    "BetaBinomial",
    "Binomial",
    "Gaussian",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "beta_binomial",
    "binomial",
    "gaussian",
    "negative_binomial",
    "poisson",
    "student_t",
]
