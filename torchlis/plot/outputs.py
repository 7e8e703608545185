"""What a posterior says about the model's outputs."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import check_type, printable
from torchlis.noise.observations import OutputWhitening
from torchlis.plot.canvas import BLUE, GREEN, GREY, ORANGE, Figure, count_along, panels
from torchlis.plot.parameters import read_places
from torchlis.problem.problem import data_by_output
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import output_groups, read_outputs

_MOST_OUTPUTS = 2000  # that are drawn in one panel, which is more than it has pixels
_MOST_NAMED = 12  # outputs whose names fit below a panel
_MOST_GROUPS = 12  # panels that can still be read on one page
_LONGEST_NAME = 24  # characters, which fit below a panel
_DATED = re.compile(r"(?P<series>.*)[_:](?P<date>(19|20)\d\d-?\d\d-?\d\d)")  # as PEST's observations are often named
_MOST_DATES = 6  # ticks, which then do not touch


class Panel(NamedTuple):
    """Outputs that share a pair of axes, in the order of their positions.

    Attributes:
        title: Their group, or empty text.
        columns: Their indices among all outputs, shape (k,).
        names: The label of each, or else its index.
        x: Their positions, shape (k,).
        axis: What those are: "output" for a mere count, "position" or "date".
    """

    title: str
    columns: Tensor
    names: list[Any]
    x: np.ndarray
    axis: str

    @classmethod
    def of(cls, title: str, columns: Tensor, whitening: OutputWhitening, places: Tensor | None) -> "Panel":
        """At the user's `places`, else at the dates that the labels end in, else side by side."""
        names = whitening.names(columns)
        if places is not None:
            x = places.numpy()
            axis = "position"
        elif (dates := _dates(names)) is not None:
            x = dates
            axis = "date"
        else:
            x = np.arange(len(names)) if isinstance(names[0], str) else columns.numpy()
            axis = "output"
        some = x.argsort(kind="stable")[:: -(-len(x) // _MOST_OUTPUTS)].copy()
        return cls(title, columns[some], [names[row] for row in some], x[some], axis)

    def series(self) -> list[np.ndarray]:
        """The rows that a line may join: those whose labels differ only in their last index, each position once."""
        seen: Counter[tuple[str, Any]] = Counter()
        rows: dict[tuple[str, int], list[int]] = {}
        for row, (name, place) in enumerate(zip(self.names, self.x, strict=True)):
            stem = _split(name)[0]
            seen[stem, place] += 1
            rows.setdefault((stem, seen[stem, place]), []).append(row)
        return [np.array(each) for each in rows.values()]

    def label(self, axes: Any, quantity: str) -> None:
        """Name the axes, and some of the outputs along them."""
        axes.set(xlabel=self.axis, ylabel=quantity)
        if self.title:
            axes.set_title(_short(self.title), parse_math=False, fontsize="medium")
        if self.axis == "date":
            from matplotlib import dates

            axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=_MOST_DATES))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
        elif self.axis == "output" and isinstance(self.names[0], str):
            step = -(-len(self.x) // _MOST_NAMED)
            names = [_short(name) for name in self.names[::step]]
            axes.set_xticks(self.x[::step], names, rotation=30, ha="right", fontsize="small", parse_math=False)
        elif self.axis == "output":
            count_along(axes)


def predictions(
    posterior: Posterior, outputs: Any = None, *, along: Any = None, noise: bool = False, ax: Any = None
) -> Figure:
    """The data, and the median and the central 90% of each output. Forecasts have a colour of their own.

    Each labelled array of outputs has a panel, up to 12. Outputs with positions are joined into bands, one for each
    series, and others are drawn as bars.

    Args:
        posterior: Any that can `predict`.
        outputs: Labels or indices; by default all. Of very many in one panel, 2,000 are drawn.
        along: A position for each of them, such as its time. Labels that are dates serve by default.
        noise: Also draw the 90% that includes the observation noise.
        ax: An `Axes` to draw everything into, or one for each panel.
    """
    check_type(posterior, "posterior", Posterior)
    if noise and not posterior.problem.whitened.observations.is_paired:
        raise ValueError(
            "the outputs of this ObservationModel have no noise of their own, since they are not one for each datum. "
            "Leave noise out, or plot the data that posterior.predict(noise=True) draws."
        )
    whitening = posterior.problem.whitened.observations.whitening
    columns = read_outputs(range(whitening.size) if outputs is None else outputs, whitening.labels, whitening.size)
    places = None if along is None else read_places(along, len(columns))
    groups = [""] * whitening.size if hasattr(ax, "plot") else output_groups(whitening)
    return draw_predictions(posterior, columns, groups, places, noise, ax)


def draw_predictions(
    posterior: Posterior,
    columns: Tensor,
    groups: Sequence[str],
    places: Tensor | None = None,
    noise: bool = False,
    ax: Any = None,
) -> Figure:
    """`predictions` of some outputs, given the group of each of all outputs."""
    whitening = posterior.problem.whitened.observations.whitening
    if ax is None and places is None:
        groups = by_kind(whitening, columns, groups)
    parts, remark = by_group(whitening, columns, groups, places)
    figure, row = panels(ax, len(parts), 2, (7, 3.2) if len(parts) == 1 else (4.6, 2.9))
    shown = torch.cat([panel.columns for panel in parts])
    edges = np.cumsum([len(panel.x) for panel in parts])[:-1]
    draws = (posterior.predict(noise=is_noisy, outputs=shown, seed=0) for is_noisy in [False] + [True] * bool(noise))
    quantiles = np.stack([np.quantile(each.cpu().numpy(), [0.05, 0.5, 0.95], axis=0) for each in draws])
    for axes, panel, own in zip(row, parts, np.split(quantiles, edges, axis=-1), strict=True):
        _draw_panel(axes, panel, data_by_output(posterior.problem)[panel.columns].numpy(), *own)
    explain(row, remark, ax is None)
    return figure


def by_kind(whitening: OutputWhitening, columns: Tensor, groups: Sequence[str]) -> Sequence[str]:
    """The groups, with those of some outputs that have none told apart by their labels' text before any digit.

    So `head_1` and `drawdown_1` get an axis each. Labels that make one kind, or too many, stay together.
    """
    loose = [column for column in columns.tolist() if not groups[column]]
    if whitening.labels is None or not loose:
        return groups
    kinds = {column: re.split(r"[\W_]*\d", whitening.labels.names[column])[0] for column in loose}
    result = [kinds.get(column, group) for column, group in enumerate(groups)]
    fits = len({result[column] for column in columns.tolist()}) <= _MOST_GROUPS
    return result if fits and len(set(kinds.values())) > 1 else groups


def by_group(
    whitening: OutputWhitening, columns: Tensor, groups: Sequence[str], places: Tensor | None
) -> tuple[list[Panel], str]:
    """A panel for each group among some outputs, those with data first, and a remark if there is no room for all."""
    members: dict[str, list[int]] = {}
    for row, column in enumerate(columns.tolist()):
        members.setdefault(groups[column], []).append(row)
    with_data = {groups[column] for column in whitening.observed.tolist()}
    parts = [
        Panel.of(group, columns[rows], whitening, None if places is None else places[rows])
        for group, rows in sorted(members.items(), key=lambda item: item[0] not in with_data)[:_MOST_GROUPS]
    ]
    return parts, f"These are {len(parts)} of {len(members)} groups." * (len(members) > len(parts))


def explain(row: list[Any], remark: str, is_ours: bool) -> None:
    """Give panels one legend with each kind of mark once, and the figure a remark."""
    marks = {label: mark for axes in row for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if is_ours:
        row[0].figure.legend(marks.values(), marks, loc="outside upper center", ncols=len(marks), frameon=False)
    else:
        row[0].legend(marks.values(), marks, fontsize="small")
    if remark:
        row[0].figure.supxlabel(remark, fontsize="medium")


def _draw_panel(axes: Any, panel: Panel, data: np.ndarray, plain: np.ndarray, noisy: np.ndarray | None = None) -> None:
    """Draw the data (k,), and the 5%, 50% and 95% quantiles (3, k) of the outputs without noise and with it."""
    x = panel.x
    series = [] if panel.axis == "output" else [rows for rows in panel.series() if len(rows) > 1]
    is_alone = np.isin(np.arange(len(x)), np.concatenate([[], *series]), invert=True)

    def band(marked: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
        if (bars := marked & is_alone).any():
            axes.vlines(x[bars], low[bars], high[bars], linewidth=min(150 / len(x) + 0.3, 6), alpha=0.5, **style)
        for rows in (rows for rows in series if marked[rows].any()):
            # A lone forecast in a gap has no width unless its band reaches its neighbours.
            where = marked[rows] | np.r_[marked[rows][1:], False]
            axes.fill_between(x[rows], low[rows], high[rows], where, alpha=0.4, linewidth=0, **style)

    low, middle, high = plain
    if noisy is not None:
        band(np.ones(len(x), dtype=bool), *noisy[::2], color=GREY, label="with noise, 90%")
    band(~np.isnan(data), low, high, color=BLUE, label="fit, 90%")
    band(np.isnan(data), low, high, color=GREEN, label="forecast, 90%")
    for rows, style in [(rows, "-") for rows in series] + [(is_alone, "_")] * bool(is_alone.any()):
        axes.plot(x[rows], middle[rows], style, color="black", linewidth=0.8, label="median")
    if not np.isnan(data).all():
        axes.plot(x, data, "x", color=ORANGE, markersize=4, label="data")
    panel.label(axes, "value")


def _split(name: Any) -> tuple[str, str]:
    """A label's series, and its place in that: `well[3]` has "well" and "3", and so on for `well_20200131`."""
    if dated := _DATED.fullmatch(str(name)):
        return dated["series"], dated["date"]
    series, _, place = str(name).rpartition("[")
    return series, place.removesuffix("]")


def _dates(names: list[Any]) -> np.ndarray | None:
    """Those that labels such as `2020-01-31`, `well[2020-01-31]` or `well_20200131` end in, if all do."""
    ends = [_split(name)[1] for name in names]
    # Python takes any eight digits for a date, and a bare number or an index is none.
    if not all(end[4:5] == "-" or _DATED.fullmatch(str(name)) for name, end in zip(names, ends, strict=True)):
        return None
    try:
        return np.array([datetime.fromisoformat(end).replace(tzinfo=None) for end in ends], dtype="datetime64[us]")
    except ValueError:
        return None


def _short(name: str) -> str:
    """The end of a long name is kept too, since that is where a series' names differ."""
    name = printable(name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
