"""What the data did and did not determine: the posterior beside the prior."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count, as_tensor, check_type
from torchlis.conventions.seeds import make_generator
from torchlis.files.messages import nearest
from torchlis.linalg.sizes import block_size, blocks
from torchlis.plot.canvas import BLUE, GREY, ORANGE, Figure, count_along, grid_of, image, legend, panels
from torchlis.problem.problem import InverseProblem
from torchlis.sampling.posterior import Posterior

_MOST_ALONG = 2000  # parameters in a band


def marginals(posterior: Posterior, parameters: Sequence[int | str] | None = None, *, ax: Any = None) -> Figure:
    """Histograms of the prior and the posterior, a panel for each of `parameters`: names or indices, or the first 8.

    Each shows the range of the posterior and some of the prior around it.
    """
    check_type(posterior, "posterior", Posterior)
    problem = posterior.problem
    index, names = _choose(problem, parameters)
    figure, row = panels(ax, len(index), 4, (2.7, 2.3))
    columns = zip(row, names, index, _prior_draws(problem, index).T, posterior.draws.columns(index).T, strict=True)
    for axes, name, place, before, after in columns:
        (low, high), (least, most) = (
            np.quantile(after.numpy(), [0.005, 0.995]),
            np.quantile(before.numpy(), [0.01, 0.99]),
        )
        ends = min(low, max(least, low - (high - low))), max(high, min(most, high + (high - low)))
        for draws, bins, colour, label in (before, 15, GREY, "prior"), (after, 45, BLUE, "posterior"):
            counts, edges = np.histogram(draws.numpy(), bins, ends)
            axes.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=colour, alpha=0.65, label=label)
        if problem.truth is not None:
            axes.axvline(float(problem.truth[place]), color=ORANGE, linestyle="--", label="truth")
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
    x, after = places[index].numpy(), posterior.draws.columns(index).numpy()
    for draws, colour, label in (_prior_draws(problem, index).numpy(), GREY, "prior"), (after, BLUE, "posterior"):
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


def field(posterior: Posterior, *, shape: Sequence[int] | None = None, ax: Any = None) -> Figure:
    """Images of the posterior's mean and sd, after one of the truth if it is known.

    `shape` is the grid's, if the prior is not a `FieldPrior`. Of three dimensions, the middle slice is drawn.
    """
    check_type(posterior, "posterior", Posterior)
    problem = posterior.problem
    if len(grid := grid_of(problem.whitened.prior, shape, problem.input_dim)) < 2:
        raise ValueError("the parameters are not known to lie on a plane. Pass shape=(rows, columns), or use bands.")
    values = ({} if problem.truth is None else {"truth": problem.truth}) | {"posterior mean": posterior.mean}
    shared = {
        "vmin": min(float(v.min()) for v in values.values()),
        "vmax": max(float(v.max()) for v in values.values()),
    }
    figure, row = panels(ax, len(values) + 1, 3, (3.5, 2.7))
    for axes, (title, value) in zip(row, values.items(), strict=False):
        image(axes, value, grid, title, cmap="viridis", **shared)
    image(row[-1], posterior.std, grid, "posterior sd", cmap="magma", vmin=0)
    return figure


def pairs(posterior: Posterior, *, count: int = 3, ax: Any = None) -> Figure:
    """The draws in each pair of the first `count` reduced coordinates, where the prior is N(0, I). A panel a pair."""
    check_type(posterior, "posterior", Posterior)
    count = min(as_count(count, "count", least=2), posterior.reduction.input.dim)
    if count < 2:
        raise ValueError("the data inform one direction, so there is no pair to draw. Use marginals.")
    reduced = posterior.draws.rows
    if posterior.draws.basis is None:
        reduced = (
            posterior.problem.whitened.prior(reduced.double()) @ posterior.reduction.input.basis.detach().cpu().double()
        )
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


def _prior_draws(problem: InverseProblem, index: Tensor) -> Tensor:
    generator, count = make_generator(0, "plot"), min(max(4 * block_size(problem.input_dim), 200), 10_000)
    sizes = [block.stop - block.start for block in blocks(count, problem.input_dim)]
    return torch.cat(
        [problem.whitened.prior.inv(problem.whitened.prior.draw(size, generator))[:, index] for size in sizes]
    )


def _choose(problem: InverseProblem, parameters: Sequence[int | str] | None) -> tuple[Tensor, list[str]]:
    if parameters is None:
        first = list(islice(problem.whitened.names(), 8))
        return torch.arange(len(first)), first
    names, index = list(problem.whitened.names()), []
    for parameter in [parameters] if isinstance(parameters, int | str) else parameters:
        if not isinstance(parameter, str):
            index.append(as_count(parameter, "parameters", least=0, most=len(names) - 1, limit="the last index"))
        elif parameter in names:
            index.append(names.index(parameter))
        else:
            raise ValueError(f"there is no parameter {parameter!r}. {nearest(parameter, names[:10_000])}")
    if not index:
        raise ValueError("parameters is empty. Name one or more, or leave it out.")
    return torch.tensor(index), [names[place] for place in index]
