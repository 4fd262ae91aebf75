"""What a GPU is given: large chunks and batches, and nothing that is small and serial."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax import _linalg
from hsgp_jax._devices import GPU_CHUNK_BYTES
from hsgp_jax.inference._compile import for_many_rows, in_float64


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def largest_bytes(source):
    shapes = re.findall(r"tensor<([\dx]+)xf32>", source)
    return max(4 * np.prod(list(map(int, shape.split("x")))) for shape in shapes)


def test_chunks_are_sized_by_bytes_and_a_batch_shares_them(accelerator):
    accelerator("gpu")
    gp = hs.HSGP(hs.Matern32(), [0, 1], m=251)
    points = gp.prepare(np.linspace(0, 1, 100_001))

    def evaluate(beta, points):
        return gp(points, beta=beta)

    assert "while" not in for_cuda(evaluate, gp.beta, points)
    draws = for_cuda(jax.vmap(evaluate, (0, None)), jnp.zeros((300, 251)), points)
    assert "while" in draws and largest_bytes(draws) <= GPU_CHUNK_BYTES


def test_a_pass_over_many_rows_takes_chunks_that_fill_the_budget(accelerator):
    accelerator("gpu")
    gp = hs.HSGP(hs.Matern32(), [0, 1], m=251)
    rows = jax.ShapeDtypeStruct((10**7,), np.float32)
    source = for_cuda(lambda x, y: hs.MarginalLikelihood(gp, x, y), rows, rows)
    assert 0.9 < largest_bytes(source) / GPU_CHUNK_BYTES < 1.1


@pytest.mark.device
def test_a_stack_of_matrices_is_factored_in_one_call(accelerator, x64, rng):
    accelerator("gpu")
    roots = np.tril(rng.uniform(1, 2, (7, 5, 5)))
    matrices = jnp.asarray(roots @ roots.mT)

    def whiten(matrices):
        return _linalg.invert_lower(_linalg.cholesky(matrices))

    assert re.search(r"potrf.*tensor<7x5x5xf64>", for_cuda(whiten, matrices))
    assert_allclose(jax.jit(whiten)(matrices), np.linalg.inv(roots), atol=1e-9)


@pytest.mark.device
def test_an_exact_gp_factors_its_groups_together(accelerator, x64):
    accelerator("gpu")
    x, rhos = np.linspace(0, 1, 11), np.array([0.1, 0.2, 0.4])
    gp = hs.ExactGP(hs.Matern12(), x, groups=3, key=jax.random.key(0))

    def values(rhos):
        return gp(kernel=jax.vmap(hs.Matern12)(np.ones(3), rhos))

    def by_numpy(rhos):
        roots = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / rhos[:, None, None]))
        return np.einsum("gij,jg->ig", roots, gp.beta)

    assert re.search(r"potrf.*tensor<3x11x11xf64>", for_cuda(values, rhos))
    assert_allclose(jax.jit(values)(rhos), by_numpy(rhos), atol=1e-9)
    slopes = (by_numpy(rhos + 1e-6) - by_numpy(rhos - 1e-6)).sum(axis=0) / 2e-6
    assert_allclose(jax.jit(jax.grad(lambda rhos: values(rhos).sum()))(rhos), slopes, rtol=1e-6)


def test_serial_work_goes_to_the_host_and_large_work_comes_back(accelerator, monkeypatch):
    accelerator("gpu")
    host = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [host if backend else "gpu"])
    with in_float64(), in_float64():
        assert jax.default_device.value == host
        with for_many_rows(False), in_float64():
            assert jax.default_device.value == "gpu"
    assert jax.default_device.value is None
    with jax.default_device("gpu"), in_float64():
        assert jax.default_device.value == "gpu"


def test_without_a_cpu_backend_the_work_stays_where_it_is(accelerator, monkeypatch):
    def only_a_gpu(backend=None):
        if backend:
            raise RuntimeError("Unknown backend cpu")
        return ["gpu"]

    accelerator("gpu")
    monkeypatch.setattr(jax, "local_devices", only_a_gpu)
    with in_float64():
        assert jax.default_device.value is None and jax.enable_x64.value


@pytest.mark.slow
def test_where_each_kind_of_fit_runs():
    """Of two CPU devices, the first plays a GPU and the second the host."""
    code = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.inference._compile import Bound
from hsgp_jax.regression.iterative import _system

gpu, host = jax.devices()
jax.default_backend = lambda: "gpu"
jax.local_devices = lambda backend=None, **_: [host if backend else gpu]
used = {}

def recording(function, name):
    def recorded(*args):
        result = function(*args)
        for leaf in jax.tree.leaves(result):
            used.setdefault(name(*args), set()).update(leaf.devices())
        return result
    return recorded

Bound.device = recording(Bound.device, lambda _, f, *a: getattr(f, "__name__", ""))
compiled = _system._compiled
_system._compiled = lambda method: recording(compiled(method), lambda *_: "iterative")

rng = np.random.default_rng(0)
x = np.linspace(0, 1, 30)
hs.regress("y ~ 1", {"y": x}, method=hs.NUTS(2, 20, 10))
epi.estimate_rt({"date": np.arange(30), "confirm": rng.poisson(50, 30)}, [0, 0.5, 0.5])
assert len(used) > 1 and set().union(*used.values()) == {host}, used
hs.fit(hs.HSGP(hs.Matern52(), x, m=32, c=5), [(x, x + np.sin(99 * x))], priors={"rho": 0.5})
assert used["_products"] == {gpu}, used
plane = rng.uniform(size=(5000, 2))
rough = {"alpha": 1.0, "rho": 0.03, "sigma": 0.2}
fit = hs.fit(hs.Matern32(), plane, rng.normal(size=5000), priors=rough)
assert "iterative" in fit.summary() and used["iterative"] == {gpu}, used
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
