"""The benchmark problems by name, their reference posteriors, and the two error measures."""

import csv
import json
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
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


def compiled_lorenz(*, informative: bool = True, seed: int = 0) -> tl.InverseProblem:
    """The example, with the same model in a form that runs many times faster."""
    from benchmarks.lorenz_model import run

    example = _lorenz(informative=informative, seed=seed)
    problem = tl.InverseProblem(run, example.prior, example.noise, example.observation, stochastic=True)
    problem.truth = example.truth
    return problem


_lorenz = cache(tl.examples.lorenz96)
# Each takes `seed=`, which for the simulated ones draws another truth and other data.
PROBLEMS: dict[str, Callable[..., tl.InverseProblem]] = {
    "coompana": coompana,
    "linear": tl.examples.linear,
    "linear-exponential": tl.examples.linear_exponential,
    "darcy": tl.examples.darcy,
    "darcy-noisy": partial(tl.examples.darcy, noisy=True),
    "sounding": partial(tl.examples.magnetotelluric, layers=6),
    "two-modes": two_modes,
    "lorenz-informative": compiled_lorenz,
    "lorenz-uninformative": partial(compiled_lorenz, informative=False),
}


def reference(name: str, seed: int) -> Moments:
    """The moments of a long run of MCMC on the true model. Noise in the runs does not change the posterior."""
    stem = name if name == "coompana" else f"{name.removesuffix('-noisy')}-{seed}"
    stored = json.loads((REFERENCES / f"{stem}.json").read_text())
    return Moments(*(torch.tensor(stored[key], dtype=torch.float64) for key in Moments._fields))


def measure(name: str, problem: tl.InverseProblem, seed: int, samples: Tensor) -> dict[str, float]:
    """The mean error, the spread error, and the median RMS misfit of 200 draws under the model without noise.

    Lorenz 96 has no model without noise. It gets the distance of the mean from the true forcing instead.
    """
    error, spread = reference(name, seed).errors(samples)
    if name.startswith("lorenz"):
        return {"error": error, "spread": spread, "distance": float((samples.mean(0) - problem.truth).norm())}
    outputs = getattr(problem.forward, "model", problem.forward)(samples[:200])
    misfits = ((outputs - problem.observation) / problem.noise.stddev).square().mean(1).sqrt()
    return {"error": error, "spread": spread, "misfit": float(misfits.median())}


class Timed:
    """A torch model as a NumPy function that keeps its own time."""

    def __init__(self, model: Callable[[Tensor], Tensor]) -> None:
        self.model, self.seconds = model, 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        outputs = self.model(torch.from_numpy(x)).numpy()
        self.seconds += time.perf_counter() - start
        return outputs


def without_gradients(problem: tl.InverseProblem) -> tl.InverseProblem:
    """The same problem, with its model behind a `Simulator`."""
    simulator = tl.Simulator(Timed(problem.forward), batched=True)
    blind = tl.InverseProblem(
        simulator, problem.prior, problem.noise, problem.observation, stochastic=problem.stochastic
    )
    blind.truth = problem.truth
    return blind
