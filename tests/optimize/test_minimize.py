import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hsgp_jax as hs


def rosenbrock(x, a):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


def bowl(x, target):
    return jnp.sum((x - target) ** 2) + 1


def test_lbfgs_solves_rosenbrock(precision):
    result = hs.minimize(rosenbrock, jnp.array([-1.2, 1.0]), 1.0)
    assert result.converged and result.steps < 80
    assert_allclose(result.model, [1, 1], atol=2e-3 if precision == "float32" else 1e-7)
    assert len(result.history) == result.steps + 1 and result.history[-1] == result.loss
    assert np.all(np.diff(result.history) <= 0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_loss_do_not_matter(scale, x64):
    result = hs.minimize(lambda x: scale * rosenbrock(x, 1.0), jnp.array([-1.2, 1.0]))
    assert result.converged
    assert_allclose(result.model, [1, 1], atol=1e-5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimizer(optimizer):
    result = hs.minimize(bowl, jnp.zeros(3), np.arange(3.0), optimizer=optimizer)
    assert result.converged
    assert_allclose(result.model, [0, 1, 2], atol=1e-2)


def test_converged_is_honest():
    assert not hs.minimize(rosenbrock, jnp.array([-1.2, 1.0]), 1.0, max_steps=3).converged
    assert not hs.minimize(
        bowl, jnp.zeros(3), 1.0, optimizer=optax.sgd(1e-12), max_steps=300
    ).converged
    assert hs.minimize(bowl, jnp.ones(3), 1.0).converged


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.3)])
def test_nan_returns_the_best_finite_point(optimizer):
    with pytest.warns(UserWarning, match="best finite point"):
        result = hs.minimize(
            lambda x: jnp.where(x > 0, x, jnp.nan), jnp.array(1.0), optimizer=optimizer
        )
    assert not result.converged and 0 < result.model < 0.2 and result.loss == result.model


def test_frozen_leaves_and_one_compilation(rng):
    x = np.linspace(0, 1, 50)
    gp = hs.HSGP(hs.Matern32(2, 0.3), x, m=16)
    trainable = eqx.tree_at(lambda g: g.beta, jax.tree.map(lambda _: False, gp), True)
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def loss(gp, points, y):
        return jnp.sum((gp(points) - y) ** 2) / 2 - gp.log_prior()

    for y in rng.normal(size=(2, 50)):
        fitted = hs.minimize(loss, gp, gp.prepare(x), y, trainable=trainable).model
    assert_array_equal(jax.tree.leaves(fitted.kernel), jax.tree.leaves(gp.kernel))
    a = np.asarray(gp.features(x) * gp.scales())
    assert_allclose(fitted.beta, np.linalg.solve(a.T @ a + np.eye(16), a.T @ y), atol=1e-2)


def test_under_vmap_and_with_a_bar(capsys):
    results = jax.vmap(lambda t: hs.minimize(lambda x: bowl(x, t), jnp.zeros(2)))(jnp.arange(3.0))
    assert results.converged.all()
    assert_allclose(results.model[:, 0], [0, 1, 2], atol=1e-3)
    hs.minimize(bowl, jnp.zeros(3), 1.0, progress=True)
    assert "minimize" in capsys.readouterr().err


def test_bad_input():
    with pytest.raises(ValueError, match="not finite at the start"):
        hs.minimize(bowl, jnp.zeros(3), np.nan)
    with pytest.raises(ValueError, match="no floating-point array"):
        hs.minimize(bowl, 1.0, 1.0)
    with pytest.raises(TypeError, match="optax.adam"):
        hs.minimize(bowl, jnp.zeros(3), 1.0, optimizer="adam")


@pytest.mark.quick_cases("jacrev-0.0")
@pytest.mark.parametrize(("mode", "start"), [(jax.jacfwd, 2.0), (jax.jacrev, 0.0)])
def test_derivatives_are_implicit(mode, start):
    def closed_over(a):
        result = hs.minimize(lambda w: jnp.sum((w - a) ** 2) + a**2, jnp.full(2, start))
        return jnp.append(result.model, result.loss)

    def passed(a):
        return hs.minimize(lambda w, a: jnp.exp(w - 2) - a * w / 2, jnp.array(start), a).model

    assert_allclose(mode(closed_over)(2.0), [1, 1, 4], rtol=1e-3)
    # The minimum is 2 + log(a / 2).
    assert_allclose(jax.jit(mode(mode(passed)))(2.0), -0.25, rtol=1e-2)


def test_a_search_that_failed_has_no_derivative():
    def first(a):
        return hs.minimize(rosenbrock, jnp.array([-1.2, 1.0]), a, max_steps=3).model[0]

    assert np.isnan(jax.grad(first)(1.0))


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_no_nan_of_its_own(optimizer):
    def run(a):
        return hs.minimize(lambda w: jnp.sum((w - a) ** 2) + 1, jnp.zeros(2), optimizer=optimizer)

    with jax.debug_nans(True):
        results = run(jnp.ones(2)), jax.jit(run)(jnp.ones(2))
    assert all(r.converged and np.abs(r.model - 1).max() < 1e-2 for r in results)


def test_an_optimizer_may_hold_a_key_but_not_two_models():
    def loss(x):
        return jnp.sum((x - 1) ** 2)

    noisy = optax.noisy_sgd(0.1, eta=1e-6, key=jax.random.key(0))
    found = hs.minimize(loss, jnp.zeros(3), optimizer=noisy, max_steps=200)
    assert np.abs(found.model - 1).max() < 1e-2
    with pytest.raises(TypeError, match="lookahead keeps two copies"):
        hs.minimize(loss, jnp.zeros(3), optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))
