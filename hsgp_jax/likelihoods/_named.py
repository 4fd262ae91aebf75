"""The families by the names that `fit` takes."""

from ._base import Family
from ._continuous import Gaussian, StudentT
from ._counts import BetaBinomial, Binomial, NegativeBinomial, Poisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "beta_binomial": BetaBinomial,
}
