from functools import partial

import pytest
import torch

import torchlis as tl
from benchmarks.cases import redraw_case, solve_case
from benchmarks.paper.__main__ import EXPERIMENTS, main
from benchmarks.paper.hellinger import hellinger_error
from benchmarks.peers import run_peer
from tests.oracles import assert_drawn_from, correlated, limit, or_skip
from torchlis.conventions.seeds import make_generator, normal


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_of_the_papers_figures_is_drawn_in_quick_mode(name, tmp_path, capsys):
    main([name, "--quick", "--out", str(tmp_path)])
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    assert "nan" not in capsys.readouterr().out


@pytest.mark.slow
def test_the_figures_hellinger_distance_is_that_from_mcmc():
    problem = tl.examples.linear_exponential(input_dim=30)
    reduction = tl.reduce(problem, tl.calibrate(problem, seed=0), input_dim=18, output_dim=18)
    likelihood = tl.ReducedLikelihood(problem, reduction, complement_samples=1)
    likelihood.complement = normal(make_generator(0, "hellinger"), 30)[None]
    posterior = tl.sample(likelihood, num_samples=2000, sampler="hmc", seed=0)
    log_true = -0.5 * (problem.forward(posterior.samples) - problem.observation).square().sum(1)
    value, error = tl.metrics.squared_hellinger(log_true, likelihood(reduction(posterior.samples)))
    error *= (1 + 2000 / posterior.diagnostics.ess) ** 0.5
    assert hellinger_error(problem, 2000, 10, 0, reduction) == pytest.approx(value, abs=limit(1) * error)


@pytest.mark.parametrize("truncation", [1.0, 0], ids=["ES-MDA", "ETKI"])
def test_the_peers_are_right_on_a_linear_problem(truncation):
    case = correlated()
    peer = partial(run_peer, case.problem(), 16_000, 0, 4, 1e-3, truncation)
    assert_drawn_from(peer(), case.posterior(), 4000 / 5)  # each of the four gains adds its own sampling error
    assert torch.equal(peer(), peer())


@pytest.mark.slow
def test_redraw_loses_a_fifth_of_what_the_papers_recipe_does():
    divergences = redraw_case(seed=7)
    assert divergences["redraw"] < divergences["etki"] / 5


@pytest.mark.slow
def test_the_coompana_sounding_is_solved_without_gradients():
    posterior, result = or_skip(solve_case, "coompana", 3000, 7)
    assert result["error"] <= 0.2 and result["spread"] <= 0.15 and result["misfit"] <= 1.15
    assert result["verdict"] == "approximate"
    assert posterior.mean.argmin() in (13, 14, 15)  # from 172 to 279 m
