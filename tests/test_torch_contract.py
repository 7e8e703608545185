"""What any user of torch expects of a library that takes their modules."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import correlated, randn


def pose(model, dtype=torch.float32):
    return tl.InverseProblem(model, Normal(torch.zeros(3, dtype=dtype), 1.0), Normal(0.0, 0.5), [0.5, -0.5])


@pytest.mark.parametrize("layer", [nn.BatchNorm1d(2), nn.Dropout(0.5), nn.utils.spectral_norm(nn.Linear(2, 2))])
def test_a_module_in_training_mode_is_run_as_in_evaluation_and_left_as_it_was(layer):
    model = nn.Sequential(nn.Linear(3, 2), layer)
    before = copy.deepcopy(model.state_dict())
    runs = tl.calibrate(pose(model), ensemble_size=10, alphas=[1], seed=0)
    tl.reduce(pose(model), runs, gradients="exact")
    assert layer.training and all(torch.equal(before[name], value) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())
    assert torch.allclose(runs.outputs, model.eval()(runs.inputs), atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_every_dtype_works_when_runs_fail_too(dtype):
    problem = pose(nn.Sequential(nn.Linear(3, 2, bias=False), nn.Threshold(-1, torch.nan)).to(dtype))
    nn.init.eye_(problem.forward[0].weight)
    with pytest.warns(UserWarning, match="model runs failed"):
        runs = tl.calibrate(problem, ensemble_size=40, alphas=[1], seed=0)
    assert runs.inputs.dtype == dtype and torch.equal(runs.failed, runs.outputs.isnan().any(1))


@pytest.mark.parametrize("emulator", [None, "auto", tl.GPEmulator(steps=2)], ids=["model", "auto", "process"])
def test_gradients_reach_every_parameter_of_a_likelihood(emulator):
    case = correlated()
    problem, runs = case.problem(), case.runs([1.0], 40)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs, input_dim=2, output_dim=2), emulator).fit(runs)
    likelihood(likelihood.reduction(randn(4, 6))).sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in likelihood.parameters())


@pytest.mark.parametrize("name", ["prior", "noise", "observation", "input_dim"])
def test_what_a_problem_has_already_digested_cannot_be_assigned(name):
    problem = pose(None)
    with pytest.raises(AttributeError, match="Pose a new one"):
        setattr(problem, name, getattr(problem, name))


def test_a_model_that_is_assigned_is_the_one_that_runs():
    problem = pose(lambda x: x[:, :2])
    problem.forward = lambda x: -x[:, 1:]
    runs = tl.calibrate(problem, ensemble_size=5, alphas=[0], seed=0)
    assert torch.equal(runs.outputs, -runs.inputs[:, 1:])


def test_manual_seed_fixes_a_layer_as_it_does_torchs():
    with torch.random.fork_rng():
        bases = [(torch.manual_seed(seed), tl.Subspace(9, 2).basis)[1] for seed in (0, 0, 1)]
    assert torch.equal(bases[0], bases[1]) and not torch.equal(bases[0], bases[2])
