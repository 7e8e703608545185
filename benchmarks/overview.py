"""The README's picture: the mean error against the number of model runs, for `solve` and its peers.

python -m benchmarks.overview --resume results.jsonl

Each point is a median over seeds. At each budget, a peer has the setting that was best in hindsight. The peers'
results do not depend on torchlis, so after a change delete only the lines of the file that start with `["solve`.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.cases import Results
from benchmarks.problems import FIGURES
from benchmarks.suite import Row, run_peer, solve_row

SEEDS = range(3)
# Of the six problems with targets in the benchmarks' first table, these are the cheapest. They include the one on
# which a peer comes closest, and the one on which `solve` does worst.
PROBLEMS = {
    "lynx_hare": ("Predators and prey\n6 parameters", (100, 200, 400, 800)),
    "bruno": ("Enzyme kinetics\n13 parameters", (200, 400, 800, 1600)),
    "aquifer": ("Groundwater\n1,600 parameters", (75, 150, 300, 600)),
}
PEERS = {"esmda": ("ES-MDA", "#D55E00", "s"), "gauss_newton": ("Gauss–Newton and Laplace", "#009E73", "^")}
BLUE = "#0072B2"


def peer_error(results: Results, peer: str, row: Row) -> float:
    """The median mean error at the best setting; NaN if the budget is too small for the peer to give a result."""
    trials = [results.get(f"{peer} {row} {row.budget} {seed}", partial(run_peer, peer, row, seed)) for seed in SEEDS]
    medians = [np.median([trial.get(setting, [np.inf])[0] for trial in trials]) for setting in set().union(*trials)]
    return min(medians, default=np.nan)


def draw_problem(axes: Axes, results: Results, name: str) -> None:
    title, budgets = PROBLEMS[name]
    rows = [Row(name, budget, None) for budget in budgets]
    for peer, (label, colour, marker) in PEERS.items():
        errors = [peer_error(results, peer, row) for row in rows]
        axes.plot(budgets, errors, color=colour, marker=marker, label=label)
        print(name, label, np.round(errors, 3), flush=True)
        if np.isnan(errors).all():
            axes.text(
                0.04, 0.95, "Gauss–Newton needs more\nruns than this", color=colour, va="top", transform=axes.transAxes
            )
    trials = [
        [results.get(f"solve {row} {row.budget} {seed}", partial(solve_row, row, seed)) for seed in SEEDS]
        for row in rows
    ]
    errors = [np.median([trial["error"] for trial in each]) for each in trials]
    passed = [np.mean([trial["verdict"] == "approximate" for trial in each]) > 0.5 for each in trials]
    print(name, "torchlis", np.round(errors, 3), "passed:", *passed, flush=True)
    axes.plot(budgets, errors, color=BLUE, linewidth=2.5)
    axes.scatter(budgets, errors, 55, [BLUE if good else "white" for good in passed], edgecolors=BLUE, zorder=3)
    axes.set(xscale="log", yscale="log", xlabel="budget of model runs", title=title)
    axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    results, figure = Results(parser.parse_args().resume), Figure(figsize=(9, 3.6), layout="constrained")
    for axes, name in zip(row := figure.subplots(1, len(PROBLEMS), sharey=True), PROBLEMS, strict=True):
        draw_problem(axes, results, name)
    row[0].set_ylabel(f"error of the mean, in posterior sd\n(median of {len(SEEDS)} seeds)")
    ours = [
        Line2D([], [], color=BLUE, linewidth=2.5, marker="o", label="torchlis"),
        Line2D([], [], color=BLUE, linestyle="", marker="o", markerfacecolor="white", label="torchlis, when it warns"),
    ]
    figure.legend(
        handles=[*ours, *row[0].get_legend_handles_labels()[0]], loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(FIGURES / "overview.png", dpi=120)


if __name__ == "__main__":
    main()
