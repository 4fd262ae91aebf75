"""Draw the README's plot from the results of `python -m benchmarks marginal`.

python docs/scaling.py [the path of marginal.json]
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

_RESULTS = Path("output/benchmarks/marginal.json")
_PLOT = Path(__file__).with_suffix(".png")

# The benchmark's name for a method → its label, its color and its line's style.
_CURVES = {
    "dense Laplace": ("dense GP, counts", "tab:orange", "--"),
    "tinygp dense": ("dense GP, Gaussian noise", "tab:orange", "-"),
    "hsgp-jax, Laplace": ("hsgp-jax, counts", "tab:blue", "--"),
    "hsgp-jax": ("hsgp-jax, Gaussian noise", "tab:blue", "-"),
}


def draw(rows: list[dict]) -> Figure:
    """The time of a gradient against the number of points, with a label at each curve's end."""
    figure = Figure(figsize=(7.2, 3.8), layout="constrained")
    axes = figure.subplots()

    for method, (label, color, style) in _CURVES.items():
        sizes = [row["T"] for row in rows if row["method"] == method]
        times = [row["gradient ms"] for row in rows if row["method"] == method]
        axes.loglog(sizes, times, color=color, linestyle=style, marker="o")
        end = (sizes[-1], times[-1])
        axes.annotate(label, end, (10, 0), textcoords="offset points", color=color, va="center")

    ticks = sorted({row["T"] for row in rows})
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks])
    axes.set_yticks([1, 10, 100, 1_000, 10_000], ["1 ms", "10 ms", "0.1 s", "1 s", "10 s"])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("number of points, T")
    axes.set_title("Time for one gradient of the log marginal likelihood", loc="left")
    return figure


def main() -> None:
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else _RESULTS
    results = json.loads(path.read_text(encoding="utf-8"))
    draw(results["rows"]).savefig(_PLOT, dpi=110)


if __name__ == "__main__":
    main()
