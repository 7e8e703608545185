"""Sampling the emulator's posterior, and checking it against the model."""

from dataclasses import replace
from typing import Any

import torch

from torchlis.inference.check import compare_outputs
from torchlis.inference.rounds import Rounds
from torchlis.inference.verdict import MOST_ERROR, judge
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.mcmc.chains import run_chains, warm_up
from torchlis.running.batch import Job
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.sample import conclude
from torchlis.sampling.target import Target

LEAST_CHECK, _MOST_CHECK = 8, 100
_UNCHECKED = f"No model runs checked the emulator. A model and a budget of {LEAST_CHECK} more would do that."


def solve_approximately(rounds: Rounds, budget: int, count: int, progress: bool | None) -> Job[Posterior]:
    """Draw `count` samples, and keep the last of the budget for their verdict."""
    runner, left = rounds.runner, budget - rounds.runner.spent
    checks = min(max(budget // 20, LEAST_CHECK), _MOST_CHECK, left) if left >= LEAST_CHECK else 0
    # An error far below that of so many samples is not worth more runs, unless the check then finds a larger one.
    for precision in min(0.02, count**-0.5), 0.0:
        likelihood = yield from rounds.refine(budget - checks, precision, progress)
        posterior = yield from _sample_and_check(rounds, likelihood, checks, count, progress)
        if not posterior.diagnostics.estimated_error > MOST_ERROR or budget - runner.spent < 2 * checks:
            break
    return posterior


def _sample_and_check(
    rounds: Rounds, likelihood: ReducedLikelihood, checks: int, count: int, progress: bool | None
) -> Job[Posterior]:
    runner = rounds.runner
    target = Target(likelihood, runner.generator, rounds.search)
    population = target.populate(128)
    warm_up(population)
    chains = run_chains(population, count, "hmc", progress)
    facts: dict[str, Any] = {"verdict": "unchecked", "reasons": [_UNCHECKED]}
    record = {"rounds": torch.tensor(rounds.history, dtype=torch.float64).reshape(-1, 2)}
    if checks:
        positions = chains.rows(800)[torch.randperm(800, generator=runner.generator)]
        fresh = yield from runner.ask(target.lift(positions[:checks]), 1.0, least=0)
        facts = judge(target, positions, fresh, rounds)._asdict()
        if not fresh.failed.all():
            record["held_out"] = compare_outputs(likelihood, fresh)
    facts |= {"model_runs": runner.model.calls, "model_gradients": runner.model.gradients}
    return replace(conclude(target, chains, count, runner.runs, **facts), record=record)
