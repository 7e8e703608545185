"""The bound as a function of the model's own parameters."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import correlated, double, randn


class Sensors(nn.Module):
    """Local averages of the exponential of a field at 8 points."""

    def __init__(self):
        super().__init__()
        self.places = nn.Parameter(double([0.2, 0.5, 0.7]))

    def forward(self, x):
        return x.exp() @ torch.exp(-20 * (torch.linspace(0, 1, 8).double()[:, None] - self.places) ** 2)


def posed():
    prior = tl.FieldPrior((8,), length_scale=0.3, std=0.5)
    problem = tl.InverseProblem(Sensors(), prior, Normal(0.0, double([0.3, 0.5, 0.4])), [2.0, torch.nan, 3.0])
    return problem, tl.Reduction(tl.Subspace(8, 2, seed=0), tl.Subspace(2, 1, seed=0))


def runs_of(problem):
    x = 0.3 * randn(7, 8)
    return tl.Runs(x, problem.forward(x), alphas=[0, 0, 0, 0.5, 0.5, 1, 1])


@pytest.mark.parametrize("measure", [tl.SubspaceLoss.forward, tl.SubspaceLoss.information])
def test_gradients_in_the_places_of_sensors_are_differences_of_the_stored_bound(measure):
    problem, reduction = posed()
    places = problem.forward.places
    value = measure(tl.SubspaceLoss(problem, runs_of(problem), differentiable=True), reduction)
    gradient, turn = torch.autograd.grad(value, [places, reduction.input.basis])

    def stored(step):
        places.data += step
        found = measure(tl.SubspaceLoss(problem, runs_of(problem)), reduction)
        places.data -= step
        return found

    differences = torch.stack([stored(step) - stored(-step) for step in 1e-6 * torch.eye(3).double()]) / 2e-6
    assert torch.allclose(value, stored(0)) and torch.allclose(gradient, differences)
    assert torch.allclose(turn, torch.autograd.grad(stored(0), reduction.input.basis)[0])


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_information_of_a_linear_model_is_the_fall_in_entropy(differentiable):
    case = correlated()
    runs = case.runs([0.0], 5)
    loss = tl.SubspaceLoss(case.problem(), runs, differentiable=differentiable)
    found = loss.information(tl.reduce(case.problem(), runs, input_dim=3))
    assert torch.allclose(found, case.posterior(0.0).entropy() - case.posterior().entropy())


def test_a_model_with_no_gradients_is_refused():
    case = correlated()
    runs = case.runs([0.0], 5)
    with pytest.raises(ValueError, match=r"carry no gradients\. Leave differentiable=True out"):
        tl.SubspaceLoss(case.problem(lambda x: case.forward(x).detach()), runs, differentiable=True)
    with pytest.raises(ValueError, match="leave gradients= out"):
        tl.SubspaceLoss(case.problem(), runs, gradients="linearized", differentiable=True)
