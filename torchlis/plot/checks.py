"""What the model's own runs say about a result. None of these plots runs the model."""

from typing import Any

import numpy as np
import torch

from torchlis.conventions.arguments import check_type
from torchlis.inference.check import compare_outputs
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.plot.canvas import BLUE, GREEN, GREY, ORANGE, Figure, count_along, legend, panels
from torchlis.plot.parameters import read_places
from torchlis.running.runs import Runs, latest_outputs
from torchlis.running.table import aligned, misfits
from torchlis.sampling.posterior import Posterior

_MOST_OUTPUTS = 2000


def fit(posterior: Posterior, *, along: Any = None, ax: Any = None) -> Figure:
    """The data beside the model's outputs, and below that the residuals in noise sd. A single `ax` takes the first.

    The outputs are those of the last 100 runs at most. After `solve` these are fresh runs on draws of the emulator's
    posterior or of the exact one. `along` (d_y,) places the outputs on the horizontal axis. Under an
    `ObservationModel` the residuals are those of a Gaussian that is fitted to it, where an expected outlier is small.
    """
    problem, runs = _runs_of(posterior)
    outputs = latest_outputs(runs)
    observed = problem.whitened.observations.whitening.observed
    places = torch.arange(problem.output_dim) if along is None else read_places(along, problem.output_dim)
    some = slice(None, None, -(-len(observed) // _MOST_OUTPUTS))
    residuals = (problem.whitened.observations.residuals(outputs))[:, some]
    figure, column = panels(ax, 1 if hasattr(ax, "plot") else 2, 1, (7, 2.3))
    x = places[observed][some].numpy()
    for axes, values, name in zip(
        column, (outputs[:, observed[some]], residuals), ("value", "data − model, in noise sd"), strict=False
    ):
        low, middle, high = values.nanquantile(values.new_tensor([0.05, 0.5, 0.95]), dim=0).numpy()
        label = f"model at {len(outputs)} runs: median and 90%"
        axes.errorbar(
            x,
            middle,
            np.stack([middle - low, high - middle]),
            fmt=".",
            markersize=4,
            color=BLUE,
            linewidth=1,
            label=label,
        )
        axes.set(xlabel="output" if along is None else "position", ylabel=name)
        if along is None:
            count_along(axes)
    column[0].plot(x, problem.observation[observed][some].numpy(), "x", color=ORANGE, markersize=4, label="data")
    for axes in column[1:]:
        axes.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0, zorder=0)
    legend(column[0], ax is None)
    return figure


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
    centre, dots = actual.mean(0), {"marker": ".", "linestyle": "", "markersize": 3, "alpha": 0.5, "color": BLUE}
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
    sizes, order = misfits(problem, runs.outputs), torch.arange(1, len(runs) + 1)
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
