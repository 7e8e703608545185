"""Our own CPU time. `benchmarks.compare` runs these trials on other commits too, so they use only released names."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch.distributions import LogNormal, Normal

import torchlis as tl
from benchmarks.catalog.jobs import DRAWS, timed_solve
from benchmarks.problems import Moments, as_numpy, coompana, reference
from benchmarks.renewal.markdown import grid, middle, number, paragraph, ranged, ratio, tally, values, whole
from benchmarks.renewal.table import Rows, Table, Trial, seeded

SEEDS, BUDGET = 3, 3000
UNSEEN = 700  # the first seed of soundings that nothing was tuned on
SOUNDINGS = {
    "coompana": lambda seed: coompana(),
    "simulated": lambda seed: tl.examples.magnetotelluric(seed=UNSEEN + seed),
}
SHORT, LONG, SERIES_BUDGET = 10_000, 100_000, 300
_timed = partial(seeded, SEEDS, alone=True)


class Clocked:
    """A function that keeps its own CPU time."""

    def __init__(self, model: Callable) -> None:
        self.model = model
        self.seconds = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        start = time.process_time()
        outputs = self.model(x)
        self.seconds += time.process_time() - start
        return outputs


def _moments(posterior: tl.Posterior) -> dict:
    return {"mean": posterior.mean.tolist(), "sd": posterior.std.tolist()}


def own(name: str, budget: int, seed: int) -> dict:
    """A sounding with no gradients. The model's time is left out."""
    problem = SOUNDINGS[name](seed)
    model = Clocked(as_numpy(problem.forward))
    blind = tl.InverseProblem(tl.Simulator(model, batched=True), problem.prior, problem.noise, problem.observation)
    posterior, found = timed_solve(blind, budget=budget, num_samples=DRAWS, seed=seed)
    return found | _moments(posterior) | {"seconds": found["seconds"] - model.seconds}


def exact(name: str, seed: int) -> dict:
    """A sounding with gradients, until the verdict is "exact"."""
    posterior, found = timed_solve(SOUNDINGS[name](seed), exact=True, num_samples=DRAWS, seed=seed)
    return found | _moments(posterior)


def stored_reference(name: str, seed: int) -> dict:
    return {key: value.tolist() for key, value in reference(name, seed)._asdict().items()}


def series(outputs: int, budget: int, seed: int) -> dict:
    """A damped wave with four parameters and an unknown sd."""
    times = torch.linspace(0, 4, outputs, dtype=torch.float64)

    def wave(x: torch.Tensor) -> torch.Tensor:
        height, decay, pitch, level = x.T[..., None]
        return height.exp() * (-decay.exp() * times).exp() * ((2 + pitch / 4) * times).cos() + level

    generator = torch.Generator().manual_seed(seed)
    truth = 0.5 * torch.randn(1, 4, generator=generator, dtype=torch.float64)
    data = wave(truth)[0] + 0.3 * torch.randn(outputs, generator=generator, dtype=torch.float64)
    noise = tl.ObservationModel(lambda g, sd: Normal(g, sd), {"sd": LogNormal(-1.0, 1.0)})
    problem = tl.InverseProblem(wave, Normal(torch.zeros(4).double(), 0.5), noise, data)
    return timed_solve(problem, budget=budget, gradients=False, seed=seed)[1]


def _references(name: str) -> list[Trial]:
    """That of a simulated sounding is its exact job."""
    return seeded(SEEDS, stored_reference, name, lasting=True) if name == "coompana" else _timed(exact, name)


def mean_error(results: list[dict], references: list[dict]) -> str:
    """The median over the seeds."""
    found, true = ([Moments(torch.tensor(r["mean"]), torch.tensor(r["sd"])) for r in s] for s in (results, references))
    return number(np.median([truth.gaps(*each)[0] for each, truth in zip(found, true, strict=True)]))


def describe_own(rows: Rows) -> str:
    return grid(
        {
            "sounding": name,
            "seconds": ranged(values(row["solve"], "seconds"), whole),
            "mean error": mean_error(row["solve"], row["reference"]),
        }
        for name, row in rows.items()
    )


def describe_exact(rows: Rows) -> str:
    return grid(
        {
            "sounding": name,
            "seconds": ranged(values(row["solve"], "seconds"), whole),
            "GB": middle(row["solve"], "gigabytes"),
            "runs": middle(row["solve"], "runs", form=whole),
            "gradients": middle(row["solve"], "gradients", form=whole),
            '`"exact"`': tally(row["solve"]),
        }
        for name, row in rows.items()
    )


def describe_outputs(rows: Rows) -> str:
    short, long = rows["series"].values()
    return paragraph(
        f"A job takes {ranged(values(short, 'seconds'), whole)} seconds with {SHORT:,} outputs, and "
        f"{ranged(values(long, 'seconds'), whole)} with {LONG:,}. "
        f"That is {ratio(long, short, 'seconds')} times as long."
    )


OWN = Table(
    {name: {"solve": _timed(own, name, BUDGET), "reference": _references(name)} for name in SOUNDINGS},
    {"own": describe_own},
)
EXACT = Table({name: {"solve": _timed(exact, name)} for name in SOUNDINGS}, {"exact": describe_exact})
OUTPUTS = Table(
    {"series": {"short": _timed(series, SHORT, SERIES_BUDGET), "long": _timed(series, LONG, SERIES_BUDGET)}},
    {"outputs": describe_outputs},
)
