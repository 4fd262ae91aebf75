"""The rows that every method of the `gpu_fits` benchmark is given, and how an answer is judged."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from .._tools import Row, series
from ..pure import responses

# The method whose answer the others are compared with, and the one that their times are divided by.
REFERENCE = "fit_map, CPU, float64"
DEFAULT = "fit_map, float32"
# Each fit gives its posterior mean here.
NEW = np.linspace(-0.99, 0.99, 100)
# Where every search starts.
START = {"alpha": 1.0, "rho": 0.3, "sigma": 0.5}
INTERCEPT_SD = 3.0


class Case(NamedTuple):
    likelihood: str
    count: int  # of the series, each of which has a fit of its own
    rows: int  # in each series
    m: int

    @property
    def labels(self) -> Row:
        return {"likelihood": self.likelihood, "series": self.count, "rows": self.rows}

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """x, and y of shape (rows,) for one series, or else (count, rows)."""
        x, wiggly = series(self.rows)
        # A short series shows only a slow wave, and is given few functions.
        f = wiggly if self.count == 1 else np.tile(np.sin(5 * x), (self.count, 1))
        return x, responses(self.likelihood, 1 + f)

    def priors(self) -> dict[str, dist.Distribution]:
        """Of the hyperparameters that it has."""
        names = ["alpha", "rho", "sigma"] if self.likelihood == "gaussian" else ["alpha", "rho"]
        return {name: dist.LogNormal(float(np.log(START[name])), 1.0) for name in names}

    def find(self, rows: Sequence[Row], method: str) -> Row:
        """The row of that method for this case, which is empty if it has none."""
        wanted = self.labels | {"method": method}
        return next((row for row in rows if wanted.items() <= row.items()), {})


class Answer(NamedTuple):
    mean: Any  # at `NEW`
    converged: Any
    sd: Any = None
    sigma: Any = None

    def distance(self, reference: "Answer") -> float:
        """The largest difference of the means, in the reference's posterior sds."""
        return float(np.max(np.abs(self.mean - reference.mean) / reference.sd))
