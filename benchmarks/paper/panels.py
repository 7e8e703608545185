"""The results of an experiment, as a table and as a picture."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

_COLOURS = ("#D55E00", "#000000", "#0072B2", "#56B4E9", "#009E73", "#CC79A7")


class Settings(NamedTuple):
    """One repeat of an experiment."""

    seed: int
    quick: bool = False

    def pick(self, full: Any, toy: Any) -> Any:
        return toy if self.quick else full


class Panel(NamedTuple):
    """Named lines over the values `x` of the quantity `axis`. A name "A, B" is drawn as a dashed A."""

    title: str
    axis: str
    x: tuple[float, ...]
    lines: dict[str, list[float]]


def median_panels(repeats: list[list[Panel]]) -> list[Panel]:
    return [
        same[0]._replace(
            lines={name: np.median([p.lines[name] for p in same], axis=0).tolist() for name in same[0].lines}
        )
        for same in zip(*repeats, strict=True)
    ]


def tabulate(panels: list[Panel]) -> str:
    rows = []
    for panel in panels:
        rows.append(f"{panel.title}; {panel.axis} = " + " ".join(f"{x:g}" for x in panel.x))
        rows += [f"  {name:<24}" + "".join(f"{value:>10.3g}" for value in line) for name, line in panel.lines.items()]
    return "\n".join(rows)


def draw(panels: list[Panel], measure: str) -> Figure:
    columns = len(panels) if len(panels) <= 3 else 2
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4 * columns + 2, 3.2 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        kinds = list(dict.fromkeys(name.split(", ")[0] for name in panel.lines))
        for name, line in panel.lines.items():
            kind = kinds.index(name.split(", ")[0])
            colour = _COLOURS[kind + ("PCA" not in kinds)]
            style = {"color": colour, "marker": "^xosDv"[kind], "linestyle": "--" if ", " in name else "-"}
            axes.plot(panel.x, line, label=name, markersize=5, markerfacecolor="none", **style)
        axes.set(title=panel.title, xlabel=panel.axis, yscale="linear" if "‖" in measure else "log")
        if 0 < 20 * panel.x[0] < panel.x[-1]:
            axes.set_xscale("log")
            axes.set_xticks(panel.x, [f"{x:g}" for x in panel.x])
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel(measure)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure
