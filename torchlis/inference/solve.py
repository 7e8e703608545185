"""`solve`: the whole job."""

from typing import Any

import torch
from torch import nn

from torchlis.conventions.arguments import as_count
from torchlis.conventions.contexts import autograd, progress_bar
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.emulation.likelihood import check_emulator
from torchlis.inference.posterior import Posterior
from torchlis.inference.rounds import refine
from torchlis.inference.sample import conclude
from torchlis.inference.surrogate import Surrogates
from torchlis.inference.target import Target
from torchlis.inference.verdict import judge
from torchlis.mcmc.chains import run_chains, warm_up
from torchlis.problem.problem import InverseProblem, whiten_runs
from torchlis.problem.runner import Runner
from torchlis.problem.runs import Runs
from torchlis.problem.simulator import Simulator
from torchlis.reduction.reduction import Reduction, check_sizes

_LEAST_BUDGET, _LEAST_RUNS = 30, 12
_LEAST_CHECK, _MOST_CHECK = 8, 100
_UNCHECKED = f"No model runs checked the emulator. A model and a budget of {_LEAST_CHECK} or more would do that."


@autograd()
def solve(
    problem: InverseProblem,
    *,
    budget: int | None = None,
    num_samples: int = 1000,
    runs: Runs | None = None,
    reduction: Reduction | None = None,
    emulator: nn.Module | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior from a budget of model runs, and say whether the result can be trusted.

    A short ensemble calibration finds the posterior. Each of a few rounds then fits subspaces and an emulator
    to all runs, samples with them, and runs the model near those samples. The last runs are made on the
    final draws, and are used only for the verdict.

    Args:
        problem: The inverse problem.
        budget: A hard cap. Each new model run counts one, and each row of a Jacobian product one more. Less
            is spent once more runs could not improve the answer. A `Simulator` needs a budget; for a torch
            model the default is 50 d_x, within 500 to 3,000.
        num_samples: The number of draws returned.
        runs: Runs made earlier or elsewhere, which are free. With no model or no budget, only these are used.
        reduction: Subspaces to use. By default they come from the emulator's gradients, and their size from
            held-out runs.
        emulator: An emulator to fit, in place. By default the best on held-out runs of a linear fit, a
            Gaussian process and a neural network.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "approximate"; or "unreliable", with a warning; or "unchecked", if the
        model could not be run.
    """
    generator = make_generator(seed, "solve")
    runner, count = Runner(problem, generator), as_count(num_samples, "num_samples", least=2)
    if reduction is not None:
        check_sizes(problem, reduction)
    if emulator is not None:
        check_emulator(emulator)
    known = 0 if runs is None else len(whiten_runs(problem, runs, least=0).inputs)
    budget = _read_budget(problem, budget, known)
    runner.runs += runner.runs if runs is None else runs
    checks = min(max(budget // 20, _LEAST_CHECK), _MOST_CHECK) if budget else 0
    surrogates = Surrogates(problem, reduction, emulator, generator)
    with borrowed_globals(generator):
        with progress_bar(progress, "solving", budget - checks, "run") as bar:
            # An error far below that of so many samples is not worth more runs.
            likelihood, earlier = refine(runner, surrogates, budget - checks, min(0.02, count**-0.5), bar)
        target = Target(likelihood, generator)
        population = target.populate(128)
        warm_up(population)
        chains = run_chains(population, count, "hmc", progress)
        facts: dict[str, Any] = {"verdict": "unchecked", "reasons": [_UNCHECKED]}
        if checks:
            draws = target.lift(chains.rows(800))
            fresh = runner.run(draws[torch.randperm(len(draws), generator=generator)[:checks]], 1.0, least=0)
            likelihood.runs = runner.runs
            facts = judge(likelihood, fresh, runner.runs, draws, earlier)._asdict()
    runner.warn_of_failures()
    return conclude(target, chains, count, model_runs=runner.calls, model_gradients=runner.gradients, **facts)


def _read_budget(problem: InverseProblem, budget: int | None, known: int) -> int:
    """The budget, given that `known` successful runs come free."""
    if problem.forward is None and (budget or known < _LEAST_RUNS):
        raise ValueError(
            f"forward is None, so solve can only work from runs=; got {known} successful runs and budget={budget}. "
            f"Give at least {_LEAST_RUNS} runs and no budget, or give the problem a model."
        )
    if budget is None and isinstance(problem.forward, Simulator):
        raise ValueError("a Simulator needs a budget. Pass budget=, the number of model runs that you can afford.")
    if budget is None:
        return 0 if problem.forward is None else min(max(50 * problem.input_dim, 500), 3000)
    if known >= _LEAST_RUNS and as_count(budget, "budget", least=0) == 0:
        return 0
    return as_count(budget, "budget", least=_LEAST_CHECK if known >= _LEAST_BUDGET else _LEAST_BUDGET)
