"""What the model's own runs say about a result. None of these plots runs the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.assessment.check import compare_outputs
from torchlis.conventions.arguments import check_type
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.plot.canvas import BLUE, GREEN, GREY, ORANGE, Figure, count_along, legend, panels
from torchlis.plot.outputs import Panel, by_group, by_kind, explain
from torchlis.plot.parameters import read_places
from torchlis.problem.problem import data_by_output
from torchlis.runs.runs import Runs, latest_outputs
from torchlis.runs.table import aligned, misfits
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import output_groups


def fit(posterior: Posterior, *, along: Any = None, ax: Any = None) -> Figure:
    """The data beside the model's outputs, and the residuals in noise sd. A single `ax` takes the first.

    Each labelled array of outputs has its own pair of panels, up to 12, unless `ax` is given.

    The outputs are those of the last 100 runs at most. After `solve` these are fresh runs on draws of the emulator's
    posterior or of the exact one. `along` (d_y,) places the outputs on the horizontal axis. Under an
    `ObservationModel` the residuals are those of a Gaussian that is fitted to it, where an expected outlier is small.
    """
    check_type(posterior, "posterior", Posterior)
    whitening = posterior.problem.whitened.observations.whitening
    places = None if along is None else read_places(along, whitening.size)[whitening.observed]
    return draw_fit(posterior, output_groups(whitening) if ax is None else [""] * whitening.size, places, ax)


def draw_fit(posterior: Posterior, groups: Sequence[str], places: Tensor | None = None, ax: Any = None) -> Figure:
    """`fit`, given the group of each output, and positions for the observed ones."""
    problem, runs = _runs_of(posterior)
    outputs = latest_outputs(runs)
    observations = problem.whitened.observations
    observed = observations.whitening.observed
    residuals = torch.full_like(outputs, torch.nan).index_copy(1, observed, observations.residuals(outputs))
    if ax is None and places is None:
        groups = by_kind(observations.whitening, observed, groups)
    parts, remark = by_group(observations.whitening, observed, groups, places)
    layout = (1, (7, 2.3)) if len(parts) == 1 else (2, (4.6, 2.6))
    figure, row = panels(ax, 1 if hasattr(ax, "plot") else 2 * len(parts), *layout)
    for axes, panel in zip(row[::2], parts, strict=True):
        _draw_runs(axes, panel, outputs, "value")
        data = data_by_output(problem)[panel.columns].numpy()
        axes.plot(panel.x, data, "x", color=ORANGE, markersize=4, label="data")
    for axes, panel in zip(row[1::2], parts, strict=False):
        _draw_runs(axes, panel, residuals, "data − model, in noise sd")
        axes.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0, zorder=0)
    explain(row, remark, ax is None)
    return figure


def _draw_runs(axes: Any, panel: Panel, values: Tensor, quantity: str) -> None:
    """The median and the central 90% of a panel's columns of values (runs, d_y)."""
    low, middle, high = values[:, panel.columns].nanquantile(values.new_tensor([0.05, 0.5, 0.95]), dim=0).numpy()
    style = {"fmt": ".", "markersize": 4, "color": BLUE, "linewidth": 1}
    label = f"model at {len(values)} runs: median and 90%"
    axes.errorbar(panel.x, middle, np.stack([middle - low, high - middle]), label=label, **style)
    panel.label(axes, quantity)


def emulator(source: Posterior | ReducedLikelihood, runs: Runs | None = None, *, ax: Any = None) -> Figure:
    """The emulator against runs that it never saw, and beside that its errors. A single `ax` takes the first.

    Give a posterior that `solve` checked, or a fitted likelihood and held-out `runs`. Errors well below 1, the sd of
    the noise, do no harm.
    """
    if isinstance(source, ReducedLikelihood) and source.emulator is not None and runs is not None:
        actual, predicted = compare_outputs(source, runs)
    elif isinstance(source, Posterior) and "held_out" in source.record and runs is None:
        actual, predicted = source.record["held_out"]
    else:
        raise ValueError(
            "there are no held-out runs to compare an emulator with. Give a posterior that solve checked without "
            "exact=True; or a likelihood with a fitted emulator, and runs that it was not fitted to."
        )
    figure, row = panels(ax, 1 if hasattr(ax, "plot") else 2, 2, (4.2, 3))
    centre = actual.mean(0)
    dots = {"marker": ".", "linestyle": "", "markersize": 3, "alpha": 0.5, "color": BLUE}
    row[0].plot((actual - centre).flatten().numpy(), (predicted - centre).flatten().numpy(), **dots)
    row[0].axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    row[0].set(xlabel="model, in noise sd from its mean", ylabel="emulator")
    for axes in row[1:]:
        axes.plot(range(1, actual.shape[1] + 1), (predicted - actual).T.numpy(), **dots)
        axes.axhline(0, color=ORANGE, linewidth=1)
        axes.set(xlabel="reduced output", ylabel="error, in noise sd")
        count_along(axes)
    return figure


def progress(posterior: Posterior, *, ax: Any = None) -> Figure:
    """Each run's misfit in the order they were made, and beside that the error of each round's emulator.

    A single `ax` takes the first panel, and so does a posterior that had no rounds.
    """
    problem, runs = _runs_of(posterior)
    rounds = posterior.record.get("rounds", torch.empty(0, 2))
    figure, row = panels(ax, 1 if hasattr(ax, "plot") or not len(rounds) else 2, 2, (4.6, 3))
    sizes = misfits(problem, runs.outputs)
    order = torch.arange(1, len(runs) + 1)
    stages = [
        ("α < 1", runs.alphas < 1, GREY, "."),
        ("rounds", runs.alphas.isnan(), BLUE, "+"),
        ("α = 1", runs.alphas == 1, GREEN, "x"),
    ]
    for label, rows, colour, marker in stages:
        if rows.any():
            row[0].plot(order[rows].numpy(), sizes[rows].numpy(), marker, color=colour, markersize=3, label=label)
    row[0].axhline(2**0.5 if problem.stochastic else 1, color=ORANGE, linestyle="--", label="noise")
    row[0].set(xlabel="run", ylabel="RMS misfit, in noise sd", yscale="log")
    legend(row[0], ax is None)
    for axes in row[1:]:
        axes.plot(rounds[:, 0].numpy(), rounds[:, 1].clamp_min(1e-6).numpy(), "o-", color=BLUE)
        axes.set(
            xlabel="runs that the emulator had", ylabel="error of the log-likelihood,\nfor each direction", yscale="log"
        )
        count_along(axes)
    return figure


def _runs_of(posterior: Posterior) -> tuple[Any, Runs]:
    check_type(posterior, "posterior", Posterior)
    if posterior.runs.failed.all():
        raise ValueError("this posterior has no model runs behind it. Use one from solve, or from a fitted emulator.")
    return posterior.problem, aligned(posterior.problem, posterior.runs)
