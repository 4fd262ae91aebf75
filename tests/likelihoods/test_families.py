"""What a family's class gives to the fits."""

import jax
import numpy as np
import pytest
from conftest import compilations
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.likelihoods._family import Family, family_named
from hsgp_jax.likelihoods._rows import RowLikelihood


@pytest.mark.parametrize(
    "name, parameter",
    [
        ("gaussian", 0.7),
        ("student_t", 2.5),
        ("poisson", None),
        ("binomial", None),
        ("negative_binomial", 3.0),
        ("negative_binomial", 1e9),
        ("beta_binomial", 0.3),
        ("beta_binomial", 1e-6),
    ],
)
def test_written_out_derivatives(name, parameter, x64, rng):
    family, eta = family_named(name), rng.normal(0, 3, 50)
    y = 1.0 * rng.integers(0, 30, 50) * (rng.random(50) < 0.8)
    trials = rng.integers(29, 32, 50) * 1.0 if family._takes("trials") else None
    params, rows = dict.fromkeys(family._names, parameter), RowLikelihood(family, y, trials)
    with compilations() as names:
        ours = rows.derivatives(eta, params)
        whole, curvature = ours.terms + rows.constants(params), rows.curvature(eta, params, ours)
        values = whole, rows.slope(eta, params), curvature, ours.slope
    assert names == []
    automatic = Family._derivatives.__func__(family, y, eta, **family._keywords(params, trials))
    assert_allclose(values, [*automatic[:3], automatic.slope], rtol=1e-6, atol=1e-6)
    up, down = (rows.derivatives(eta + step, params).weight for step in (1e-5, -1e-5))
    if name == "student_t":
        assert_allclose(ours.skew, (up - down) / 2e-5, rtol=1e-6, atol=1e-7)
    else:
        assert_allclose(ours.skew, automatic.skew, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial", "beta_binomial"])
def test_variances_and_draws_follow_from_the_density(name, x64, rng):
    family = family_named(name)
    y = np.arange(13.0 if family._takes("trials") else 400)
    keywords = family._keywords(family._start(1.0), 12.0 if family._takes("trials") else None)
    mass = np.exp(jax.jit(getattr(hs.likelihoods, name))(y, 0.7, **keywords))
    mean = family._inverse_link(np.full(100_000, 0.7))
    draws = family._draw(rng, mean, **keywords)
    variance = mass @ (y - mass @ y) ** 2
    assert_allclose(family._variance(mean[0], **keywords), variance, rtol=1e-9)
    assert_allclose([draws.mean(), draws.var()], [mass @ y, variance], rtol=0.02)


def test_a_column_cannot_stand_for_a_parameter(rng):
    with pytest.raises(ValueError, match="Rename that column"):
        hs.regress("y ~ nu", {"y": rng.normal(size=30), "nu": rng.normal(size=30)}, "student_t")
