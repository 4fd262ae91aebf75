"""Rows of results as a Markdown table, fitted exponents and log-log plots."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ._tools import Row

_CURVES = (
    "forward ms",
    "gradient ms",
    "compile s",
    "tables MB",
    "first s",
    "later s",
    "peak GB",
    "mean error / sd",
)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value).replace("|", "\\|")


def table(rows: list[Row]) -> str:
    """Rows are sorted by their "order", if they have one. Remarks come last in a row."""
    rows = sorted(rows, key=lambda row: row.get("order", 0))
    names = dict.fromkeys(name for row in rows for name in row if name not in ("axis", "order"))
    names = sorted(names, key=lambda name: name in ("note", "fault"))
    lines = [names, ["---"] * len(names), *([_cell(row.get(n, "")) for n in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def write(name: str, rows: list[Row], run: Row, folder: Path, exponents: list[Row]) -> str:
    """Write a benchmark's tables and its JSON into `folder`, and return the tables."""
    heading = f"## {name}, on {run['machine']['device']}"
    if run["quick"]:
        heading += ": a quick run, whose times mean nothing"
    text = "\n\n".join([heading, *(table(part) for part in (rows, exponents) if part)])
    (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    results = run | {"rows": rows, "exponents": exponents}
    (folder / f"{name}.json").write_text(json.dumps(results, indent=1, default=float))
    return text


def plot(rows: list[Row], path: Path) -> list[Row]:
    """Draw rows that vary along an "axis", and return each curve's slope over its last three
    points.
    """
    axes = list(dict.fromkeys(row["axis"] for row in rows))
    measures = [name for name in _CURVES if name in rows[0]]
    exponents = []
    figure = Figure(figsize=(4 * len(measures), 3.2 * len(axes)), layout="constrained")
    for panels, axis in zip(
        figure.subplots(len(axes), len(measures), squeeze=False), axes, strict=True
    ):
        for method in dict.fromkeys(row["method"] for row in rows):
            own = [row for row in rows if (row["axis"], row["method"]) == (axis, method)]
            if len(own) < 2:
                continue
            exponents.append({"method": method, "exponent in": axis})
            for ax, measure in zip(panels, measures, strict=True):
                x, y = ([row[name] for row in own] for name in (axis, measure))
                slope = exponents[-1][measure] = np.polyfit(np.log(x[-3:]), np.log(y[-3:]), 1)[0]
                ax.loglog(x, y, "o-", label=f"{method} (slope {slope:.2f})")
                ax.set(xlabel=axis, ylabel=measure)
                ax.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)
    return exponents
