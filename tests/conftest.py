import os
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from hsgp_jax.inference import _compile

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# Most tests are all compilation, so only those marked `heavy` get the optimized code that users do.
OPTIONS, PROGRAMS = _compile._quick_options, _compile._program
jax.config.update("jax_disable_most_optimizations", True)
_compile._quick_options = lambda: OPTIONS() | {"xla_backend_optimization_level": 0}
_compile._program = lru_cache(maxsize=None)(PROGRAMS.__wrapped__)


@pytest.fixture(autouse=True)
def optimize_heavy_tests(request, monkeypatch):
    if heavy := request.node.get_closest_marker("heavy"):
        monkeypatch.setattr(_compile, "_quick_options", OPTIONS)
        monkeypatch.setattr(_compile, "_program", PROGRAMS)
    jax.config.update("jax_disable_most_optimizations", not heavy)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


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


@contextmanager
def compilations():
    """The names of the programs that are compiled within the block."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
