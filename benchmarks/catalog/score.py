"""Load a case, pose it as a user would, and score draws against its reference."""

import csv
import dataclasses
import importlib
import zlib

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from benchmarks.catalog.case import Case, Gaussian


def load(name: str) -> Case:
    """The case of that name. It raises `Absent` if its published data are absent."""
    return importlib.import_module(f"benchmarks.catalog.problems.{name}").case


def moments(case: Case, version: str, names: list[str]) -> np.ndarray:
    """The reference's means and sds (2, names), for the version "known" or "native"."""
    with open(case.references / f"{version}.csv") as file:
        rows = {row["name"]: (float(row["mean"]), float(row["sd"])) for row in csv.DictReader(file)}
    return np.array([rows[name] for name in names]).T


def errors(case: Case, version: str, names: list[str], draws) -> tuple[float, float]:
    """The mean error and the spread error of draws (n, names)."""
    mean, sd = moments(case, version, names)
    draws = np.asarray(draws)
    return np.sqrt(np.mean(((draws.mean(0) - mean) / sd) ** 2)), np.sqrt(np.mean(np.log(draws.std(0) / sd) ** 2))


def roughen(case: Case, digits: int, failing: float) -> Case:
    """The case as a real program runs it: outputs printed to a few digits, and a share of the runs lost."""

    def forward(x):
        if zlib.crc32(x.tobytes()) / 2**32 < failing:
            return np.full(len(case.y), np.nan)
        return np.array([float(f"{value:.{digits}g}") for value in case.forward(x)])

    return dataclasses.replace(case, forward=forward)


class Adjoint(torch.nn.Module):
    """A case's model with its own pullback as the gradient, the way that users wrap an adjoint code."""

    def __init__(self, case: Case) -> None:
        super().__init__()

        class Run(torch.autograd.Function):
            @staticmethod
            def forward(context, x):
                context.save_for_backward(x)
                return torch.tensor(np.array([case.forward(row) for row in x.detach().numpy()]))

            @staticmethod
            def backward(context, weights):
                rows = zip(context.saved_tensors[0].detach().numpy(), weights.detach().numpy(), strict=True)
                return torch.tensor(np.array([case.pullback(x, w) for x, w in rows]))

        self.run = Run.apply

    def forward(self, x):
        return self.run(x)


def pose(case: Case, version: str, forecasts: bool = False, gradients: bool = False) -> tl.InverseProblem:
    """As a user would: a black box, SciPy's priors, and forecasts as outputs that were not observed."""
    if isinstance(case.prior, Gaussian):
        prior = MultivariateNormal(torch.tensor(case.prior.mean), torch.tensor(case.prior.cov))
    else:
        prior = dict(zip(case.names, case.prior, strict=True))
    unseen = np.full(len(case.forecast_names) if forecasts else 0, np.nan)
    model = (lambda x: np.r_[case.forward(x), case.forecast(x)]) if len(unseen) else case.forward
    if version == "known":
        noise = Normal(0.0, torch.tensor(np.r_[case.sigma + 0 * case.y, np.ones_like(unseen)]))
    else:
        noise = tl.ObservationModel(case.observe, case.unknowns)
    return tl.InverseProblem(Adjoint(case) if gradients else tl.Simulator(model), prior, noise, np.r_[case.y, unseen])
