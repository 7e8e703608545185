from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchlis as tl
from benchmarks.problems import DATA, coompana, read_table
from tests.oracles import or_skip, randn
from torchlis.examples.darcy import Darcy


def test_the_linear_model_has_the_papers_spectrum_and_a_far_observation():
    problem = tl.examples.linear(input_dim=9, output_dim=6, out_of_distribution=True)
    assert torch.linalg.svdvals(problem.forward.matrix).tolist() == pytest.approx([100 / i for i in range(1, 7)])
    assert problem.prior.variance.tolist() == pytest.approx([4 / i**2 for i in range(1, 10)])
    assert problem.truth.tolist() == [10] * 9


def test_darcy_has_the_known_centre_pressure_and_converges_at_second_order():
    u = randn(1, 16)
    assert Darcy(16, 128)(0 * u)[0, 24].item() == pytest.approx(7.36713, rel=1e-4)  # the torsion of a square, × 100
    coarse, middle, fine = (Darcy(16, cells)(u) for cells in (16, 32, 64))
    assert ((coarse - middle).norm() / (middle - fine).norm()).item() == pytest.approx(4, rel=0.05)


def test_darcys_adjoint_gradient_is_that_of_finite_differences():
    assert torch.autograd.gradcheck(Darcy(5, 8), randn(2, 5).requires_grad_())


def test_darcys_data_come_from_a_finer_grid():
    problem = tl.examples.darcy(cells=8)
    misfits = [(Darcy(64, cells)(problem.truth) - problem.observation).square().mean().sqrt() for cells in (32, 8)]
    assert misfits[0].item() == pytest.approx(0.01, rel=3.3 / 98**0.5) and misfits[1] > 0.03


def test_a_uniform_earth_returns_its_resistivity_and_45_degrees():
    outputs = tl.examples.magnetotelluric().forward(torch.full((1, 50), 1.7).double())[0]
    assert outputs.tolist() == pytest.approx([1.7] * 85 + [45] * 85)


def test_the_coompana_mode_has_the_known_misfit_and_conductor():
    from scipy.optimize import least_squares

    problem = or_skip(coompana)

    def residuals(z):
        x = 2 + torch.from_numpy(z) @ problem.prior.scale_tril.T
        return np.concatenate([(problem.forward(x) - problem.observation) / problem.noise.stddev, z], axis=-1)

    mode = least_squares(residuals, np.zeros(50), lambda z: (residuals(z + 1e-6 * np.eye(50)) - residuals(z)).T / 1e-6)
    resistivities = 10 ** (2 + problem.prior.scale_tril.numpy() @ mode.x)
    assert 2 * mode.cost == pytest.approx(151.31, abs=0.01)
    assert (resistivities.argmin(), resistivities.min()) == (14, pytest.approx(1.13, abs=0.01))


def test_lorenz_statistics_are_those_of_another_integrator():
    problem = tl.examples.lorenz96(size=8)
    forcing, times = problem.truth.numpy(), np.linspace(4, 204, 8001)
    rate = lambda t, u: (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + forcing  # noqa: E731
    path = solve_ivp(rate, (0, 204), forcing + randn(8).numpy(), t_eval=times, rtol=1e-5).y
    ours = tl.calibrate(tl.InverseProblem(lambda x: problem.forward(problem.truth.expand(len(x), -1)), problem.prior,
                                          problem.noise, problem.observation), alphas=[0], seed=0).outputs  # fmt: skip
    # The long path is as good as 10 windows; the noise's floor covers the bias of a short window's sd.
    errors = problem.noise.stddev * (1 / 10 + 1 / len(ours)) ** 0.5
    assert ((ours.mean(0) - torch.from_numpy(np.concatenate([path.mean(1), path.std(1)]))).abs() < 4 * errors).all()


def test_real_data_replace_the_truth_and_a_wrong_size_is_refused():
    assert tl.examples.linear(input_dim=3, data=[1, 2, 3]).truth is None
    with pytest.raises(ValueError, match="observation has 3"):
        tl.examples.darcy(data=[1, 2, 3])


def test_poisson_matches_the_published_test_vectors():
    read = partial(or_skip, lambda name: torch.from_numpy(np.loadtxt(DATA / "aristoff_bangerth" / name, delimiter=",")))
    theta, problem = read("test_theta.csv"), tl.examples.poisson(data=read("z_hat.csv"))
    published = read_table("aristoff_bangerth/test_logdensities.csv", "log_likelihood", "log_prior")
    outputs = problem.forward(theta)
    assert (outputs - read("test_z.csv")).abs().max() < 1e-9
    found = problem.noise.log_prob(problem.observation - outputs).sum(1), problem.prior.log_prob(theta).sum(1)
    gaps = torch.stack(found, dim=1) - published  # these leave out the normalising constants
    assert (gaps - gaps[0]).abs().max() < 1e-9 * published.abs().max()


def test_poissons_adjoint_gradient_is_that_of_finite_differences():
    assert torch.autograd.gradcheck(tl.examples.poisson().forward, randn(2, 64).exp().requires_grad_(), fast_mode=True)
