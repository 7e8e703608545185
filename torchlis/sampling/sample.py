"""`sample`: from a reduced likelihood to a posterior in the full space."""

from torchlis.conventions.arguments import as_count, check_choice, check_type
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.likelihood.reduced import ReducedLikelihood, check_ready
from torchlis.linalg.memory import require_memory
from torchlis.mcmc.samplers import SAMPLERS
from torchlis.runs.runner import Runner
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.posterior import Posterior, announce
from torchlis.sampling.target import Target

_UNCHECKED = Check(
    "unchecked", "Nothing was run to check the reduction or the emulator against the model, as `solve` does."
)
_BYTES = 40  # for each number of the draws: the chains hold up to twice as many, and are stacked and thinned


def sample(
    likelihood: ReducedLikelihood,
    *,
    num_samples: int = 1000,
    sampler: str = "nuts",
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample N(x_r; 0, I) × likelihood(x_r), and draw the rest of x from the conditional prior.

    The chains are annealed and preconditioned first. They run until they have converged, and are then thinned.

    Args:
        likelihood: With a fitted emulator, or with a differentiable, deterministic model.
        num_samples: The number of draws returned.
        sampler: "nuts" (Pyro's, on all chains in one batch), "hmc" (an accept step for each chain, which suits
            curved posteriors), or "auto": HMC, unless the posterior is nearly Gaussian and its gradient needs autograd.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "unchecked", or "unreliable" and a warning if the chains failed.
    """
    check_type(likelihood, "likelihood", ReducedLikelihood)
    count = read_count(num_samples, likelihood.reduction.input.dim)
    check_choice(sampler, "sampler", SAMPLERS)
    generator = make_generator(seed, "sample")
    model = likelihood.model
    calls = model.calls
    gradients = model.gradients
    with borrowed_globals(generator):
        check_ready(likelihood)
        target = Target(likelihood, generator)
        chains = target.sample(count, sampler, progress).chains
    diagnostics = diagnose(chains, _UNCHECKED, model.calls - calls, model.gradients - gradients)
    runs = Runner(likelihood.problem, generator).runs if likelihood.runs is None else likelihood.runs
    return announce(target.posterior(chains, runs, diagnostics), 3)


def read_count(num_samples: int, dim: int) -> int:
    """The number of draws, refused if chains in `dim` dimensions could not hold them."""
    count = as_count(num_samples, "num_samples", least=2)
    advice = "Lower num_samples. Without exact=True, only reduced draws are kept."
    require_memory(_BYTES * count * dim, f"{count:,} samples in {dim:,} dimensions", advice)
    return count
