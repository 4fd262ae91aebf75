import subprocess
import sys
from pathlib import Path

import pytest

from tools import api_reference


def test_public_names_and_signatures_are_pinned():
    """A released line of public_api.txt may gain optional arguments, but nothing may go."""
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    assert [name + signature for _, name, signature, _ in api_reference.entries()] == pinned


def test_everything_public_is_documented():
    assert [name for _, name, _, doc in api_reference.entries() if not doc] == []
    assert api_reference.PATH.read_text(encoding="utf-8") == api_reference.render(), (
        "run `make api`"
    )


def test_the_layer_loads_nothing_else():
    code = """
import sys, jax, hsgp_jax as hs
# This raises once a backend has started.
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
gp = hs.HSGP(hs.Matern32(), [0, 1])
jax.grad(lambda gp: gp([0.5]).sum())(gp)
loaded = {"numpyro", "optax", "narwhals", "pandas", "matplotlib", "tqdm"} & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_extra_is_named(monkeypatch):
    from hsgp_jax.reporting._plot import figure_and_axes

    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        figure_and_axes(1)
