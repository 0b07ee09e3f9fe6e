"""The pictures in the docs, from the accuracy benchmark's figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from benchmarks.calibration.cells import COVERED
from benchmarks.calibration.streams import ORDERS, PLANTED, SIZES, Stream

_FLOOR = 1e-5
_METHODS = [
    "Summary",
    "LevelSets",
    "LpSampler(1)",
    "LpSampler(2)",
    "Reservoir",
    "HeavyHitters",
    "DataSketches HLL",
    "DataSketches theta A-not-B",
    "DataSketches frequent items",
]
_PERCENT = ticker.FuncFormatter(lambda error, _: f"{100 * error:g}%")


def _style(method: str) -> dict[str, Any]:
    dashes = "--" if method.startswith("DataSketches") else "-"
    return {
        "color": f"C{_METHODS.index(method)}",
        "linestyle": dashes,
        "marker": "o",
        "markersize": 3,
        "label": method,
    }


def per_byte(results: dict[str, Any], path: Path) -> None:
    questions = ["F0", "F1", "F2", "top counts"]
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    grid, handles = figure.subplots(len(results), len(questions), sharex=True, sharey=True), {}
    for row, (workload, result) in zip(grid, results.items(), strict=True):
        for axes, question in zip(row, questions, strict=True):
            for method, points in result["curves"][question].items():
                stored, errors = np.array(points).T
                (handles[method],) = axes.loglog(stored / 1024, np.maximum(errors, _FLOOR), **_style(method))
            handles["exact table"] = axes.axvline(result["exact table"] / 1024, color="black", linestyle=":")
            axes.set_title(f"{workload}: {question}", fontsize=10)
            axes.yaxis.set_major_formatter(_PERCENT)
            axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
            axes.grid(alpha=0.3)
    figure.supxlabel("stored KB")
    figure.supylabel("root-mean-square error (0.001% stands for less, or exact)")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


def against_alpha(results: dict[str, dict[Any, float]], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for method, errors in results.items():
        alphas = np.array(list(errors), float)
        axes.loglog(1 / (1 - alphas), list(errors.values()), **_style(method))
    first = next(iter(results["Summary"].values())) * np.sqrt(1 - alphas[0])
    axes.loglog(1 / (1 - alphas), first / np.sqrt(1 - alphas), "k:", label="the paper's 1/√(1−α)")
    axes.set_xticks(1 / (1 - alphas), [f"{alpha:g}" for alpha in alphas])
    axes.set_yticks([0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(_PERCENT)
    axes.set(xlabel="α, the share forgotten", ylabel="root-mean-square error of F1 at 64 KB")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=90)


def calibration(intervals: dict[str, Any], path: Path) -> None:
    """The least coverage and the greatest width over the orders, with and without forgets."""
    shown = [("Summary", "F2"), ("Summary", "F4"), ("LevelSets", "F4"), ("LpSampler(2)", "F4")]
    figure = Figure(figsize=(12, 6), layout="constrained")
    grid = figure.subplots(2, len(shown), sharex=True, sharey="row")
    for (above, below), (way, question) in zip(grid.T, shown, strict=True):
        for planted in PLANTED:
            names = [
                [
                    str(Stream("planted", forgets, planted, size, order))
                    for forgets in (False, True)
                    for order in ORDERS
                ]
                for size in SIZES
            ]
            cells = [[intervals[way][question][name] for name in row] for row in names]
            above.plot(
                SIZES,
                [min(cell["covered"] for cell in row) for row in cells],
                "o-",
                label=f"{planted:,} planted",
            )
            below.loglog(SIZES, [max(cell["width"] for cell in row) for row in cells], "o-")
        above.axhline(COVERED, color="black", linestyle=":", label="required")
        above.set(title=f"{way}: {question}", ylim=(0.8, 1.01))
        below.set_xticks(SIZES, [f"{size:g}" for size in SIZES])
        for axes in above, below:
            axes.minorticks_off()
            axes.grid(alpha=0.3)
        above.yaxis.set_major_formatter(_PERCENT)
    grid[0, 0].set_ylabel("95% intervals that held the truth")
    grid[1, 0].set_ylabel("width over the truth")
    figure.supxlabel("a planted item's count, over the sketch's noise level")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)
