"""One timed solve, by whichever torchlis is first on the path. It uses only released names.

`benchmarks.speed` starts it as `python -P -m benchmarks.timed CASE SEED`, and reads the JSON that it prints.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import LogNormal, Normal

import torchlis as tl
from benchmarks import problems

DRAWS, EXACT_DRAWS = 4000, 10_000
UNSEEN = 700  # the first seed of soundings that nothing was tuned on


class Clocked:
    """A torch model as a NumPy function that keeps its own CPU time."""

    def __init__(self, model: Callable) -> None:
        self.model = model
        self.seconds = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        start = time.process_time()
        outputs = self.model(torch.from_numpy(x)).numpy()
        self.seconds += time.process_time() - start
        return outputs


def solve(problem: tl.InverseProblem, seed: int, **options: Any) -> tuple[tl.Posterior, dict]:
    """The posterior with its summary made, and what that cost."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the verdict is recorded
        posterior = tl.solve(problem, seed=seed, **options)
        posterior.summary()
    facts = posterior.diagnostics
    return posterior, {
        "seconds": time.process_time() - start,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "verdict": facts.verdict,
        "ess": facts.ess,
        "runs": facts.model_runs,
        "gradients": facts.model_gradients,
    }


def simulated(*, seed: int) -> tl.InverseProblem:
    return tl.examples.magnetotelluric(seed=UNSEEN + seed)


def sounding(pose: Callable[..., tl.InverseProblem], seed: int, **options: Any) -> dict:
    """With the posterior's moments. Unless the job is exact, it has no gradients and the model's time is left out."""
    problem = pose(seed=seed)
    model = Clocked(problem.forward)
    if "exact" not in options:
        simulator = tl.Simulator(model, batched=True)
        problem = tl.InverseProblem(simulator, problem.prior, problem.noise, problem.observation)
    posterior, found = solve(problem, seed, num_samples=DRAWS, **options)
    found["seconds"] -= model.seconds
    return found | {"mean": posterior.mean.tolist(), "sd": posterior.std.tolist()}


def linexp(seed: int) -> dict:
    problem = tl.examples.linear_exponential(seed=seed)
    return solve(problem, seed, exact=True, min_ess=EXACT_DRAWS, num_samples=EXACT_DRAWS)[1]


def million(seed: int) -> dict:
    return solve(tl.examples.blur(side=1000, sensors=100, seed=seed), seed, budget=500)[1]


def long_series(outputs: int, seed: int) -> dict:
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
    return solve(problem, seed, budget=300, gradients=False)[1]


CASES: dict[str, Callable[[int], dict]] = {
    "coompana": partial(sounding, problems.coompana, budget=3000),
    "simulated": partial(sounding, simulated, budget=3000),
    "coompana-exact": partial(sounding, problems.coompana, exact=True),
    "simulated-exact": partial(sounding, simulated, exact=True),
    "linexp": linexp,
    "million": million,
    "series": partial(long_series, 10_000),
    "long-series": partial(long_series, 100_000),
}

if __name__ == "__main__":
    import arviz  # noqa: F401  (no side pays for it)

    print(json.dumps(CASES[sys.argv[1]](int(sys.argv[2]))))
