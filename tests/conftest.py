import gc
import os
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from hsgp_jax.bases._strategy import Planner

# These halve the time that tests compile for. Later releases of XLA refuse the second flag.
_FLAGS = ["--xla_backend_optimization_level=1"]
_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
# Tracing makes many small objects, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def accelerator(monkeypatch):
    """Takes a GPU's or a TPU's branches on the CPU. Use shapes that no other test has."""

    plan = Planner.__call__

    def pretend(platform):
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        monkeypatch.setattr(Planner, "__call__", lambda self, _, *a: plan(self, platform, *a))

    return pretend


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("HSGP_JAX_DATA"):
        pytest.skip("HSGP_JAX_DATA does not name the folder of published data sets")
    return Path(os.environ["HSGP_JAX_DATA"])


COMPILED = []


def _listen(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        COMPILED.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextmanager
def compilations():
    """The names of the programs that were compiled within the block, once it ends."""
    names, before = [], len(COMPILED)
    yield names
    names += COMPILED[before:]


def assert_portable(function, *args):
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(
            jax.jit(function),
            platforms=[platform],
            disabled_checks=[jax.export.DisabledSafetyCheck.custom_call("cusolver_potrf_ffi")],
        )(*args)
        text = exported.mlir_module()
        assert "callback" not in text and "f64" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products)
    return text
