"""The README's picture: the mean error against the number of model runs, for `solve` and its peers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.catalog import jobs, peers
from benchmarks.catalog.jobs import Job
from benchmarks.renewal.markdown import values
from benchmarks.renewal.table import Rows, Table, seeded

SEEDS = 3
PROBLEMS = {
    "lynx_hare": ("Predators and prey\n6 parameters", (100, 200, 400, 800)),
    "bruno": ("Enzyme kinetics\n13 parameters", (200, 400, 800, 1600)),
    "aquifer": ("Groundwater\n1,600 parameters", (75, 150, 300, 600)),
}
STYLES = {"ES-MDA": {"color": "#D55E00", "marker": "s"}, "Gauss–Newton": {"color": "#009E73", "marker": "^"}}
BLUE = "#0072B2"


def _draw_problem(axes: Axes, title: str, points: dict[int, dict]) -> None:
    """Each point is a median over seeds. At each budget, a peer has the setting that was best in hindsight."""
    budgets = list(points)
    for peer, style in STYLES.items():
        errors = [peers.best(point[peer])[0] for point in points.values()]
        axes.plot(budgets, errors, label=peer, **style)
        if np.isinf(errors).all():
            note = f"{peer} needs more\nruns than this"
            axes.text(0.04, 0.95, note, color=style["color"], va="top", transform=axes.transAxes)
    errors = [np.median(values(point["solve"], "error")) for point in points.values()]
    fills = [BLUE if np.mean(values(point["solve"], "passed")) > 0.5 else "white" for point in points.values()]
    axes.plot(budgets, errors, color=BLUE, linewidth=2.5)
    axes.scatter(budgets, errors, 55, fills, edgecolors=BLUE, zorder=3)
    axes.set(xscale="log", yscale="log", xlabel="budget of model runs", title=title)
    axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)


def draw(rows: Rows) -> Figure:
    names = list(dict.fromkeys(job.name for job in rows))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        _draw_problem(axes, PROBLEMS[name][0], {job.budget: row for job, row in rows.items() if job.name == name})
    panels[0].set_ylabel(f"error of the mean, in posterior sd\n(median of {SEEDS} seeds)")
    ours = [
        Line2D([], [], color=BLUE, linewidth=2.5, marker="o", label="torchlis"),
        Line2D([], [], color=BLUE, linestyle="", marker="o", markerfacecolor="white", label="torchlis, when it warns"),
    ]
    theirs = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=[*ours, *theirs], loc="outside lower center", ncols=4, frameon=False)
    return figure


_JOBS = [Job(name, budget) for name, (_, budgets) in PROBLEMS.items() for budget in budgets]
TABLE = Table(
    {job: {"solve": seeded(SEEDS, jobs.trial, job), **peers.trials(SEEDS, job)} for job in _JOBS},
    pictures={"overview.png": draw},
)
