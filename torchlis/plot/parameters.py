"""What the data did and did not determine: the posterior beside the prior."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count, as_tensor, check_type, listed
from torchlis.conventions.seeds import make_generator
from torchlis.files.messages import nearest
from torchlis.plot.canvas import BLUE, GREY, ORANGE, Figure, count_along, grid_of, image, legend, panels
from torchlis.plot.prior_draws import prior_draws
from torchlis.priors.layouts import Layout, field_layouts, uncertain_fields
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import WhitenedProblem
from torchlis.sampling.posterior import Posterior, places_of

_MOST_ALONG = 2000  # parameters in a band
_SLICE = 0.45, 0.55  # the quantiles of the third coordinate between which points are drawn
_INK = 20_000  # square points of all dots, which then about fill a panel
_LARGEST_DOT = 60  # square points
_FIRST = 8  # parameters that get a panel by default


def marginals(posterior: Posterior, parameters: Sequence[int | str] | None = None, *, ax: Any = None) -> Figure:
    """Histograms of the prior and the posterior, a panel for each of `parameters`: names or indices, or the first 8.

    The unknowns of an `ObservationModel` are chosen by name, and by default the first 8 follow the parameters.
    Each shows the range of the posterior and some of the prior around it.
    """
    check_type(posterior, "posterior", Posterior)
    chosen = _choose(posterior, parameters)
    figure, row = panels(ax, len(chosen), 4, (2.7, 2.3))
    for axes, (name, before, after, truth) in zip(row, chosen, strict=True):
        low, high = np.quantile(after.numpy(), [0.005, 0.995])
        least, most = np.quantile((before if len(before) else after).numpy(), [0.01, 0.99])
        ends = min(low, max(least, low - (high - low))), max(high, min(most, high + (high - low)))
        for draws, bins, colour, label in (before, 15, GREY, "prior"), (after, 45, BLUE, "posterior"):
            counts, edges = np.histogram(draws.numpy(), bins, ends)
            axes.stairs(
                counts / max(len(draws), 1) / np.diff(edges), edges, fill=True, color=colour, alpha=0.65, label=label
            )
        if truth is not None:
            axes.axvline(truth, color=ORANGE, linestyle="--", label="truth")
        axes.set_xlabel(name if len(name) <= 30 else name[:29] + "…", parse_math=False)
        axes.set_ylabel("density")
        axes.locator_params(nbins=3)
    legend(row[0], ax is None)
    return figure


def bands(posterior: Posterior, *, along: Any = None, ax: Any = None) -> Figure:
    """The central 90% of the prior and of the posterior, and the posterior's median, for each parameter.

    `along` (d_x,) places the parameters on the horizontal axis, such as by depth. Of very many, 2,000 are drawn.
    """
    check_type(posterior, "posterior", Posterior)
    problem = posterior.problem
    places = torch.arange(problem.input_dim) if along is None else read_places(along, problem.input_dim)
    index = torch.linspace(0, len(places) - 1, min(len(places), _MOST_ALONG), dtype=torch.float64).round().long()
    figure, (axes,) = panels(ax, 1, 1, (7, 3.2))
    x = places[index].numpy()
    after = posterior.draws.columns(index).numpy()
    before = prior_draws(problem.whitened.prior, index).numpy()
    for draws, colour, label in (before, GREY, "prior"), (after, BLUE, "posterior"):
        axes.fill_between(
            x, *np.quantile(draws, [0.05, 0.95], axis=0), color=colour, alpha=0.4, linewidth=0, label=f"{label}, 90%"
        )
    axes.plot(x, np.median(after, axis=0), color=BLUE, label="median")
    if problem.truth is not None:
        axes.plot(x, problem.truth[index].numpy(), color=ORANGE, linestyle="--", label="truth")
    axes.set(xlabel="parameter" if along is None else "position", ylabel="value")
    if along is None:
        count_along(axes)
    legend(axes, ax is None)
    return figure


def field(
    posterior: Posterior, name: str | None = None, *, shape: Sequence[int] | None = None, ax: Any = None
) -> Figure:
    """Maps of a field's posterior mean and sd, after one of the truth if it is known.

    `name` chooses among several fields. `shape` is the grid's, if the prior does not say it. A grid is drawn as an
    image, and points as dots. Of three dimensions, the middle slice is drawn.
    """
    check_type(posterior, "posterior", Posterior)
    problem = posterior.problem
    entries, layout = _choose_field(problem, name, shape)
    whole = ({} if problem.truth is None else {"truth": problem.truth}) | {"posterior mean": posterior.mean}
    values = {title: value[entries] for title, value in whole.items()}
    draw: Callable = _dots if isinstance(layout, Tensor) else image
    shared = {
        "vmin": min(float(v.min()) for v in values.values()),
        "vmax": max(float(v.max()) for v in values.values()),
    }
    figure, row = panels(ax, len(values) + 1, 3, (3.5, 2.7))
    for axes, (title, value) in zip(row, values.items(), strict=False):
        draw(axes, value, layout, title, cmap="viridis", **shared)
    draw(row[-1], posterior.std[entries], layout, "posterior sd", cmap="magma", vmin=0)
    return figure


def pairs(posterior: Posterior, *, count: int = 3, ax: Any = None) -> Figure:
    """The draws in each pair of the first `count` reduced coordinates, where the prior is N(0, I). A panel a pair."""
    check_type(posterior, "posterior", Posterior)
    count = min(as_count(count, "count", least=2), posterior.reduction.input.dim)
    if count < 2:
        raise ValueError("the data inform one direction, so there is no pair to draw. Use marginals.")
    reduced = posterior.draws.rows
    if posterior.draws.basis is None:
        basis = posterior.reduction.input.basis.detach().cpu().double()
        reduced = torch.cat([z @ basis for z in posterior.draws.whitened()])
    chosen = list(combinations(range(count), 2))
    figure, row = panels(ax, len(chosen), 3, (3.2, 2.7))
    for axes, (first, second) in zip(row, chosen, strict=True):
        axes.plot(*reduced[:2000, [first, second]].T.numpy(), ".", color=BLUE, markersize=3, alpha=0.4)
        axes.set(xlabel=f"direction {first + 1}, in prior sd", ylabel=f"direction {second + 1}, in prior sd")
        axes.locator_params(nbins=4)
    return figure


def read_places(along: Any, size: int) -> Tensor:
    """The user's horizontal axis."""
    places = as_tensor(along, "along").cpu()
    if places.shape != (size,):
        raise ValueError(f"along has shape {tuple(places.shape)}; expected ({size},), a position for each value.")
    return places


