import gc
import os
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from matplotlib import pyplot

from benchmarks import _tools
from benchmarks.gpu.pretend import pretend

# These halve the time that tests compile for. Later releases of XLA refuse the second flag.
_FLAGS = ["--xla_backend_optimization_level=1"]
_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
# Or the first worker would take three quarters of a GPU's memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
# Tracing makes many small objects, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--pretend",
        choices=["gpu", "tpu"],
        help="run as on a machine with this accelerator, whose branches the CPU then takes",
    )


def pytest_configure(config):
    # The workers share what they compile, and a later run compiles only what has changed.
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if config.getoption("pretend"):
        stack = ExitStack()
        stack.enter_context(pretend(config.getoption("pretend")))
        config.add_cleanup(stack.close)


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.default_backend()}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as `slow` the cases that `slow_cases` names, and those that `quick_cases` does not."""
    for item in items:
        case = item.callspec.id if hasattr(item, "callspec") else None
        for marker in item.iter_markers("slow_cases"):
            if any(fnmatchcase(case, pattern) for pattern in marker.args):
                item.add_marker("slow")
        for marker in item.iter_markers("quick_cases"):
            if not any(fnmatchcase(case, pattern) for pattern in marker.args):
                item.add_marker("slow")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Beside an accelerator, only the tests that are marked `device` use it."""
    if jax.default_backend() != "cpu":
        anywhere = item.get_closest_marker("device") or "accelerator" in item.fixturenames
        jax.config.update("jax_default_device", None if anywhere else jax.devices("cpu")[0])
        # For the processes that a test starts.
        os.environ["JAX_PLATFORMS"] = "cpu"


def peer(name):
    """The module of another library or of a data package. Without it, the test is skipped."""
    try:
        return _tools.peer(name)
    except _tools.Absent as reason:
        pytest.skip(str(reason))


def in_polars(table):
    # Polars reads pandas's columns through Arrow.
    peer("pyarrow")
    return peer("polars").from_pandas(table)


@pytest.fixture(autouse=True)
def close_figures():
    """Or the test that happens to open the twenty-first would get Matplotlib's warning."""
    yield
    pyplot.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def accelerator():
    """Call it with "gpu" or "tpu" to take those branches. Use shapes that no other test has."""
    with ExitStack() as stack:
        yield lambda platform: stack.enter_context(pretend(platform))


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
