"""ln p(y): the emulator's own evidence, times the mean of the true likelihood over the emulator's at its draws."""

import math

import torch
from torch import Generator, Tensor

from torchlis.assessment.check import LEAST_FRESH
from torchlis.conventions.seeds import make_generator
from torchlis.mcmc.bridge import Estimate, log_integral
from torchlis.mcmc.chains import Chains
from torchlis.mcmc.densities import LogDensity, tempered
from torchlis.priors.whitening import Whitening
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.sampling.modes import Sampled
from torchlis.sampling.target import Target

DRAWS = 3000  # from the chains, and as many again from a Gaussian: an error of about 0.01 if that is near them
_MOST_SPREAD = 1.0  # the sd of the log-ratios, beyond which their mean rests on draws that so few runs will have missed
_MOST_ERROR = 0.5  # nats: a Bayes factor that is uncertain by more than e, at two standard errors
_ROUNDING = 1e-9  # relative
_TWO_SD = 0.9772  # the share of a Gaussian below two sd


def log_evidence(
    log_density: LogDensity, chains: Chains, prior: Whitening, correction: Estimate, count: int = DRAWS
) -> Tensor:
    """The estimate and its standard error, shape (2,); NaN if the error is large.

    Args:
        log_density: That of the chains, with the prior's term as `prior.log_density` has it, which is not normalised.
        correction: To be added.
        count: Draws to use.
    """
    generator = make_generator(0, "evidence")  # so that asking for it changes nothing else
    draws = chains.rows(min(count, chains.draws.shape[:2].numel()))
    whole = log_integral(log_density, draws, chains.convergence.ess, generator)
    return _normalised(whole, _prior_volume(prior, draws.shape[1], generator), correction)


def _normalised(whole: Estimate, volume: Estimate, correction: Estimate) -> Tensor:
    estimate = whole.estimate - volume.estimate + correction.estimate
    error = math.hypot(whole.error, volume.error, correction.error, _ROUNDING * estimate)
    return torch.tensor([estimate, error] if error <= _MOST_ERROR else [math.nan] * 2, dtype=torch.float64)


@torch.no_grad()
def log_ratios(target: Target, states: Tensor, fresh: Runs) -> Tensor:
    """ln(true likelihood / emulated one) at those of the runs that succeeded, with the unknowns of these states."""
    u = target.problem.split(states[: len(fresh)][~fresh.failed])[1]
    true = target.problem.observations.log_prob(fresh.outputs[~fresh.failed], u)
    return true - target.log_likelihood(positions_of(target, fresh, u))


def positions_of(target: Target, runs: Runs, u: Tensor) -> Tensor:
    """Those of the runs that succeeded. A checkpoint may have answered with other inputs than were asked for."""
    return target.place(torch.cat([RunTable(target.likelihood.problem, runs, least=0).inputs.dense(), u], dim=1))


def emulated_evidence(target: Target, sampled: Sampled, ratios: Tensor) -> Tensor:
    """The evidence from an emulator's chains, given the `log_ratios` at some of their draws (n,)."""
    from scipy.special import stdtrit

    count = len(ratios)
    finite = ratios[ratios.isfinite()]
    if len(finite) < LEAST_FRESH or not finite.std() <= _MOST_SPREAD:
        return torch.full((2,), math.nan, dtype=torch.float64)
    spread = max(
        float(count * ratios.softmax(0).std()), float(finite.var().expm1().sqrt())
    )  # few ratios seldom show their upper tail
    error = spread / count**0.5 * float(stdtrit(count - 1, _TWO_SD)) / 2
    correction = Estimate(float(ratios.logsumexp(0)) - math.log(count), error)
    chains = sampled.chains
    if sampled.integral is not None:
        volume = _prior_volume(target.prior, chains.draws.shape[2], target.generator)
        return _normalised(sampled.integral, volume, correction)
    return log_evidence(tempered(target.log_prior, target.log_likelihood, 1.0), chains, target.prior, correction)


def _prior_volume(prior: Whitening, dim: int, generator: Generator) -> Estimate:
    if prior.is_exact:
        return Estimate(dim * math.log(2 * math.pi) / 2, 0.0)
    return log_integral(prior.log_density, prior.draw(DRAWS, generator), DRAWS, generator)