def mapped_fields(problem: InverseProblem) -> list[str]:
    """The names of the parameters that `field` can draw with no `shape`."""
    return [name for name, layout in _layouts(problem).items() if _axes_of(layout) in (2, 3)]


def _layouts(problem: InverseProblem) -> dict[str, Layout]:
    """The grid or the points of each named parameter, or else its own shape."""
    shapes = problem.whitened.shapes
    known = dict(field_layouts(problem.whitened.prior))
    return {name: known.get(place.start, shapes[name]) for name, place in places_of(shapes).items()}


def _choose_field(problem: InverseProblem, name: str | None, shape: Sequence[int] | None) -> tuple[slice, Any]:
    """The field's entries, and its grid or its points."""
    shapes = problem.whitened.shapes
    if name is not None and name not in shapes:
        raise ValueError(f"there is no parameter {name!r}. {nearest(str(name), list(shapes)[:10_000])}")
    layouts = {key: layout for key, layout in _layouts(problem).items() if name in (None, key)}
    if shape is None:
        fitting = [key for key, layout in layouts.items() if _axes_of(layout) in (2, 3)]
    else:
        size = math.prod(as_count(side, "shape") for side in shape)
        fitting = [key for key in layouts if name is not None or shapes[key].numel() == size]
    if len(fitting) > 1:
        raise ValueError(
            f"the prior has the fields {listed(fitting)}. Name one, as in field(posterior, {fitting[0]!r})."
        )
    entries = slice(0, problem.input_dim)
    layout: Any = ()
    for key in fitting:
        entries = places_of(shapes)[key]
        layout = layouts[key]
    layout = layout if shape is None else grid_of(None, shape, entries.stop - entries.start)
    if _axes_of(layout) < 2:
        raise ValueError("the parameters are not known to lie on a plane. Pass shape=(rows, columns), or use bands.")
    return entries, layout


