import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.oracles import assert_drawn_from, limit, randn
from torchlis.mcmc import samplers
from torchlis.mcmc.annealing import anneal
from torchlis.mcmc.chains import Chains, Goal, run_chains
from torchlis.mcmc.convergence import measure_convergence
from torchlis.mcmc.population import Population
from torchlis.priors.whitening import standard_log_density


def draw(log_likelihood, dim, sampler):
    population = Population(standard_log_density, randn(128, dim), torch.Generator().manual_seed(1))
    anneal(population, standard_log_density, log_likelihood, 0.0, 1.0)
    return samplers.draw(population, 2000, sampler, False)


@pytest.mark.parametrize("sampler", ["nuts", "hmc"])
def test_a_gaussian_with_scales_from_one_to_a_millionth(sampler):
    stiffness = torch.logspace(0, 12, 5).double()
    chains = draw(lambda z: -0.5 * (z - 1).square() @ stiffness, 5, sampler)
    gaussian = MultivariateNormal(stiffness / (1 + stiffness), scale_tril=(1 + stiffness).rsqrt().diag())
    assert chains.faults("") == []
    assert_drawn_from(chains.rows(2000), gaussian, min(chains.convergence.ess, 2000))


def test_a_banana_is_gaussian_once_straightened():
    chains = draw(lambda z: 0.5 * z[:, 1] ** 2 - 0.5 * ((z[:, 1] - 0.5 * z[:, 0] ** 2) / 0.2) ** 2, 2, "hmc")
    z = chains.rows(2000)
    straight = torch.stack([z[:, 0], (z[:, 1] - 0.5 * z[:, 0] ** 2) / 0.2], dim=1)
    gaussian = MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
    assert_drawn_from(straight, gaussian, min(chains.convergence.ess, 2000))


def test_separate_modes_get_their_own_mass():
    chains = draw(lambda z: -0.5 * ((z[:, 0].abs() - 1.5) / 0.05) ** 2 + (z[:, 0] > 0), 1, "hmc")
    share = torch.e / (1 + torch.e)
    error = (share * (1 - share) / chains.convergence.ess) ** 0.5
    assert (chains.draws > 0).double().mean().item() == pytest.approx(share, abs=limit(1) * error)


def test_chains_that_disagree_or_stand_still_are_reported():
    def faults(draws):
        return Chains(draws, measure_convergence(draws), 0.0, Goal(100, 400)).faults("")

    assert faults(randn(4, 1000, 2)) == []
    assert faults(randn(4, 1000, 2) + torch.arange(4)[:, None, None]) and faults(torch.ones(4, 1000, 1))


class Autoregression:
    """125 chains on N(0, 1), with this correlation between steps."""

    def __init__(self, correlation, start=0.0):
        self.correlation = correlation
        self.position = start + randn(125, 1)
        self.steps = 0

    def step(self):
        self.steps += 1
        noise = randn(125, 1, seed=self.steps)
        self.position = self.correlation * self.position + (1 - self.correlation**2) ** 0.5 * noise
        return 0.0

    def retune(self):
        pass


def test_chains_that_are_far_from_agreeing_are_not_run_to_the_end():
    kernel = Autoregression(0.98, start=30.0)
    assert not run_chains(kernel, Goal(1000, 400, 300), False).has_converged and kernel.steps < 100


def test_many_chains_that_stick_do_not_pass_for_converged():
    assert not run_chains(Autoregression(0.9999), Goal(1000, 400, 300), False).has_converged


def test_slow_chains_end_once_their_error_is_tolerated():
    patient = run_chains(kernel := Autoregression(0.98), Goal(1000, 400, 5000), False)
    assert patient.has_converged and 125 * kernel.steps * (1 - 0.98) / (1 + 0.98) > 300
    hasty = run_chains(kernel := Autoregression(0.98), Goal(1000, 400, 5000, tolerated=0.1), False)
    assert not hasty.has_converged and hasty.convergence.ess > 100 and kernel.steps < 100


def test_many_chains_sample_a_thin_banana(monkeypatch):
    monkeypatch.setattr(samplers, "_LONG", 0)
    chains = draw(lambda z: 0.5 * z[:, 1] ** 2 - 0.5 * ((z[:, 1] - 0.5 * z[:, 0] ** 2) / 0.1) ** 2, 2, "hmc")
    z = chains.rows(2000)
    straight = torch.stack([z[:, 0], (z[:, 1] - 0.5 * z[:, 0] ** 2) / 0.1], dim=1)
    gaussian = MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
    assert len(chains.draws) == 125
    assert_drawn_from(straight, gaussian, min(chains.convergence.ess, 2000))


def test_convergence_is_what_arviz_reports_from_the_raw_draws():
    import arviz

    for seed, widths in enumerate([torch.ones(4, 1, 1), torch.arange(1, 5)[:, None, None]]):  # bulk, then folded R-hat
        draws = ((randn(4, 600, 1, seed=seed).cumsum(1) / 30 + randn(4, 600, 1, seed=9)) * widths).round(decimals=1)
        column, found = draws[..., 0].numpy(), measure_convergence(draws)
        sizes = arviz.ess(column, method="bulk"), arviz.ess(column, method="tail", prob=(0.05, 0.95))
        assert tuple(found) == pytest.approx((float(min(sizes)), float(arviz.rhat(column))), rel=1e-9)
