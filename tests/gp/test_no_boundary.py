"""The layer that was given neither m nor c, and inputs that no layer can take."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs

KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", [hs.SquaredExponential, hs.Matern52, hs.Matern32])
def test_every_longer_rho_is_right_over_the_whole_domain(kind):
    gp = hs.HSGP(kind(1.0, 0.1), [-1, 1])
    x = np.linspace(*gp.domain, 31)
    features = np.asarray(gp.features(x))
    for rho in (0.05, 0.3, 1.0, 3.0, 30.0, 1e6):
        loadings = features * np.asarray(gp.scales(kernel=kind(1.0, rho)))
        assert np.abs(loadings @ loadings.T - kind(1.0, rho)(x)).max() < 0.01, rho
    assert gp.accuracy(kernel=kind(1.0, 1e6)).ok
    with pytest.raises(ValueError, match="outside this HSGP's domain"):
        gp(1.3)


@pytest.mark.device
@pytest.mark.parametrize(("dimensions", "n"), [(1, 40), (1, 5000), (2, 300)])
def test_its_transforms_agree_with_its_features(dimensions, n, rng):
    x = rng.uniform(-1, 1, (n, dimensions))
    gp = hs.HSGP(hs.Matern52(1.0, 0.5), x, groups=2, key=KEY)
    expected = np.asarray(gp.features(x), np.float64) @ np.asarray(gp.scales() * gp.beta)
    assert_allclose(gp(x), expected, atol=3e-5)
    assert_allclose(jax.jit(lambda x: gp(x, 1))(x), expected[:, 1], atol=3e-5)


def test_a_checkpoint_is_the_same_function_or_an_error(tmp_path, rng):
    x = rng.uniform(0, 10, 100)
    gp = hs.HSGP(hs.Matern52(), x, key=KEY)
    eqx.tree_serialise_leaves(path := tmp_path / "gp.eqx", gp)
    assert gp.c == math.inf
    rebuilt = hs.HSGP(hs.Matern52(1.0, 7.0), [x.min(), x.max()], m=gp.m, c=gp.c)
    assert np.array_equal(eqx.tree_deserialise_leaves(path, rebuilt)(x), gp(x))
    for other in (x + 2, rng.uniform(0, 10, 100)):
        with pytest.raises(RuntimeError, match="changed shape"):
            eqx.tree_deserialise_leaves(path, hs.HSGP(hs.Matern52(), other, m=gp.m, c=gp.c))


def test_a_checkpoint_with_a_boundary_has_only_its_numbers(tmp_path):
    """As every release has written them: log α, log ρ and β."""
    beta = np.arange(5, dtype=np.float32)
    with open(path := tmp_path / "gp.eqx", "wb") as file:
        for leaf in (np.float32(0), np.float32(0), beta):
            np.save(file, leaf)
    gp = eqx.tree_deserialise_leaves(path, hs.HSGP(hs.Matern32(), [0, 2], m=5, c=2.0))
    omega = np.arange(1, 6) * np.pi / 4
    weights = np.sqrt(hs.Matern32().spectral_density(omega)) * beta
    assert_allclose(gp(0.3), np.sin(omega * 1.3) @ weights / np.sqrt(2), rtol=1e-5)


def test_weight_decay_cannot_move_the_domain():
    gp = hs.HSGP(hs.Matern52(), [3, 9], key=KEY)
    optimizer = optax.adamw(0.1, weight_decay=1.0)
    gradient = jax.grad(lambda gp: gp(4.0))(gp)
    moved = optax.apply_updates(gp, optimizer.update(gradient, optimizer.init(gp), gp)[0])
    assert moved.domain == gp.domain
    assert sum(leaf.size for leaf in jax.tree.leaves(moved)) == 2 + gp.m


@pytest.mark.parametrize("kernel", [hs.Matern52(1.0, 600.0), hs.Periodic(1.0, 1.0, 600.0)])
def test_timestamps_in_float32_are_refused(kernel):
    seconds = 1.7e9 + np.arange(0.0, 3600.0, 60)
    gp = hs.HSGP(kernel, seconds, key=KEY)
    for call in (gp, jax.jit(lambda x: gp(x))):
        with pytest.raises(ValueError, match="NumPy's float64.*prepare"):
            call(jnp.asarray(seconds))
    assert_allclose(jax.jit(lambda x: gp(x))(gp.prepare(seconds)), gp(seconds), atol=1e-5)


def test_whole_days_in_float32_are_exact():
    days = 2.46e6 + np.arange(30.0)
    gp = hs.HSGP(hs.Matern52(1.0, 3.0), days, key=KEY)
    assert np.array_equal(gp(days.astype(np.float32)), gp(days))


@pytest.mark.device
@pytest.mark.parametrize(
    "stray", [(-999.0, 0.0, 0), (np.nan, 0.0, 0), (1.0, -999.0, 0), (1.0, 0.0, 9)]
)
def test_a_masked_row_adds_nothing_to_a_gradient(stray):
    kernel = hs.Matern52().on(0) * hs.Categorical(2).on(1)
    gp = hs.HSGP(kernel, [[0, 0], [10, 1]], groups=2, key=KEY)

    @jax.jit
    @jax.value_and_grad
    def loss(arguments, group, mask):
        gp, x = arguments
        return jnp.sum(jnp.where(mask, gp(x, group) - 1, 0) ** 2)

    x = jnp.array([[2.0, 1.0], stray[:2]])
    group = jnp.array([1, stray[2]])
    mask = jnp.array([True, False])
    sound = loss((gp, x.at[1].set(0.0)), group.at[1].set(0), mask)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), loss((gp, x), group, mask), sound)
    value, (gradient, _) = loss((gp, x), group, mask | True)
    assert np.isnan(value) and np.isnan(gradient.beta).any()


def test_the_slope_at_a_stray_point_is_nan():
    gp = hs.HSGP(hs.Matern52(), [0, 10], key=KEY)
    slopes = jax.jit(jax.vmap(jax.grad(gp)))(jnp.array([1.0, -999.0]))
    assert np.isnan(slopes).tolist() == [False, True]


def test_nan_in_one_groups_weights_stays_there(accelerator):
    accelerator("gpu")
    x = np.linspace(0, 1, 57)
    gp = hs.HSGP(hs.Matern52(), x, m=11, groups=3, key=KEY)
    group = np.arange(57) % 3
    beta = gp.beta.at[4, 1].set(jnp.nan)
    for call in (gp, jax.jit(lambda *a, **k: gp(*a, **k))):
        assert np.array_equal(np.isnan(call(x, group, beta=beta)), group == 1)


def test_a_kernel_prints_its_parameters():
    assert repr(hs.Matern52(2.0, [3.0, 4.0])) == "Matern52(alpha=2, rho=[3, 4])"
    assert "Periodic(alpha=None, rho=0.5, period=7.0" in repr(
        hs.HSGP(hs.Periodic(None, 0.5, 7), [0])
    )
    printed = []
    jax.jit(lambda kernel: printed.append(repr(kernel)))(hs.Matern52())
    assert printed == ["Matern52(log_alpha=f32[], log_rho=f32[])"]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1.7e9, 1.7e9 + 3.15e7], {}, "rho is 1, but x ranges over 3.15e\\+07"),
        ([0, 1], {"m": 10**8}, "100,000,000 functions is above the limit"),
        ([0, 1], {"groups": 10**8}, "× 100,000,000 weights"),
    ],
)
def test_a_size_beyond_the_limit_is_refused(x, options, message):
    with pytest.raises(MemoryError, match=message):
        hs.HSGP(hs.Matern52(), x, **options)
