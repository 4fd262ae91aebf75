"""The triangles of grouped rows as an accelerator finds them: up a tree, in batched calls."""

import re

import jax
import numpy as np
import pytest
from dense_laplace import L
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax import _devices
from hsgp_jax.conditioning._data import RowArguments, read
from hsgp_jax.conditioning.designs._blocks import BlockDesign

pytestmark = pytest.mark.device

ROWS = 1501
GROUPS = {
    "even": lambda rng: rng.integers(0, 12, ROWS),
    "one holds most": lambda rng: np.where(rng.random(ROWS) < 0.9, 5, rng.integers(0, 12, ROWS)),
    "only the last": lambda rng: np.full(ROWS, 11),
    "some are empty": lambda rng: rng.choice([0, 3, 4, 10], ROWS),
}


def triangles_of(gp, data):
    data = data.cleaned()
    design = data.design(gp)
    assert isinstance(design, BlockDesign)
    return design.triangle(data.weights, data.y)


@pytest.mark.parametrize("chunk_bytes", [2**28, 2**14], ids=["one chunk", "many chunks"])
def test_each_triangle_is_a_root_of_its_groups_products(chunk_bytes, accelerator, monkeypatch, rng):
    accelerator("gpu")
    monkeypatch.setattr(_devices, "GPU_CHUNK_BYTES", chunk_bytes)
    gp = hs.HSGP(hs.Matern32(), [0, 1], m=6, c=1.5, groups=12)
    triangles = jax.jit(lambda data: triangles_of(gp, data))
    for name, draw in GROUPS.items():
        group = draw(rng)
        x, y, weights = rng.random((3, ROWS))
        # Whole blocks in the middle of a group count for nothing.
        weights[400:800] = 0
        data = read(gp, x, L.Gaussian(), RowArguments(y, group, weights=weights))[0]
        found = np.asarray(triangles(data), float)
        sines = np.sin(np.outer(x + 0.25, np.arange(1, 7)) * np.pi / 1.5) / 0.75**0.5
        rows = np.column_stack([sines, np.ones(ROWS), y])
        expected = np.array([(rows.T * weights * (group == g)) @ rows for g in range(12)])
        assert_allclose(found.mT @ found, expected, atol=1e-5 * expected.max(), err_msg=name)
        assert not np.tril(found, -1).any()


def test_a_thousand_groups_take_batched_calls(accelerator):
    accelerator("gpu")
    gp = hs.HSGP(hs.Matern32(), [0, 1], m=6, groups=1000)
    zeros = np.zeros(100_000)
    data = read(gp, zeros, L.Gaussian(), RowArguments(zeros, zeros))[0]
    traced = jax.jit(triangles_of).trace(gp, data)
    source = traced.lower(lowering_platforms=("cuda",)).as_text()
    batches = re.findall(r"geqrf_ffi.*? : \(tensor<(\d+)x\d+x\d+x", source)
    assert len(batches) == source.count("geqrf_ffi") > 0
    assert min(map(int, batches)) >= 1000
