"""Gradients in closed form, against autograd."""

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, StudentT

import torchlis as tl
from tests.oracles import assert_drawn_from, randn
from torchlis.likelihood.emulated import EmulatedModel
from torchlis.linalg.bases import orthonormalize
from torchlis.mcmc.densities import STANDARD, ClosedForm, coarsest, differentiate, excluding, tempered
from torchlis.mcmc.ellipse import Ellipse
from torchlis.mcmc.moves import Leapfrog, evaluate, hamiltonian_move
from torchlis.mcmc.warp import Warp
from torchlis.surrogate.backpropagation import Pass
from torchlis.surrogate.linear import LinearEmulator
from torchlis.surrogate.restricted import Restricted


def assert_agrees_with_autograd(density, points):
    assert isinstance(density, ClosedForm)
    torch.testing.assert_close(differentiate(density, points), differentiate(density.log_density, points))


def axes(rows, columns):
    return orthonormalize(randn(rows, columns, seed=rows + columns))


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize(
    "emulator",
    [LinearEmulator(), tl.GPEmulator(steps=3), tl.NeuralEmulator(steps=30, width=8, coordinates=randn(4, 6))],
    ids=["linear", "gp", "neural"],
)
def test_the_likelihood_of_each_emulator_that_auto_chooses(emulator, stochastic):
    inputs, variances = randn(60, 4) + 1, torch.tensor([0.5, 3.0]).double()
    emulator.fit(inputs, (inputs @ randn(4, 5, seed=1)).sin())
    parts = {"input_axes": axes(4, 3), "output_axes": axes(5, 2), "trend": randn(3, 5), "scatter_axes": axes(2, 2)}
    problem = tl.InverseProblem(
        torch.sin, Normal(torch.zeros(5), 1.0), Normal(0.0, 1.0), [0] * 5, stochastic=stochastic
    )
    restricted = Restricted(emulator, variances=variances, **parts)
    surrogate = EmulatedModel(problem.whitened, axes(5, 3), axes(5, 2), randn(2), restricted, 0.0)
    far = torch.logspace(0, 4, 9).double()[:, None]  # where an exponential would overflow
    density = tempered(STANDARD, surrogate.log_density(), 0.3)
    assert_agrees_with_autograd(density, far * randn(9, 3, seed=2))
    walled = excluding(density, lambda z: z[:, 0] > 0)
    assert (coarsest(walled) is not walled) == isinstance(emulator, tl.NeuralEmulator)
    coarse, fine = (differentiate(form, randn(9, 3, seed=2)) for form in (coarsest(walled), walled))
    torch.testing.assert_close(coarse, fine, rtol=1e-4, atol=1e-4)  # a thousand roundings of float32


def test_coarse_forces_leave_the_draws_exact_however_wrong_they_are():
    density = ClosedForm(STANDARD.log_density, STANDARD.with_gradient, coarse=lambda z: STANDARD(1.3 * z - 0.5))
    state, generator = evaluate(density, randn(4000, 2)), torch.Generator().manual_seed(1)
    flow, sizes = Leapfrog(torch.eye(2).double()), torch.full((4000,), 0.3).double()
    for _ in range(10):
        state = hamiltonian_move(density, state, flow, sizes, 5, generator)[0]
    assert (state.position != randn(4000, 2)).double().mean() > 0.9
    assert_drawn_from(state.position, MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double()))


def test_the_likelihood_under_an_observation_model():
    noise = tl.ObservationModel(lambda outputs, sd: StudentT(4, outputs, sd), {"sd": stats.halfnorm()})
    problem = tl.InverseProblem(torch.sin, Normal(torch.zeros(3).double(), 1.0), noise, [0.1, 0.5, -0.3])
    runs = tl.Runs(randn(30, 3), randn(30, 3).sin(), alphas=0.0)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs, input_dim=2, output_dim=2), "auto").fit(runs)
    assert_agrees_with_autograd(likelihood.surrogate().log_density(), randn(9, 3, seed=2))


@pytest.mark.parametrize("basis", [None, axes(5, 3)], ids=["whole", "subspace"])
def test_the_ratio_of_two_gaussians(basis):
    gaussian = Ellipse(basis, randn(3), randn(3, 3, seed=1)).log_density
    assert_agrees_with_autograd(tempered(gaussian, STANDARD, -1.0), randn(7, 3 if basis is None else 5))


def test_the_gradients_that_train_a_network():
    shapes = (7, 2), (4, 14), (12, 5), (6, 5), (17, 2)
    matrices = [randn(*shape, seed=seed).requires_grad_() for seed, shape in enumerate(shapes)]
    network, pulls = Pass(matrices, randn(9, 3), randn(9, 4, 7)), randn(9, 2, seed=8)
    torch.testing.assert_close(network.gradients(pulls), torch.autograd.grad(network.outputs, matrices, pulls))


def test_a_warp_makes_skewed_draws_normal_and_keeps_their_density():
    draws = (0.5 * randn(4000, 2)).exp() * torch.tensor([1, -30])
    state, warp = evaluate(STANDARD, draws), Warp.fit(draws)
    warped, density = warp.enter(state), warp.pull_back(STANDARD)
    assert abs(stats.skew(warped.position)).max() < 0.5 < 1.5 < stats.skew(draws[:, 0])
    torch.testing.assert_close(warp.leave(warped), state)
    torch.testing.assert_close(evaluate(density, warped.position), warped)
    assert_agrees_with_autograd(density, warped.position[:9])
    y = warped.position[:9].clone().requires_grad_()
    slopes = torch.autograd.grad(warp.leave(warped.take(slice(9))._replace(position=y)).position.sum(), y)[0]
    volumes = warped.log_density[:9] - state.log_density[:9] - slopes.log().sum(1)
    assert volumes.std() < 1e-9
