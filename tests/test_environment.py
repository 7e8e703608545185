"""Other versions of ArviZ, and places that cannot be written. Run it with ArviZ 0.x and with 1.x."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import Counted, correlated, randn
from torchlis.cli.results import write_netcdf
from torchlis.conventions.libraries import load_arviz
from torchlis.mcmc.convergence import measure_convergence
from torchlis.mcmc.importance import smooth_weights


def test_the_export_has_chains_and_names_and_is_read_back(tmp_path):
    prior = {"a/b": Normal(0.0, 1.0), "field": Normal(torch.zeros(2, 2), 1.0), "draw": 2.0}
    problem = tl.InverseProblem(lambda x: x[:, :2], prior, Normal(0.0, 1.0), [1.0, 2.0])
    posterior = tl.solve(problem, budget=100, seed=0)
    write_netcdf(posterior, tmp_path / "chains.nc")
    for data in posterior.to_arviz(), load_arviz().from_netcdf(tmp_path / "chains.nc"):
        assert data.posterior["field"].shape == (4, 250, 2, 2) and (data.posterior["draw_"] == 2).all()
        assert torch.equal(
            torch.from_numpy(data.posterior["field"].values[0, 150:200]).flatten(1), posterior.samples[3::20, 1:5]
        )
        assert "a∕b" in data.posterior


def test_independent_draws_have_about_their_number_as_ess():
    ess, r_hat = measure_convergence(randn(4, 1000, 1))
    assert 3000 < ess < 5000 and r_hat < 1.01


def test_smoothing_keeps_the_order_of_the_weights():
    ratios = 0.2 * randn(1000)
    smoothed, efficiency = smooth_weights(ratios)
    assert torch.stack([smoothed, ratios]).corrcoef()[0, 1] > 0.99
    assert efficiency == pytest.approx(math.exp(-0.04), abs=0.01)  # that of a lognormal


def test_a_home_that_cannot_be_written_does_no_harm(tmp_path):
    (tmp_path / "home").touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], str(tmp_path / "home" / "below"))
    code = "import os, torchlis as tl; tl.solve(tl.examples.linear(input_dim=2), budget=50).to_arviz()"
    code += "; print(os.environ['XDG_CACHE_HOME'])"
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | places, text=True)
    assert printed.strip() == places["HOME"]


@pytest.mark.parametrize(
    "options", [{"num_samples": 10**13}, {"sampler": "gibbs"}, {"emulator": "gp"}, {"checkpoint": __file__}], ids=str
)
def test_what_can_be_refused_is_refused_before_the_first_run(options):
    case = correlated()
    with pytest.raises((ValueError, TypeError, MemoryError)):
        tl.solve(case.problem(model := Counted(case.forward)), budget=100, **options)
    assert model.rows == 0
