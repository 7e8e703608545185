"""The report's pictures, as text that can stand in its page."""

import base64
import io
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import printable
from torchlis.plot.canvas import BLUE, GREY, ORANGE, Figure, count_along, panels
from torchlis.plot.parameters import field, mapped_fields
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
    residuals = left_out.residuals.numpy()
    x = np.arange(len(residuals))
    beyond = list(left_out.beyond_chance())
    figure, (axes,) = panels(None, 1, 1, (7, 2.2))
    axes.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
    axes.plot(x, residuals, ".", color=BLUE)
    axes.plot(x[beyond], residuals[beyond], "o", color=ORANGE)
    axes.set(xlabel="observation", ylabel="sd from the others")
    count_along(axes)
    return picture(figure, "All observations in their order. About 95% should lie in the band, with no pattern.")


def field_pictures(posterior: Posterior, names: list[str]) -> list[Picture]:
    """The mean and the sd of the first of these parts: as maps if they have a layout, and else along their index."""
    places = places_of(posterior.problem.whitened.shapes)
    mapped = mapped_fields(posterior.problem)
    pictures = []
    for name in names[:_MOST_FIELDS]:
        if name in mapped:
            figure = field(posterior, name)
        else:
            figure = _curve(posterior.mean[places[name]].cpu(), posterior.std[places[name]].cpu())
        pictures.append(picture(figure, f"The field {printable(name)}."))
    return pictures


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
