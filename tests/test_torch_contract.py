"""What any user of torch expects of a library that takes their modules."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import Gamma, LogNormal, MultivariateNormal, Normal, StudentT

import torchlis as tl
from tests.oracles import correlated, randn
from tests.test_package import ROOT, code_of
from torchlis.conventions.contexts import quiet_imports
from torchlis.surrogate.linear import LinearEmulator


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


def fitted(problem, emulator, seed=0):
    runs = tl.calibrate(problem, ensemble_size=30, alphas=[1], schedule="fixed", seed=seed)
    reduction = tl.reduce(problem, runs, input_dim=2, output_dim=2, gradients="linearized", alpha=0)
    return tl.ReducedLikelihood(problem, reduction, emulator).fit(runs)


def curved(noise, data):
    return tl.InverseProblem(lambda x: x.tanh(), Normal(torch.zeros(4).double(), 1.0), noise, data)


DATA = torch.tensor([0.1, torch.nan, -0.3, 0.5], dtype=torch.float64)
SHIFTED = MultivariateNormal(torch.full((4,), 0.05).double(), 0.02 * (torch.eye(4).double() + 1))
ROBUST = tl.ObservationModel(lambda outputs, sd: StudentT(4.0, outputs, sd), {"sd": LogNormal(-1.0, 0.3)})


@pytest.mark.parametrize("emulator", [None, "auto"])
def test_the_likelihood_of_other_data_is_that_of_a_problem_posed_with_them(emulator):
    likelihood = fitted(curved(SHIFTED, DATA), emulator)
    x = randn(5, 1, 2)
    others = DATA + randn(3, 4)
    found = likelihood(x, observation=others)
    for column, data in zip(found.T, others, strict=True):
        posed = tl.ReducedLikelihood(curved(SHIFTED, data), likelihood.reduction, likelihood.emulator)
        assert torch.allclose(column, posed(x[:, 0]))
    assert torch.allclose(torch.func.vmap(lambda y: likelihood(x[:, 0], observation=y))(others), found.T)


def test_other_data_under_an_observation_model_have_its_density():
    likelihood = fitted(curved(ROBUST, DATA), None)
    x = randn(3, 2)
    others = DATA + randn(3, 4)
    outputs = likelihood.reduction.input.decode(x).tanh()
    expected = StudentT(4.0, outputs, 0.4, validate_args=False).log_prob(others).nansum(1)
    assert torch.allclose(likelihood(x, {"sd": 0.4}, observation=others), expected)


@pytest.mark.parametrize("emulator", [None, "auto"])
@pytest.mark.parametrize("noise", [SHIFTED, ROBUST], ids=["gaussian", "modelled"])
def test_gradients_reach_the_inputs_the_data_and_the_scale_of_the_noise(noise, emulator):
    likelihood = fitted(curved(noise, DATA), emulator)

    def call(x, y, sd):
        return likelihood(x, {"sd": sd} if noise is ROBUST else None, observation=y)

    arguments = randn(3, 2), DATA.nan_to_num(), torch.tensor(0.4).double()
    assert torch.allclose(call(*arguments), call(arguments[0], None, arguments[2]))
    assert torch.autograd.gradcheck(call, [argument.clone().requires_grad_() for argument in arguments])


def test_other_data_are_matched_by_label_and_must_broadcast():
    likelihood = fitted(curved(Normal(0.0, 0.2), dict(zip("abcd", DATA.tolist(), strict=True))), "auto")
    x = randn(3, 2)
    assert torch.allclose(likelihood(x, observation={"d": 0.5, "c": -0.3, "a": 0.1}), likelihood(x))
    with pytest.raises(ValueError, match=r"\(3, 2\) and observation \(2, 4\).*do not broadcast"):
        likelihood(x, observation=randn(2, 4))


@pytest.mark.parametrize("name", ["prior", "noise", "observation"])
def test_a_problem_warns_of_the_gradients_that_it_cuts(name):
    ones = {key: torch.ones(2, requires_grad=key == name) for key in ("prior", "noise", "observation")}
    with pytest.warns(UserWarning, match=f"only the values of '{name}', so no gradient") as caught:
        tl.InverseProblem(None, {"x": Normal(0.0, ones["prior"])}, [Normal(0.0, ones["noise"])], ones["observation"])
    assert caught[0].filename == __file__


def test_a_fit_under_an_observation_model_travels_in_the_state_dict():
    old, other = (fitted(curved(ROBUST, DATA), "auto", seed) for seed in (0, 1))
    fresh = tl.ReducedLikelihood(other.problem, other.reduction, "auto")
    fresh.load_state_dict(old.state_dict())
    assert torch.allclose(fresh(randn(3, 2), {"sd": 0.4}), old(randn(3, 2), {"sd": 0.4}))


@pytest.mark.parametrize("kind", [LinearEmulator, tl.GPEmulator, tl.NeuralEmulator])
def test_auto_loads_whichever_emulator_another_fit_chose(kind):
    old, other = (fitted(curved(SHIFTED, DATA), "auto", seed) for seed in (0, 1))
    sizes = old.emulator.input_axes.shape[0], old.emulator.output_axes.shape[0]
    chosen = kind() if kind is LinearEmulator else kind(steps=2)
    old.emulator.emulator = chosen.fit(randn(20, sizes[0]), randn(20, sizes[1]).tanh())
    other.load_state_dict(old.state_dict())
    assert type(other.emulator.emulator) is kind and torch.equal(other(randn(3, 2)), old(randn(3, 2)))


def reduction_for(prior):
    problem = tl.InverseProblem(lambda x: x[:, :2], prior, Normal(0.0, 0.5), [0.5, -0.5])
    return tl.reduce(problem, tl.calibrate(problem, ensemble_size=9, alphas=[0], seed=0), input_dim=2, output_dim=1)


@pytest.mark.parametrize(
    "prior", [SHIFTED, {"a": Normal(1.0, 2.0), "b": tl.FieldPrior((3,), length_scale=0.5)}], ids=["dense", "blocks"]
)
def test_a_bare_subspace_takes_a_gaussian_whitening_from_the_state_dict(prior):
    old = reduction_for(prior)
    fresh = tl.Reduction(tl.Subspace(4, 2), tl.Subspace(2, 1))
    fresh.load_state_dict(old.state_dict())
    assert torch.equal(fresh(randn(3, 4)), old(randn(3, 4)))
    assert torch.equal(fresh.output(randn(3, 2)), old.output(randn(3, 2)))


def test_a_bare_subspace_says_what_it_needs_for_any_other_whitening():
    with pytest.raises(RuntimeError, match="Make the layer with transform="):
        tl.Subspace(4, 2).load_state_dict(reduction_for(Gamma(torch.ones(4), 1.0)).input.state_dict())


@pytest.mark.parametrize("kind", [tl.GPEmulator, tl.NeuralEmulator, tl.RandomFeatureEmulator])
def test_an_emulator_is_fitted_and_called_on_the_device_that_it_was_made_on(kind):
    emulator = kind(steps=2, device="meta", dtype=torch.float32).fit(randn(20, 3), randn(20, 2))
    draws = emulator(randn(5, 3).to("meta")).rsample()
    assert draws.is_meta and draws.dtype == torch.float32 and draws.shape == (5, 2)


def test_a_likelihood_and_its_reduction_compute_on_another_device():
    likelihood = fitted(curved(SHIFTED, DATA), "auto").to("meta")
    reduced = likelihood.reduction(randn(5, 4).to("meta"))
    assert likelihood(reduced).is_meta and likelihood(reduced, observation=DATA).is_meta
    assert likelihood.reduction.lift(reduced).is_meta and hasattr(likelihood.reduction.input.basis, "manifold")
    basis = tl.Subspace(4, 2, device="meta", dtype=torch.float32).basis
    assert basis.is_meta and basis.dtype == torch.float32 and hasattr(basis, "manifold")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the compiler's own
def test_the_subspace_of_a_field_stays_in_torch_for_any_batch_size():
    layer = reduction_for(tl.FieldPrior((3, 4), length_scale=0.5)).input
    exported = torch.export.export(layer, (randn(5, 12),), dynamic_shapes=({0: torch.export.Dim("n")},)).module()
    decode = torch.compile(layer.decode, fullgraph=True, backend="eager")
    assert torch.allclose(exported(randn(7, 12)), layer(randn(7, 12)))
    assert torch.allclose(decode(randn(7, 2)), layer.decode(randn(7, 2)))
    assert layer.to("meta")(randn(7, 12).to("meta")).is_meta


@pytest.mark.slow
def test_the_documented_recipe_finds_two_directions_among_200_on_nearly_every_seed():
    def finds(seed):
        recipe = code_of(ROOT / "docs" / "layers.md")[0]
        for old, new in ("randn(500, 10)", "randn(1000, 200)"), ("(10, 2)", "(200, 2)"), ("seed(0)", f"seed({seed})"):
            assert old in recipe
            recipe = recipe.replace(old, new)
        with torch.random.fork_rng(), quiet_imports():
            exec(recipe, names := {})
        return bool(torch.linalg.svdvals(names["subspace"].basis[:2]).min() > 0.9)

    assert sum(map(finds, range(8))) >= 7
