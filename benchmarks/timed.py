"""One timed solve, by whichever torchlis is first on the path. It uses only what the first release has too.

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
from torch.distributions import Normal

import torchlis as tl
from benchmarks import problems
from benchmarks.suite import suite

DRAWS, EXACT_DRAWS = 4000, 10_000


class Clocked:
    """A model that keeps its own CPU time."""

    def __init__(self, model: Callable) -> None:
        self.model, self.seconds = model, 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        start = time.process_time()
        outputs = self.model(x)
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


def lynx_hare(seed: int) -> dict:
    """The release takes no SciPy priors, so it gets their normal scores, and that map counts as the model's time."""
    score, normal_scores = suite("score"), suite("normal_scores")
    case = score.load("lynx_hare")
    to_user, zeros = normal_scores.NormalScores(case).to_user, np.zeros(len(case.names))
    case.forward(to_user(zeros[None])[0])  # compiles it
    prior = dict(zip(case.names, case.prior, strict=True))
    if hasattr(tl, "ObservationModel"):
        to_user = np.asarray
    else:
        prior = Normal(torch.from_numpy(zeros), 1.0)
    model, noise = Clocked(lambda x: case.forward(to_user(x[None])[0])), torch.tensor(case.sigma + 0 * case.y)
    problem = tl.InverseProblem(tl.Simulator(model), prior, Normal(0.0, noise), case.y)
    posterior, found = solve(problem, seed, budget=case.budget, num_samples=DRAWS)
    error, spread = score.errors(case, "known", case.names, to_user(posterior.samples.numpy()))
    return found | {"seconds": found["seconds"] - model.seconds, "error": error, "spread": spread}


def coompana(seed: int, *, gradients: bool = False, **options: Any) -> dict:
    """The model's time counts only with `exact=True`."""
    problem = problems.coompana()
    earth = problem.forward
    model = Clocked(lambda x: earth(torch.from_numpy(x)).numpy())
    if not gradients:
        problem = tl.InverseProblem(
            tl.Simulator(model, batched=True), problem.prior, problem.noise, problem.observation
        )
    posterior, found = solve(problem, seed, **options)
    error, spread = problems.reference("coompana", 0).errors(posterior.samples)
    seconds = found["seconds"] - model.seconds * ("exact" not in options)
    return found | {"seconds": seconds, "error": error, "spread": spread}


def linexp(seed: int) -> dict:
    problem = tl.examples.linear_exponential(seed=seed)
    return solve(problem, seed, exact=True, min_ess=EXACT_DRAWS, num_samples=EXACT_DRAWS)[1]


def million(seed: int) -> dict:
    return solve(tl.examples.blur(side=1000, sensors=100, seed=seed), seed, budget=500)[1]


CASES: dict[str, Callable[[int], dict]] = {
    "lynx_hare": lynx_hare,
    "coompana": partial(coompana, budget=3000, num_samples=DRAWS),
    "coompana-exact": partial(coompana, exact=True, budget=200_000, num_samples=DRAWS),
    "coompana-gradients": partial(coompana, gradients=True, exact=True, num_samples=DRAWS),
    "linexp": linexp,
    "million": million,
}

if __name__ == "__main__":
    import arviz  # noqa: F401  (no side pays for it)

    print(json.dumps(CASES[sys.argv[1]](int(sys.argv[2]))))
