"""The likelihood that a sampler follows term by term is the solvers' own."""

import numpy as np
import numpyro.distributions as dist
import pytest

import hsgp_jax as hs
from hsgp_jax.regression import _core
from hsgp_jax.regression.solvers._termwise import Termwise


@pytest.mark.parametrize("terms", ["zs(g)*gp(x) + v", "gp(x, by=g) + (1|g) + gp(v)"])
def test_moves_change_it_as_they_do_the_marginal_likelihood(terms, rng, monkeypatch):
    x, v, y, offset = rng.normal(size=(4, 120))
    data = {"x": x, "v": v, "y": y + np.sin(x), "o": offset, "g": np.arange(120) % 20}
    data["w"], found = rng.uniform(0.2, 1, 120), []
    monkeypatch.setattr(_core, "sampled_across", lambda *given: found.extend(given))
    priors = {"intercept": dist.Laplace(0.0, 2.0)}
    hs.regress(f"y ~ offset(o) + {terms}", data, weights="w", priors=priors)
    search, (subspaces, _, objective, start), *_ = found
    coordinates, u = search.setup.coordinates, start.u.copy()
    first = energy = Termwise(objective.knots, subspaces, search.data).at(coordinates.point(u))
    for name, at in coordinates.positions.items():
        u[at] += 0.5 * rng.normal(size=len(at))
        energy = energy.moved({name: coordinates.point(u)[name]})
        fall = start.log_likelihood - objective(u, gradient=False).log_likelihood
        assert energy.value - first.value == pytest.approx(fall, abs=1e-6)
