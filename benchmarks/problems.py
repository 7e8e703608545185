"""The problems that are written in torch, their reference posteriors, and the two error measures."""

import csv
import json
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

import torchlis as tl
from benchmarks.published import DATA, ROOT, require

FIGURES = ROOT / "docs" / "figures"
REFERENCES = ROOT / "benchmarks" / "references"


class Moments(NamedTuple):
    """A posterior's mean and sd, each of shape (d_x,)."""

    mean: Tensor
    sd: Tensor

    def errors(self, samples: Tensor) -> tuple[float, float]:
        """The mean error, RMS of (mean − ours) / our sd, and the spread error, RMS of ln(sd / our sd)."""
        return self.gaps(samples.mean(0), samples.std(0))

    def gaps(self, mean: Tensor, sd: Tensor) -> tuple[float, float]:
        """The same two errors, from moments."""
        gaps = (mean - self.mean) / self.sd, (sd / self.sd).log()
        return tuple(float(gap.square().mean().sqrt()) for gap in gaps)


def read_table(name: str, *columns: str) -> Tensor:
    """The named columns of a CSV file in the data folder, shape (rows, columns)."""
    path = require(DATA / name)
    try:
        rows = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
        table = torch.tensor([[float(row[column]) for column in columns] for row in rows], dtype=torch.float64)
    except (KeyError, TypeError, ValueError):
        table = torch.empty(0)
    if not len(table) or not table.isfinite().all():
        raise ValueError(f"{name} must be UTF-8 CSV with numbers under {','.join(columns)}. Use the file as published.")
    return table


def coompana(*, seed: int = 0) -> tl.InverseProblem:
    """The sounding 16-A_KN2, whatever the seed."""
    columns = "frequency_hz", "log10_rho_a", "log10_rho_a_err", "phase_deg", "phase_err_deg"
    return tl.examples.magnetotelluric(data=read_table("mt_coompana/16-A_KN2.csv", *columns))


def two_modes(*, seed: int = 0) -> tl.InverseProblem:
    """Ten linear observations of ten parameters, except that the sign of the first parameter is not seen."""
    matrix = 3 * torch.randn(10, 10, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)

    def forward(x: Tensor) -> Tensor:
        return torch.cat([x[:, :1].square(), x[:, 1:]], dim=1) @ matrix.T

    prior = Normal(torch.full((10,), 0.2, dtype=torch.float64), 1.0)
    return tl.InverseProblem(forward, prior, Normal(0.0, 1.0), forward(torch.full((1, 10), 1.2).double())[0])


# Each takes `seed=`, which draws another truth and other data.
PROBLEMS: dict[str, Callable[..., tl.InverseProblem]] = {"darcy": tl.examples.darcy, "two-modes": two_modes}


def reference(name: str, seed: int) -> Moments:
    """The moments of a long run of MCMC on the true model."""
    stem = name if name == "coompana" else f"{name}-{seed}"
    stored = json.loads((REFERENCES / f"{stem}.json").read_text())
    return Moments(*(torch.tensor(stored[key], dtype=torch.float64) for key in Moments._fields))


def exact_moments(problem: tl.InverseProblem) -> Moments:
    """Of a linear blur problem, by the Woodbury identity."""
    any_runs = tl.Runs(torch.eye(3, problem.input_dim).double(), torch.eye(3, problem.output_dim).double())
    to_field = tl.reduce(problem, any_runs, method="pca", input_dim=1, output_dim=1).input.transform.inv
    z = torch.zeros(problem.output_dim, problem.input_dim, dtype=torch.float64, requires_grad=True)
    scaled = problem.forward(to_field(z)) / problem.noise.stddev
    left, singular, right = torch.linalg.svd(torch.autograd.grad(scaled.trace(), z)[0], full_matrices=False)
    shapes = to_field(right)
    gain = singular / (1 + singular.square())
    mean = (problem.observation / problem.noise.stddev @ left * gain) @ shapes
    return Moments(mean, (1 - singular * gain @ shapes.square()).sqrt())


def as_numpy(model: Callable[[Tensor], Tensor]) -> Callable:
    """A torch model as a function of arrays, (n, d_x) -> (n, d_y)."""
    return lambda x: model(torch.from_numpy(x)).numpy()


def without_gradients(problem: tl.InverseProblem) -> tl.InverseProblem:
    """The same problem, with its model behind a `Simulator`."""
    simulator = tl.Simulator(as_numpy(problem.forward), batched=True)
    blind = tl.InverseProblem(
        simulator, problem.prior, problem.noise, problem.observation, stochastic=problem.stochastic
    )
    blind.truth = problem.truth
    return blind
