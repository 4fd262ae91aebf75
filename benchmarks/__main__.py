"""python -m benchmarks [--quick] [core | models | gpu | a benchmark's name ...]"""

import argparse
import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import distributions
from pathlib import Path

import jax
import jax.numpy as jnp

from . import (
    _report,
    cliffs,
    first_calls,
    gaussian,
    habits,
    layer,
    memory,
    pure,
    studies,
    transforms,
    versus_gpjax,
)
from ._tools import Absent, Row
from .defaults.real import default_fits, default_gradients, default_sizes
from .gpu.fits import gpu_fits
from .gpu.layer import gpu_layer
from .gpu.maps import gpu_maps
from .joint.accuracy import joint_coverage, motorcycle
from .joint.speed import joint_gpjax, joint_sizes
from .models import (
    coverage,
    differential,
    families,
    fidelity,
    inference,
    large,
    longitudinal,
    maps,
    warps,
    weak,
)
from .outbreaks import nowcast, rt

SUITES = {
    "core": [
        studies.studies,
        cliffs.cliffs,
        layer.gradients,
        layer.single_calls,
        transforms.transforms,
        layer.strategies,
        layer.scaling,
        habits.single_points,
        habits.minibatches,
        gaussian.marginal,
        gaussian.error,
        gaussian.fits,
        gaussian.estimators,
        default_fits,
        default_sizes,
        default_gradients,
        pure.pure,
        pure.batches,
        pure.single_precision,
        maps.maps,
        versus_gpjax.gpjax,
        joint_sizes,
        joint_gpjax,
        memory.memory,
        first_calls.first_calls,
    ],
    "models": [
        fidelity.fidelity,
        differential.differential,
        weak.weak_terms,
        warps.warps,
        coverage.coverage,
        joint_coverage,
        motorcycle,
        families.families,
        memory.long_lived,
        habits.centering,
        inference.svi,
        longitudinal.tutorial,
        longitudinal.proteins,
        inference.nuts,
        longitudinal.longitudinal,
        longitudinal.exact,
        cliffs.sweep,
        large.satellite,
        large.field,
        large.long_series,
        rt.rt_speed,
        rt.rt_coverage,
        rt.rt_warnings,
        rt.rt_regions,
        nowcast.nowcast_speed,
        nowcast.nowcast_sizes,
        nowcast.backtest,
        nowcast.nowcast_kinds,
    ],
    "gpu": [gpu_layer, gpu_fits, gpu_maps],
}
# Those whose versions are recorded with the results, where they are installed.
_PACKAGES = (
    "jax",
    "jaxlib",
    "numpy",
    "numpyro",
    "tinygp",
    "finufft",
    "gpjax",
    "gpboost",
    "gpytorch",
    "torch",
)


def _machine() -> Row:
    device = jnp.zeros(()).device
    installed = {package.name: package.version for package in distributions()}
    return {
        "device": f"{device.device_kind} ({device.platform})",
        "platform": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | {name: installed[name] for name in _PACKAGES if name in installed}


def _run(benchmark: Callable[[bool], Iterator[Row]], run: Row, folder: Path) -> list[Row]:
    """Its files are written after each row, so that a run which is cut short keeps what it has."""
    name = benchmark.__name__
    rows: list[Row] = []
    try:
        for row in benchmark(run["quick"]):
            rows.append(row)
            _report.write(name, rows, run, folder, [])
    except Absent as reason:
        print(f"Skipped {name}: {reason}", end="\n\n", flush=True)
    if rows:
        exponents = _report.plot(rows, folder / f"{name}.png") if "axis" in rows[0] else []
        print(_report.write(name, rows, run, folder, exponents), end="\n\n", flush=True)
    jax.clear_caches()
    return rows


def main() -> None:
    choices = SUITES | {f.__name__: [f] for suite in SUITES.values() for f in suite}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", default=["core"], help=", ".join(choices))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(choices):
        parser.error(f"unknown benchmark {sorted(unknown)}; choose from {', '.join(choices)}")
    options.output.mkdir(parents=True, exist_ok=True)
    # A GPU's memory is shared with the processes of `isolated`, and its matmuls would round a
    # peer's answer more coarsely than ours.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_default_matmul_precision", "highest")
    run = {"machine": _machine(), "quick": options.quick}
    faults = 0
    for benchmark in (f for name in options.names for f in choices[name]):
        faults += sum("fault" in row for row in _run(benchmark, run, options.output))
    if faults:
        sys.exit(f"{faults} rows of the tables above have a fault.")


if __name__ == "__main__":
    main()
