"""`sample`: from a reduced likelihood to a posterior in the full space."""

from typing import Any

from torchlis.conventions.arguments import as_count, check_choice, check_type
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.mcmc.chains import CHAINS, SAMPLERS, Chains, run_chains, warm_up
from torchlis.running.runs import Runs
from torchlis.sampling.posterior import Diagnostics, Posterior, announce
from torchlis.sampling.target import Target

_UNCHECKED = "Nothing was run to check the reduction or the emulator against the model. `solve` does that."


def sample(
    likelihood: ReducedLikelihood,
    *,
    num_samples: int = 1000,
    sampler: str = "nuts",
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample N(x_r; 0, I) × likelihood(x_r), and draw the rest of x from the conditional prior.

    The chains are annealed from the prior and preconditioned first. They are lengthened and thinned
    while their draws are much correlated.

    Args:
        likelihood: With a fitted emulator, or with a differentiable, deterministic model.
        num_samples: The number of draws returned.
        sampler: "nuts" (Pyro's, on all chains in one batch) or "hmc" (an accept step for each chain,
            which suits curved posteriors).
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "unchecked", or "unreliable" and a warning if the chains failed.
    """
    check_type(likelihood, "likelihood", ReducedLikelihood)
    count = as_count(num_samples, "num_samples", least=2)
    check_choice(sampler, "sampler", SAMPLERS)
    generator, model = make_generator(seed, "sample"), likelihood._runner.model
    calls, gradients = model.calls, model.gradients
    with borrowed_globals(generator):
        likelihood._check_ready()
        target = Target(likelihood, generator)
        population = target.populate(64 if likelihood.emulator is None else 256)
        warm_up(population)
        chains = run_chains(population, count, sampler, progress)
    costs = {"model_runs": model.calls - calls, "model_gradients": model.gradients - gradients}
    runs = likelihood._runner.runs if likelihood.runs is None else likelihood.runs
    return announce(conclude(target, chains, count, runs, verdict="unchecked", reasons=[_UNCHECKED], **costs), 3)


def conclude(
    target: Target, chains: Chains, count: int, runs: Runs, *, verdict: str, reasons: list[str], **facts: Any
) -> Posterior:
    """Keep `count` draws and attach the verdict, which chains that failed turn into "unreliable"."""
    likelihood, (ess, r_hat) = target.likelihood, chains.convergence
    if problems := chains.problems():
        verdict, reasons = "unreliable", problems + (reasons if verdict != "approximate" else [])
    return Posterior(
        reduction=likelihood.reduction,
        runs=runs,
        diagnostics=Diagnostics(verdict=verdict, reasons=tuple(reasons), ess=min(ess, count), r_hat=r_hat, **facts),
        problem=likelihood.problem,
        draws=target.keep(chains.rows(count), CHAINS),
    )
