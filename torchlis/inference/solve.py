"""`solve`: the whole job."""

from typing import Any

import torch
from torch import nn

from torchlis.conventions.arguments import as_count
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.emulation.likelihood import check_emulator
from torchlis.inference.exact import ExactSampler
from torchlis.inference.posterior import Diagnostics, Posterior
from torchlis.inference.rounds import refine
from torchlis.inference.sample import conclude, publish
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
_LEAST_EXACT_BUDGET, _DEFAULT_EXACT_BUDGET = 300, 5_000_000
_LEAST_FOR_GRADIENTS = 50_000  # below this, chains on the model itself would hardly get through their warm-up
_UNCHECKED = f"No model runs checked the emulator. A model and a budget of {_LEAST_CHECK} or more would do that."


@autograd()
def solve(
    problem: InverseProblem,
    *,
    budget: int | None = None,
    num_samples: int = 1000,
    exact: bool = False,
    min_ess: int = 1000,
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
            model the default is 50 d_x, within 500 to 3,000, or with `exact` 5,000,000.
        num_samples: The number of draws returned.
        exact: Sample the true posterior: by split HMC if the model has gradients, no emulator is given and the
            budget is 50,000 or more; else from the emulator's proposals, which the model accepts or weighs.
        min_ess: With `exact`, the least bulk and tail ESS to run for. The samples are thinned from those chains.
        runs: Runs made earlier or elsewhere, which are free. With no model or no budget, only these are used.
        reduction: Subspaces to use. By default they come from the emulator's gradients, and their size from
            held-out runs.
        emulator: An emulator to fit, in place. By default the best on held-out runs of a linear fit, a
            Gaussian process and a neural network.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "approximate" or "exact"; or "unreliable", with a warning; or "unchecked", if the
        model could not be run.
    """
    generator = make_generator(seed, "solve")
    runner, count = Runner(problem, generator), as_count(num_samples, "num_samples", least=2)
    if reduction is not None:
        check_sizes(problem, reduction)
    if emulator is not None:
        check_emulator(emulator)
    known = 0 if runs is None else len(whiten_runs(problem, runs, least=0).inputs)
    min_ess = as_count(min_ess, "min_ess", least=100)
    budget = _read_exact_budget(problem, budget) if exact else _read_budget(problem, budget, known)
    if runs is not None:
        runner.runs += runs
    surrogates = Surrogates(problem, reduction, emulator, generator)
    with borrowed_globals(generator):
        if exact:
            posterior = _solve_exactly(surrogates, ExactSampler(runner, budget, min_ess, count, progress))
        else:
            posterior = _solve_approximately(surrogates, runner, budget, count, progress)
    runner.warn_of_failures()
    return posterior


def _solve_approximately(
    surrogates: Surrogates, runner: Runner, budget: int, count: int, progress: bool | None
) -> Posterior:
    checks = min(max(budget // 20, _LEAST_CHECK), _MOST_CHECK) if budget else 0
    # An error far below that of so many samples is not worth more runs.
    likelihood, earlier = refine(runner, surrogates, budget - checks, min(0.02, count**-0.5), progress)
    target = Target(likelihood, runner.generator)
    population = target.populate(128)
    warm_up(population)
    chains = run_chains(population, count, "hmc", progress)
    facts: dict[str, Any] = {"verdict": "unchecked", "reasons": [_UNCHECKED]}
    if checks:
        draws = target.lift(chains.rows(800))
        fresh = runner.run(draws[torch.randperm(len(draws), generator=runner.generator)[:checks]], 1.0, least=0)
        likelihood.runs = runner.runs
        facts = judge(likelihood, fresh, runner.runs, draws, earlier)._asdict()
    return conclude(target, chains, count, model_runs=runner.calls, model_gradients=runner.gradients, **facts)


def _solve_exactly(surrogates: Surrogates, sampler: ExactSampler) -> Posterior:
    runner, problem = sampler.runner, sampler.runner.problem
    if surrogates.emulator is None and sampler.budget >= _LEAST_FOR_GRADIENTS and runner.has_gradients():
        chains, reduction = sampler.by_gradients(surrogates.reduction)
    else:  # the model's verdict on each draw makes up for a rougher emulator
        share = min(sampler.budget // 3, _default_budget(problem))
        likelihood = refine(runner, surrogates, share, 0.02, sampler.progress).likelihood
        chains, reduction = sampler.by_emulator(likelihood), likelihood.reduction
    faults = sampler.shortfalls(chains)
    diagnostics = Diagnostics(
        verdict="unreliable" if faults else "exact",
        reasons=tuple(faults or ["The model itself accepted or weighed every draw, and the chains have converged."]),
        model_runs=runner.calls,
        model_gradients=runner.gradients,
        **chains.convergence._asdict(),
    )
    return publish(problem, chains.rows(sampler.count), len(chains.draws), reduction, runner.runs, diagnostics)


def _default_budget(problem: InverseProblem) -> int:
    return min(max(50 * problem.input_dim, 500), 3000)


def _read_exact_budget(problem: InverseProblem, budget: int | None) -> int:
    if problem.stochastic or problem.forward is None:
        cause = "is stochastic, so its runs give no exact likelihood" if problem.stochastic else "is None"
        raise ValueError(f"exact=True needs the likelihood of every draw, but the model {cause}. Use exact=False.")
    if budget is None and not isinstance(problem.forward, Simulator):
        return _DEFAULT_EXACT_BUDGET
    return as_count(_read_budget(problem, budget, 0), "budget", least=_LEAST_EXACT_BUDGET)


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
        return 0 if problem.forward is None else _default_budget(problem)
    if known >= _LEAST_RUNS and as_count(budget, "budget", least=0) == 0:
        return 0
    return as_count(budget, "budget", least=_LEAST_CHECK if known >= _LEAST_BUDGET else _LEAST_BUDGET)
