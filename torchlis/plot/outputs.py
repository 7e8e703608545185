"""What a posterior says about the model's outputs."""

from typing import Any

import numpy as np
import torch

from torchlis.conventions.arguments import check_type
from torchlis.plot.canvas import BLUE, GREEN, GREY, ORANGE, Figure, count_along, legend, panels
from torchlis.plot.parameters import read_places
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import read_outputs

_MOST_OUTPUTS, _MOST_NAMED = 2000, 12


def predictions(
    posterior: Posterior, outputs: Any = None, *, along: Any = None, noise: bool = False, ax: Any = None
) -> Figure:
    """The data, and the median and the central 90% of each output. Forecasts have a colour of their own.

    Args:
        posterior: Any that can `predict`.
        outputs: Labels or indices, for outputs that share a scale; by default all. Of very many, 2,000 are drawn.
        along: A position for each of them, such as its time. They are then joined into bands, and else drawn as bars.
        noise: Also draw the 90% that includes the observation noise.
        ax: An `Axes` to draw into.
    """
    check_type(posterior, "posterior", Posterior)
    problem, whitening = posterior.problem, posterior.problem.whitened.observations.whitening
    columns = torch.arange(problem.output_dim) if outputs is None else read_outputs(outputs, whitening)
    assert columns is not None
    places = torch.arange(len(columns)) if along is None else read_places(along, len(columns))
    some = places.argsort(stable=True)[:: -(-len(columns) // _MOST_OUTPUTS)]
    columns, x = columns[some], places[some].numpy()
    figure, (axes,) = panels(ax, 1, 1, (7, 3.2))

    def band(rows: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
        if along is None:
            axes.vlines(x[rows], low[rows], high[rows], linewidth=min(150 / len(x) + 0.3, 6), alpha=0.5, **style)
        else:  # a lone forecast in a gap has no width unless its band reaches its neighbours
            axes.fill_between(x, low, high, rows | np.r_[rows[1:], False], alpha=0.4, linewidth=0, **style)

    def quantiles(noise: bool) -> np.ndarray:
        return np.quantile(
            posterior.predict(noise=noise, outputs=columns, seed=0).cpu().numpy(), [0.05, 0.5, 0.95], axis=0
        )

    data, (low, middle, high) = problem.observation[columns].numpy(), quantiles(False)
    if noise:
        band(np.ones(len(x), dtype=bool), *quantiles(True)[::2], color=GREY, label="with noise, 90%")
    for rows, colour, label in (~np.isnan(data), BLUE, "fit, 90%"), (np.isnan(data), GREEN, "forecast, 90%"):
        if rows.any():
            band(rows, low, high, color=colour, label=label)
    axes.plot(x, middle, "_" if along is None else "-", color="black", linewidth=0.8, label="median")
    axes.plot(x, data, "x", color=ORANGE, markersize=4, label="data")
    axes.set(xlabel="output" if along is None else "position", ylabel="value")
    if along is None and len(x) <= _MOST_NAMED:
        axes.set_xticks(x, [str(name)[:20] for name in whitening.names(columns)], rotation=30, parse_math=False)
    elif along is None:
        count_along(axes)
    legend(axes, ax is None)
    return figure
