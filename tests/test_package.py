import subprocess
import sys
from pathlib import Path

import pytest

import hsgp_jax as hs
from tools import api_reference

ORDER = [
    "bases",
    "kernels",
    "gp",
    "likelihoods",
    "optimize",
    "tables",
    "inference",
    "conditioning",
    "regression",
    "formula",
    "epi",
    "saving",
]


def test_public_names_and_signatures_are_pinned():
    """A released line of public_api.txt may gain optional arguments, but nothing may go."""
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    assert [name + signature for _, name, signature, _ in api_reference.entries()] == pinned


def test_everything_public_is_documented():
    assert [name for _, name, _, doc in api_reference.entries() if not doc] == []
    assert api_reference.PATH.read_text(encoding="utf-8") == api_reference.render(), (
        "run `make api`"
    )


@pytest.mark.parametrize("package", ORDER[:-1])
def test_imports_run_one_way(package):
    for path in (Path(hs.__file__).parent / package).rglob("*.py"):
        for later in ORDER[ORDER.index(package) + 1 :]:
            assert f"..{later}." not in path.read_text(encoding="utf-8"), path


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
    from hsgp_jax._plot import figure_and_axes

    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        figure_and_axes(1)
