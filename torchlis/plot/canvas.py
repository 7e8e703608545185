"""What all plots share: colours, panels and images."""

import io
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchlis.conventions.arguments import as_count
from torchlis.priors.grids import CosineField
from torchlis.priors.priors import Transformed

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any

# Of Okabe and Ito, which the colour-blind can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
GREY = "#999999"


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """The user's `count` axes, or those of a new figure with panels of this size in inches."""
    from matplotlib import figure as figures

    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < count:
            raise ValueError(f"this plot has {count} panels, but ax= holds {len(axes)}. Pass {count}, or none.")
        return axes[0].figure, axes[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = figures.Figure(figsize=(columns * size[0], rows * size[1] + 0.3), layout="constrained")
    vars(figure)["_repr_png_"] = partial(_as_png, figure)  # for notebooks in which pyplot was never used
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(axes: Any, is_ours: bool) -> None:
    """Explain the marks of one panel: above a figure of ours, where it hides nothing, or else within the panel."""
    handles, labels = axes.get_legend_handles_labels()
    if is_ours:
        axes.figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    else:
        axes.legend(fontsize="small")


def count_along(axes: Any) -> None:
    """Put the horizontal axis's ticks at whole numbers."""
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def grid_of(transform: Any, shape: Sequence[int] | None, size: int) -> tuple[int, ...]:
    """The shape that the user gave, else that of a field prior, else (size,)."""
    if shape is None:
        while isinstance(transform, Transformed):
            transform = transform.base
        return tuple(transform.amplitudes.shape) if isinstance(transform, CosineField) else (size,)
    sides = tuple(as_count(side, "shape") for side in shape)
    if math.prod(sides) != size or len(sides) > 3:
        raise ValueError(f"shape={sides} is not a grid of {size} values in one to three dimensions.")
    return sides


def image(axes: Any, values: Tensor, grid: tuple[int, ...], title: str, **colours: Any) -> None:
    """Draw values on a grid of two dimensions, or the middle slice of three."""
    plane = values.detach().cpu().reshape(grid)
    if len(grid) == 3:
        plane = plane[:, :, grid[2] // 2]
        title = f"{title}, slice {grid[2] // 2}"
    aspect = "equal" if max(plane.shape) <= 3 * min(plane.shape) else "auto"
    axes.figure.colorbar(axes.imshow(plane.T.numpy(), origin="lower", aspect=aspect, **colours), ax=axes, shrink=0.85)
    axes.set(title=title, xlabel="first index", ylabel="second index")


def _as_png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=90)
    return buffer.getvalue()
