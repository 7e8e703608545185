"""Darcy flow, with the paper's approximations added one by one."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchlis as tl
from benchmarks.paper.hellinger import hellinger_error
from benchmarks.paper.methods import METHODS, SIDES, Family, ensemble_runs, jacobians
from benchmarks.paper.panels import Panel, Settings

_NOISY_FIT = {"gradients": "linearized", "ridge": "nugget", "pool": False}


def _problems(settings: Settings) -> list[tl.InverseProblem]:
    sizes = settings.pick({}, {"modes": 6, "cells": 8})
    return [tl.examples.darcy(noisy=noisy, seed=settings.seed, **sizes) for noisy in (False, True)]


def _clean_slopes(clean: tl.InverseProblem, runs: tl.Runs) -> Tensor:
    """Each level's statistical linearization, from runs without their noise."""
    slopes = runs.inputs.new_empty(len(runs), clean.output_dim, clean.input_dim)
    for level in runs.levels:
        x = runs.inputs[runs.alphas == level]
        slopes[runs.alphas == level] = (torch.linalg.pinv(x - x.mean(0), rtol=1e-10) @ clean.forward(x)).T
    return slopes


def _lines(settings: Settings, runs: tl.Runs, dims: dict[str, tuple], **options: Any) -> dict[str, dict]:
    """For each side, each method's errors under the model without noise."""
    clean, lines = _problems(settings)[0], {side: {} for side in dims}
    error = partial(hellinger_error, clean, settings.pick(200, 20), 2, settings.seed)
    for name, method in METHODS.items():
        family = Family(clean, runs, dims["outputs"], **options, **method)
        for side, sizes in dims.items():
            lines[side][name] = [error(family.reduction(size, side)) for size in sizes]
    return lines


def rows(settings: Settings) -> list[Panel]:
    clean, noisy = _problems(settings)
    dims = settings.pick(
        {"inputs": (10, 20, 30, 45, 60), "outputs": (10, 20, 30, 40)}, {"inputs": (2, 4), "outputs": (2,)}
    )
    many, few = ensemble_runs(clean, settings.pick(1000, 10), settings.seed), ensemble_runs(noisy, 50, settings.seed)
    exact = jacobians(clean.forward, many.inputs)  # every method shares them
    results = {
        "1,000 members, exact gradients": _lines(settings, many, dims, gradients=exact),
        "50 noisy, slopes without noise": _lines(settings, few, dims, gradients=_clean_slopes(clean, few)),
        "50 noisy, noisy slopes": _lines(settings, few, dims, **_NOISY_FIT),
    }
    return [
        Panel(title, f"{side}, {SIDES[side]}", dims[side], row[side]) for title, row in results.items() for side in dims
    ]


def by_members(settings: Settings) -> list[Panel]:
    noisy, counts = _problems(settings)[1], settings.pick((50, 100, 200, 500, 2000), (20,))
    # The paper's sizes, and larger ones at which the distance is not saturated.
    dims = settings.pick({"inputs": (20, 45), "outputs": (10, 30)}, {"inputs": (2,), "outputs": (2,)})
    results = [_lines(settings, ensemble_runs(noisy, count, settings.seed), dims, **_NOISY_FIT) for count in counts]
    return [
        Panel(
            f"{SIDES[side]} = {size}",
            "members",
            counts,
            {name: [r[side][name][at] for r in results] for name in METHODS},
        )
        for side, sizes in dims.items()
        for at, size in enumerate(sizes)
    ]
