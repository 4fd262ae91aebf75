"""python -m benchmarks [--quick] [core | models | a benchmark's name ...]"""

import argparse
import json
import os
import platform
from importlib.metadata import version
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
from .models import (
    coverage,
    differential,
    families,
    fidelity,
    inference,
    large,
    longitudinal,
    nowcast,
    rt,
    warps,
)

SUITES = {
    "core": [
        studies.studies,
        cliffs.cliffs,
        layer.gradients,
        transforms.transforms,
        layer.strategies,
        layer.scaling,
        habits.single_points,
        habits.minibatches,
        gaussian.marginal,
        gaussian.error,
        gaussian.fits,
        gaussian.estimators,
        pure.pure,
        pure.batches,
        pure.single_precision,
        versus_gpjax.gpjax,
        memory.memory,
        first_calls.first_calls,
    ],
    "models": [
        fidelity.fidelity,
        differential.differential,
        warps.warps,
        coverage.coverage,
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
        nowcast.nowcast_groups,
        nowcast.backtest,
        nowcast.calibration,
        nowcast.few_cases,
    ],
}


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
    device = jnp.zeros(()).device
    machine = {
        "device": f"{device.device_kind} ({device.platform})",
        "platform": platform.machine(),
        "cores": os.cpu_count(),
    }
    machine |= {name: version(name) for name in ("jax", "numpyro", "tinygp")}
    for benchmark in (f for name in options.names for f in choices[name]):
        name, rows = benchmark.__name__, list(benchmark(options.quick))
        if not rows:
            continue
        exponents = _report.plot(rows, options.output / f"{name}.png") if "axis" in rows[0] else []
        text = "\n\n".join(
            [
                f"## {name}, on {machine['device']}",
                *(_report.table(part) for part in (rows, exponents) if part),
            ]
        )
        print(text, end="\n\n", flush=True)
        (options.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        results = {"machine": machine, "quick": options.quick, "rows": rows, "exponents": exponents}
        (options.output / f"{name}.json").write_text(json.dumps(results, indent=1, default=float))
        jax.clear_caches()


if __name__ == "__main__":
    main()
