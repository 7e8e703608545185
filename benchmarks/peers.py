"""The ensemble methods that `solve` is compared with, each at its best settings."""

from itertools import product
from statistics import median

import numpy as np
import torch
from iterative_ensemble_smoother import ESMDA
from torch import Tensor

import torchlis as tl
from benchmarks.problems import PROBLEMS, measure
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.kalman import transform_ensemble
from torchlis.runs.runner import Runner
from torchlis.runs.table import RunTable

_FINALISTS = 3


def run_peer(problem: tl.InverseProblem, budget: int, seed: int, steps: int, first: float, truncation: float) -> Tensor:
    """The last ensemble of ES-MDA, or with `truncation=0` of ETKI. The last update costs no runs.

    The levels rise geometrically from `first`, or with `first=0` in equal steps.
    """
    runner = Runner(problem, make_generator(seed, "peer"))
    levels = np.geomspace(first, 1, steps) if first else np.linspace(0, 1, steps + 1)[1:]
    rises, target = np.diff(levels, prepend=0), problem.whitened.data
    members = problem.whitened.prior.draw(budget // steps, runner.generator)
    smoother = ESMDA(np.ones(len(target)), target.numpy(), alpha=1 / rises, seed=1000 + seed)
    for rise in rises:
        table = RunTable(problem, runner.run(members, torch.nan))
        members, outputs = table.inputs.dense(), target - table.residuals.dense()
        if truncation:
            smoother.prepare_assimilation(Y=outputs.numpy().T, truncation=truncation)
            members = torch.from_numpy(smoother.assimilate_batch(X=members.numpy().T).T.copy())
        else:
            members = transform_ensemble(members, outputs, target, rise)
    return problem.whitened.to_user(members)


def best_peer(peer: str, name: str, budget: int, seeds: range, key: str = "error") -> dict:
    """Try every setting on the first seed and the best few on all; keep the one with the least median of `key`."""
    problems = [PROBLEMS[name](seed=seed) for seed in seeds]

    def attempt(setting: tuple, seed: int) -> dict:
        try:
            return measure(name, problems[seed], seed, run_peer(problems[seed], budget, seed, *setting))
        except (ValueError, np.linalg.LinAlgError, torch.linalg.LinAlgError):  # the ensemble blew up
            return dict.fromkeys(("error", "spread", "misfit", "distance"), np.inf)

    def medians(setting: tuple) -> dict:
        results = [opening[setting], *(attempt(setting, seed) for seed in seeds[1:])]
        return {each: median(result[each] for result in results) for each in results[0]} | {"setting": setting}

    settings = product((2, 4, 8, 16), (0, 1e-3), (0.99, 1.0) if peer == "ES-MDA" else (0,))
    opening = {setting: attempt(setting, 0) for setting in settings}
    finalists = sorted(opening, key=lambda setting: opening[setting][key])[:_FINALISTS]
    return min(map(medians, finalists), key=lambda result: result[key])