def _axes_of(layout: Layout) -> int:
    return layout.shape[1] if isinstance(layout, Tensor) else len(layout)


def _dots(axes: Any, values: Tensor, points: Tensor, title: str, **colours: Any) -> None:
    """Draw values at points of two dimensions, or the middle tenth of those of three."""
    places = points.cpu().numpy()
    is_drawn = np.ones(len(places), bool)
    if places.shape[1] == 3:
        low, high = np.quantile(places[:, 2], _SLICE, method="nearest")
        is_drawn = (places[:, 2] >= low) & (places[:, 2] <= high)
        title = f"{title}, slice {low:.4g} to {high:.4g}"
    plane = places[is_drawn, :2]
    size = min(_INK / len(plane), _LARGEST_DOT)
    dots = axes.scatter(*plane.T, c=values.detach().cpu().numpy()[is_drawn], s=size, linewidths=0, **colours)
    axes.figure.colorbar(dots, ax=axes, shrink=0.85)
    sides = np.ptp(plane, axis=0)
    aspect = "equal" if sides.max() <= 3 * sides.min() else "auto"
    axes.set(title=title, xlabel="first coordinate", ylabel="second coordinate", aspect=aspect)
    axes.locator_params(nbins=4)


class _Marginal(NamedTuple):
    name: str
    prior: Tensor
    posterior: Tensor
    truth: float | None


def _choose(posterior: Posterior, parameters: Sequence[int | str] | None) -> list[_Marginal]:
    problem = posterior.problem
    size = posterior.problem.input_dim
    others, unknowns = posterior.draws.unknown_columns()
    if parameters is None:
        names = dict(enumerate(islice(problem.whitened.names(), _FIRST))) | dict(enumerate(others[:_FIRST], size))
        places = list(names)
    else:
        names = dict(enumerate([*problem.whitened.names(), *others]))
        places = [
            _place(each, list(names.values()), size)
            for each in ([parameters] if isinstance(parameters, int | str) else parameters)
        ]
    if not places:
        raise ValueError("parameters is empty. Name one or more, or leave it out.")
    index = torch.tensor(places).clamp_max(size - 1)
    before = prior_draws(problem.whitened.prior, index)
    after = posterior.draws.columns(index)
    drawn = _unknowns_before(problem.whitened, len(before))
    return [
        _Marginal(
            names[place],
            before[:, column],
            after[:, column],
            None if problem.truth is None else float(problem.truth[place]),
        )
        if place < size
        else _Marginal(
            names[place],
            before[:0, 0] if drawn is None else drawn[:, place - size],
            unknowns[:, place - size],
            None,
        )
        for column, place in enumerate(places)
    ]


def _unknowns_before(problem: WhitenedProblem, count: int) -> Tensor | None:
    """Draws of the priors of the noise's unknowns and of the variograms'; `None` if a file could not keep them."""
    noise = problem.observations.unknowns
    generator = make_generator(0, "plot")
    columns = [noise.prior.inv(noise.prior.draw(count, generator))]
    for _, uncertain in uncertain_fields(problem.prior):
        columns += uncertain.unknowns(uncertain.hyperprior.inv(uncertain.hyperprior.draw(count, generator))).values()
    return torch.column_stack(columns) if noise.is_whole else None


def _place(parameter: int | str, names: list[str], size: int) -> int:
    if not isinstance(parameter, str):
        return as_count(parameter, "parameters", least=0, most=size - 1, limit="the last index")
    if parameter not in names:
        raise ValueError(f"there is no parameter {parameter!r}. {nearest(parameter, names[:10_000])}")
    return names.index(parameter)
