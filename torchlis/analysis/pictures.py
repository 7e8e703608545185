"""The report's pictures, as text that can stand in its page."""

import base64
import io
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.arguments import printable
from torchlis.plot.canvas import BLUE, GREY, ORANGE, Figure, count_along, image, panels
from torchlis.priors.field import CosineField
from torchlis.sampling.posterior import Posterior, places_of

_DPI = 100  # sharp at the page's width, and at most a few hundred kilobytes
_MOST_FIELDS = 12  # that are drawn, which bounds the size of the file
_MOST_ALONG = 2000  # cells of a curve, which are more than it has pixels


class Picture(NamedTuple):
    """A PNG file in base 64, and its caption."""

    png: str
    caption: str


def picture(figure: Figure, caption: str) -> Picture:
    """That of a figure."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a name's letters that the font lacks
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI)
    return Picture(base64.b64encode(buffer.getvalue()).decode(), caption)


def residual_picture(posterior: Posterior) -> Picture:
    """Each observation's leave-one-out residual, with those that are beyond chance marked."""
    left_out = posterior._left_out
    x = posterior.problem.whitened.observations.whitening.observed.numpy()
    residuals = left_out.residuals.numpy()
    beyond = list(left_out.beyond_chance())
    figure, (axes,) = panels(None, 1, 1, (7, 2.2))
    axes.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
    axes.plot(x, residuals, ".", color=BLUE)
    axes.plot(x[beyond], residuals[beyond], "o", color=ORANGE)
    axes.set(xlabel="output", ylabel="sd from the others")
    count_along(axes)
    return picture(figure, "All observations in their order. About 95% should lie in the band, with no pattern.")


def field_pictures(posterior: Posterior, names: list[str]) -> list[Picture]:
    """The mean and the sd of the first of these parts: as maps if they lie on a grid, and else along their index."""
    places = places_of(posterior.problem.whitened.shapes)
    pictures = []
    for name in names[:_MOST_FIELDS]:
        mean, std = (values[places[name]].cpu() for values in (posterior.mean, posterior.std))
        grid = _grid(posterior, name)
        figure = _maps(mean, std, grid) if len(grid) in (2, 3) else _curve(mean, std)
        pictures.append(picture(figure, f"The field {printable(name)}."))
    return pictures


def _grid(posterior: Posterior, name: str) -> tuple[int, ...]:
    """The shape of a part. A `FieldPrior` is flat, so parts of one size are paired with grids of that size in order."""
    problem = posterior.problem.whitened
    shape = problem.shapes[name]
    alike = [other for other, own in problem.shapes.items() if own == shape]
    grids = [part.amplitudes.shape for part in problem.prior.modules() if isinstance(part, CosineField)]
    grids = [grid for grid in grids if (grid.numel(),) == shape]
    return tuple(grids[alike.index(name)] if len(grids) == len(alike) else shape)


def _maps(mean: Tensor, std: Tensor, grid: tuple[int, ...]) -> Figure:
    figure, (left, right) = panels(None, 2, 2, (4.2, 3.2))
    image(left, mean, grid, "mean", cmap="viridis")
    image(right, std, grid, "sd", cmap="magma", vmin=0)
    return figure


def _curve(mean: Tensor, std: Tensor) -> Figure:
    figure, (axes,) = panels(None, 1, 1, (7, 2.6))
    x = torch.arange(0, len(mean), -(-len(mean) // _MOST_ALONG))
    low = (mean - 2 * std)[x].numpy()
    high = (mean + 2 * std)[x].numpy()
    axes.fill_between(x.numpy(), low, high, color=BLUE, alpha=0.3, linewidth=0)
    axes.plot(x.numpy(), mean[x].numpy(), color=BLUE, linewidth=1)
    axes.set(xlabel="index", ylabel="mean ± 2 sd")
    count_along(axes)
    return figure
