import json
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import assert_portable
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax._arrays import dot

X = np.linspace(0, 1, 3000)
PLANE = np.column_stack([X, np.random.default_rng(0).uniform(size=3000)])


@pytest.mark.slow
def test_the_layer_as_an_accelerator_gets_it(accelerator):
    """Every kind of term gives the defining sum, and lowers for CUDA and TPU with no scatter."""
    line = hs.Matern(nu=2.0) + hs.Periodic() + hs.Warped(hs.Matern32())
    x = np.column_stack([PLANE, np.arange(3000) % 3])
    kernel = line.on(0) + hs.Matern32().on([0, 1]) + hs.Categorical(3).on(2)
    gp = hs.HSGP(kernel, x, m=61, key=jax.random.key(0))

    def run(structure, *leaves):
        gp, points = jax.tree.unflatten(structure, leaves)
        return gp(points), jax.tree.leaves(jax.grad(lambda gp: jnp.sum(gp(points) ** 2))(gp))

    expected = jax.jit(lambda gp: dot(gp.features(x), gp.scales() * gp.beta))(gp)
    accelerator("gpu")
    assert gp.prepare(x).strategy == "dense+dense+contraction+contraction"
    for points in (gp.prepare(x, "scattered"), jnp.asarray(x)):
        leaves, structure = jax.tree.flatten((gp, points))
        program = partial(run, structure)
        assert "scatter" not in assert_portable(program, *leaves)
        assert_allclose(jax.jit(program)(*leaves)[0], expected, atol=1e-4)


def test_choices_follow_the_device_that_does_the_work(monkeypatch):
    gp, cpu = hs.HSGP(hs.Matern32(), X, m=503, key=jax.random.key(0)), jax.devices("cpu")[0]
    expected, x = gp(X), X.astype(np.float32)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(None):
        assert gp.prepare(x).strategy == "contraction"
        assert gp.prepare(jax.device_put(x, cpu)).strategy in ("grid", "scattered")
    with jax.default_device(cpu):
        assert gp.prepare(x).strategy in ("grid", "scattered")
    traced = jax.jit(lambda x: gp(x)).trace(x)
    assert "gather" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "gather" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert_allclose(traced.lower().compile()(x), expected, atol=1e-4)


def workers(*arguments):
    script = str(Path(__file__).with_name("sharded_worker.py"))
    processes = [
        subprocess.Popen(
            [sys.executable, script, *map(str, a)],
            stdout=subprocess.PIPE,
            text=True,
            # Nothing that they compile may depend on the order of a set.
            env=os.environ | {"PYTHONHASHSEED": str(seed)},
        )
        for seed, a in enumerate(arguments, 1)
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def expected():
    import sharded_worker

    return sharded_worker.results(lambda a: a.astype(np.float32))


def assert_same(result, expected):
    for ours, theirs in zip(result["gradients"], expected["gradients"], strict=True):
        assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
    assert_allclose(result["fit"], expected["fit"], rtol=1e-3)
    # No collective moves anything near a device's share of the rows.
    assert 0 < result["largest message"] < 40_000
    assert_allclose(result["pure"], expected["pure"], rtol=5e-3)
    # A triangle of 22 × 22 for each of two groups, from each of four devices.
    assert 0 < result["pure message"] <= 8 * 22**2
    assert_allclose(result["counts"], expected["counts"], rtol=0.01)


def test_sharded_rows_give_the_fit_of_whole_ones():
    code = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import hsgp_jax as hs

rng = np.random.default_rng(0)
x = rng.uniform(size=600)
y = np.sin(9 * x) + 0.3 * rng.normal(size=600)
gp = hs.HSGP(hs.Matern52(1, 0.3), [0, 1], m=20, c=3)
rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
fit = hs.condition(gp, *jax.device_put((x, y), rows), hs.likelihoods.Gaussian(0.3))
sines = np.sin(np.outer(x + 1, np.arange(1, 21)) * np.pi / 3) / 1.5**0.5
design = sines * np.asarray(gp.scales())
beta = np.linalg.solve(design.T @ design + 0.09 * np.eye(20), design.T @ y)
np.testing.assert_allclose(fit.gp.beta, beta, atol=5e-3)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_four_devices(expected):
    assert_same(workers(["Explicit", 4])[0], expected)


@pytest.mark.slow
def test_two_processes_that_hold_their_own_rows(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for result in workers(["Auto", 2, port, 0], ["Auto", 2, port, 1]):
        assert_same(result, expected)


@pytest.mark.slow
def test_a_default_device_is_followed_by_threads_and_chunks():
    code = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import hsgp_jax as hs
from hsgp_jax.inference._compile import Bound

used, run = [], Bound.device
def recorded(*args):
    result = run(*args)
    used.extend(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
    return result
Bound.device = recorded

x = np.linspace(0, 1, 30)
with jax.default_device(jax.devices()[1]):
    hs.fit(hs.HSGP(hs.Matern52(), x, m=32, c=5), [(x, x + np.sin(99 * x))], priors={"rho": 0.5})
    chunked = len(used)
    hs.regress("y ~ 1", {"y": x}, method=hs.NUTS(2, 20, 10))
assert 0 < chunked < len(used) and set(used) == {1}, used
"""
    subprocess.run([sys.executable, "-c", code], check=True)
