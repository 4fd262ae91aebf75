"""`joint_map` on a basis too large for any matrix, by the layer's transforms alone."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params
from ...gp._points import Tables
from ...inference._posterior import Posterior
from ...inference.general._engine import minimize_jointly
from ...inference.general._model import Problem
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ..model._design import Design, Rows
from ..model._observed import Observed
from ..model._setup import Setup

# A name that no column of a formula can have.
_WEIGHTS = "`weights"


class _Regression(eqx.Module):
    design: Design
    rows: Rows
    tables: Tables | None
    offset: Numeric
    likelihood: RowLikelihood

    def log_prior(self, params: Params) -> float:
        return 0.0

    def log_likelihood(self, params: Params) -> Array:
        eta = self.offset + self.design.predictor(params, self.rows, self.tables, params[_WEIGHTS])
        return self.likelihood.log_prob(eta, params)


def fit_weights(setup: Setup, data: Observed, start: np.ndarray) -> Posterior:
    design, coordinates, options = setup.design, setup.coordinates, setup.options
    likelihood = data.likelihood(options.family)
    model = _Regression(design, data.rows, design.tables(data.rows), data.offset, likelihood)
    problem = Problem(model, coordinates.space, Space.of({_WEIGHTS: (design.size,)}))
    # Every row informs the noise, so its steps are short.
    scale = np.ones(len(start))
    for name in options.family._names:
        scale[coordinates.positions.get(name, [])] = min(1.0, 4 / math.sqrt(len(data.y)))
    return minimize_jointly(
        problem, coordinates, (start, np.zeros(design.size)), scale, options.optimizer
    )
