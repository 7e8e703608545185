"""The demo: a rough field of conductivity, found from pumping tests with fewer runs than it has cells."""

import math
import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal

from torchlis import plot
from torchlis.analysis.report import report
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.jobs.solve import solve
from torchlis.priors.field import FieldPrior
from torchlis.problem.problem import InverseProblem
from torchlis.runs.simulator import Simulator

_SIDE = 30  # cells of 10 m
_THICKNESS = 10.0  # m
_RATE = 100.0  # m³ a day
_NOISE = 0.02  # the sd of the logarithm of a drawdown
_WELLS = {"test_a": (8, 8), "test_b": (8, 21), "test_c": (15, 14), "test_d": (21, 8), "test_e": (21, 21)}
_PLANNED = {"new_well": (14, 7)}
_PIEZOMETERS = np.array(list(product((5, 11, 18, 24), repeat=2)))


def log_drawdowns(log_k: np.ndarray) -> dict[str, np.ndarray]:
    """For each well that pumps alone, ln of the steady drawdown at the piezometers, by finite volumes.

    The water level is held on two opposite edges of the square, and the other two are closed.
    """
    from scipy.linalg import solveh_banded

    transmissivity = _THICKNESS * np.exp(log_k).reshape(_SIDE, _SIDE)
    east, north, edge = np.zeros((3, _SIDE, _SIDE))
    east[:-1] = 2 / (1 / transmissivity[:-1] + 1 / transmissivity[1:])
    north[:, :-1] = 2 / (1 / transmissivity[:, :-1] + 1 / transmissivity[:, 1:])
    edge[[0, -1]] = 2 * transmissivity[[0, -1]]
    bands = np.zeros((_SIDE + 1, _SIDE, _SIDE))
    bands[0] = east + north + edge + np.roll(east, 1, 0) + np.roll(north, 1, 1)
    bands[1] = -north
    bands[_SIDE] = -east

    wells = _WELLS | _PLANNED
    rates = np.zeros((_SIDE, _SIDE, len(wells)))
    for test, cell in enumerate(wells.values()):
        rates[*cell, test] = _RATE
    drawdowns = solveh_banded(bands.reshape(-1, _SIDE**2), rates.reshape(_SIDE**2, -1), lower=True)
    seen = drawdowns.reshape(rates.shape)[*_PIEZOMETERS.T]
    return dict(zip(wells, np.log(seen.T), strict=True))


def pumping_tests(seed: int) -> InverseProblem:
    """Noisy data from a draw of the prior. The drawdowns of the planned well are forecasts."""
    field = FieldPrior((_SIDE, _SIDE), length_scale=4, std=2, mean=math.log(5), smoothness=0.5, spacing=1)
    with borrowed_globals(make_generator(seed, "demo")):
        truth = field.sample().double().flatten()
        errors = _NOISE * torch.randn(len(_WELLS), len(_PIEZOMETERS), dtype=torch.float64).numpy()
    exact = log_drawdowns(truth.numpy())
    data = {name: exact[name] + error for name, error in zip(_WELLS, errors, strict=True)}
    data |= {name: np.full(len(_PIEZOMETERS), np.nan) for name in _PLANNED}
    problem = InverseProblem(Simulator(log_drawdowns), {"log_k": field}, Normal(0.0, _NOISE), data)
    problem.truth = truth
    return problem


def run_demo(budget: int, seed: int, path: Path) -> None:
    """Solve, print the summary, save the true field beside the posterior's mean and sd, and write a report."""
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes() or path.is_dir():
        raise ValueError(f"--out {path} is not the name of a picture. End it in .png, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)
    problem = pumping_tests(seed)
    sizes = f"the conductivity of {problem.input_dim} cells from {len(_WELLS)} pumping tests"
    print(f"Finding {sizes}, in at most {budget} model runs and with no gradients.", file=sys.stderr)
    posterior = solve(problem, budget=budget, seed=seed, progress=True)
    print(posterior.summary(rows=4))

    plot.field(posterior).savefig(path, dpi=100)
    page = path.with_suffix(".html")
    report(posterior, page)
    print(f"\nSaved the maps as {path}. Open {page} in a browser for the report.")
