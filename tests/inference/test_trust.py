import numpy as np
import numpyro.distributions as dist
import pytest

import hsgp_jax as hs


class Effects(hs.Model):
    y: np.ndarray  # (rows, effects)
    prior: dist.Distribution

    def hyperparameters(self):
        return {"scale": dist.HalfNormal(1.0)}

    def weights(self):
        return {"z": self.prior.expand(self.y.shape[1:])}

    def log_likelihood(self, params):
        return hs.likelihoods.gaussian(self.y, params["scale"] * params["z"], 0.3).ravel()


def test_heavy_tailed_weights_name_nuts(rng):
    y = 0.02 * rng.standard_cauchy(100) + 0.3 * rng.normal(size=(20, 100))
    with pytest.warns(UserWarning, match='far from Gaussian.*method="nuts"'):
        hs.fit_model(Effects(y, dist.Cauchy(0.0, 1.0)))
    assert "WARNING" not in hs.fit_model(Effects(y, dist.StudentT(30.0))).summary()
