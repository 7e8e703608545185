"""Which directions the data inform, and how much."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch

from torchlis.conventions.arguments import as_count, describe
from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.scatter import robust_spread
from torchlis.linalg.sizes import is_large
from torchlis.plot.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, Figure, count_along, grid_of, image, legend, panels
from torchlis.priors.fixed import PartlyFixed
from torchlis.priors.whitening import Blocks
from torchlis.reduction.reduction import Reduction
from torchlis.reduction.subspace import Subspace
from torchlis.sampling.posterior import Posterior


def spectra(source: Posterior | Reduction | Subspace, *, ax: Any = None) -> Figure:
    """The `spectrum` of each basis, its chosen dimension, and the first values left out. One panel for each side.

    A single `ax` takes both sides. Values of zero or less have no place on the logarithmic axis.
    """
    layers = {name: layer for name, layer in _layers(source).items() if not layer.spectrum.isnan().all()}
    if not layers:
        raise ValueError("these bases have no spectrum: they are random. Make them with reduce or solve.")
    together = hasattr(ax, "plot")
    figure, grid = panels(ax, 1 if together else len(layers), 2, (4.2, 3))
    for axes, (name, layer), colour, marker in zip(cycle(grid), layers.items(), (BLUE, ORANGE), "os"):
        both = torch.cat([layer.spectrum.cpu().double(), layer.tail.double()])
        values = both.where(both > 1e-12 * both.max(), torch.nan).numpy()
        style = {"color": colour, "marker": marker, "markersize": 4}
        axes.plot(
            range(1, layer.dim + 1), values[: layer.dim], label=f"{layer.dim} of {layer.full_dim} {name}", **style
        )
        rest = range(layer.dim + 1, len(values) + 1)
        axes.plot(
            rest, values[layer.dim :], linestyle="", markerfacecolor="none", label="left out" if rest else None, **style
        )
        axes.axvline(layer.dim + 0.5, color=colour, linestyle=":")
        axes.set(xlabel="direction", ylabel="spectrum", yscale="log" if (values > 0).any() else "linear")
        count_along(axes)
        legend(axes, False)
    return figure


def directions(
    source: Posterior | Reduction | Subspace, *, count: int = 3, shape: Sequence[int] | None = None, ax: Any = None
) -> Figure:
    """The change in the parameters for a step of one prior sd along each of the first `count` input directions.

    They are curves in one panel; or, for a `FieldPrior` or a `shape` of two or three sides, an image each.
    """
    layer = next(iter(_layers(source).values()))
    steps = torch.eye(layer.dim, dtype=torch.float64)[: as_count(count, "count")] / 2
    with torch.no_grad():
        changes = (layer.decode(steps) - layer.decode(-steps)).cpu()
    grid = grid_of(layer.transform, shape, changes.shape[1])
    if len(grid) > 1:
        figure, row = panels(ax, len(changes), 3, (3.5, 2.7))
        for index, (axes, change) in enumerate(zip(row, changes, strict=True)):
            reach = float(change.abs().max())
            image(axes, change, grid, f"direction {index + 1}", cmap="RdBu_r", vmin=-reach, vmax=reach)
        return figure
    figure, (axes,) = panels(ax, 1, 1, (7, 3))
    if is_named := isinstance(layer.transform, Blocks | PartlyFixed) and not is_large(
        layer.full_dim
    ):  # their units differ
        draws = layer.transform.inv(normal(make_generator(0, "plot"), 4000, layer.full_dim).to(layer.basis))
        changes = (changes / robust_spread(draws).cpu()).nan_to_num(0.0)  # a fixed parameter has no spread
    styles = cycle([(BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, ":"), (GREY, "-")])
    for index, (change, (colour, dashes)) in enumerate(zip(changes, styles, strict=False)):
        marker = "o" if len(change) <= 20 else ""
        axes.plot(change.numpy(), color=colour, linestyle=dashes, marker=marker, label=f"direction {index + 1}")
    axes.set(xlabel="parameter", ylabel="change, in prior sd" if is_named else "change")
    count_along(axes)
    if isinstance(source, Posterior) and is_named and (count := changes.shape[1]) <= 12:
        axes.set_xticks(range(count), source.draws.problem.names(), parse_math=False, rotation=30, ha="right")
    legend(axes, ax is None and len(changes) <= 4)
    return figure


def _layers(source: Any) -> dict[str, Subspace]:
    source = getattr(source, "reduction", source)
    if isinstance(source, Subspace):
        return {"directions": source}
    if not isinstance(source, Reduction):
        raise TypeError(f"source must be a Posterior, a Reduction or a Subspace; got {describe(source)}.")
    return {"inputs": source.input, "outputs": source.output}
