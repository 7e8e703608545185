"""One contract for every layer, and what users do with them."""

import copy

import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Beta, Distribution, Gamma, Normal, StudentT, Uniform

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, randn
from torchlis.conventions.contexts import quiet_imports
from torchlis.conventions.seeds import seeded_globals

PRIOR = {"rates": Gamma(torch.full((2,), 3.0).double(), 2.0), "field": tl.FieldPrior((2, 2), length_scale=0.5)}
PROBLEM = tl.InverseProblem(lambda x: x[..., :4] + x[..., 2:].tanh(), PRIOR, Normal(0.0, 0.3), [1, 1, 0, 0])
GAUSSIAN = tl.InverseProblem(PROBLEM.forward, PRIOR | {"rates": Normal(randn(2), 1.0)}, PROBLEM.noise, [1, 1, 0, 0])
EMULATORS = {"gp": tl.GPEmulator, "neural": tl.NeuralEmulator, "features": tl.RandomFeatureEmulator}
LAYERS = [
    "subspace",
    "reduction",
    *EMULATORS,
    "likelihood of the model",
    "likelihood of auto",
    *(f"likelihood of {name}" for name in EMULATORS),
]
WITHOUT_MODEL = [name for name in LAYERS if name != "likelihood of the model"]  # which is called from the CPU


def build(name, seed, *, fit=True, problem=PROBLEM):
    """A layer, and inputs (2, 3, width) for it."""
    runs = tl.calibrate(problem, ensemble_size=20 + seed, alphas=[1], schedule="fixed", seed=seed)
    reduction = tl.reduce(problem, runs, input_dim=3, output_dim=2, gradients="linearized", alpha=0)
    emulator = EMULATORS[kind](steps=3) if (kind := name.split()[-1]) in EMULATORS else {"auto": kind}.get(kind)
    likelihood = tl.ReducedLikelihood(problem, reduction, emulator)
    if fit:
        likelihood.fit(runs)
    if name in ("subspace", "reduction"):
        return reduction if name == "reduction" else reduction.input, runs.inputs[:6].reshape(2, 3, 6)
    return emulator if name in EMULATORS else likelihood, randn(2, 3, 3)


def value(result):
    return torch.cat([result.mean, result.variance], dim=-1) if isinstance(result, Distribution) else result


@pytest.mark.parametrize("name", LAYERS)
class TestContract:
    def test_any_leading_dimensions_and_sequential(self, name):
        layer, x = build(name, 0)
        whole = value(nn.Sequential(nn.Identity(), layer)(x))
        assert whole.shape[:2] == (2, 3) and torch.allclose(value(layer(x[1, 2])), whole[1, 2])
        assert value(layer(x[:0])).shape == (0, *whole.shape[1:])

    def test_it_converts_to_float32_and_keeps_its_manifolds(self, name):
        layer, x = build(name, 0)
        expected, found = value(layer(x)), value(layer.to(torch.float32)(x.float()))
        assert found.dtype == torch.float32 and torch.allclose(found.double(), expected, rtol=0.01, atol=0.01)
        assert all(hasattr(part.basis, "manifold") for part in layer.modules() if isinstance(part, tl.Subspace))

    @pytest.mark.parametrize("assign", [False, True])
    def test_its_state_dict_fills_a_fresh_instance(self, name, assign):
        (layer, x), fresh = build(name, 0), build(name, 1, fit=False)[0]
        fresh.load_state_dict(layer.state_dict(), assign=assign)
        assert torch.equal(value(fresh(x)), value(layer(x)))
        assert all(hasattr(part.basis, "manifold") for part in fresh.modules() if isinstance(part, tl.Subspace))

    def test_a_deep_copy_is_its_own(self, name):
        layer, x = build(name, 0)
        expected, twin = value(layer(x)), copy.deepcopy(layer)
        for parameter in layer.parameters():
            parameter.data.zero_()
        assert torch.equal(value(twin(x)), expected)
        assert all(hasattr(part.basis, "manifold") for part in twin.modules() if isinstance(part, tl.Subspace))

    def test_its_gradients_are_finite_differences_under_autograd_and_torch_func(self, name):
        layer, x = build(name, 0)

        def call(rows):
            return value(layer(rows))

        assert torch.autograd.gradcheck(call, x[0].clone().requires_grad_(), eps=1e-5)
        assert torch.allclose(torch.func.vmap(call)(x), call(x))
        expected = torch.stack([torch.autograd.functional.jacobian(call, row) for row in x[0]])
        assert torch.allclose(torch.func.vmap(torch.func.jacrev(call))(x[0]), expected)

    def test_its_repr_gives_its_sizes(self, name):
        assert ("inputs=3, outputs=2" if name in EMULATORS else "full_dim=6, dim=3") in repr(build(name, 0)[0])


@pytest.mark.parametrize("name", WITHOUT_MODEL)
def test_a_layer_computes_on_another_device(name):
    layer, x = build(name, 0)
    assert value(layer.to("meta")(x.to("meta"))).is_meta
    assert all(tensor.is_meta for tensor in layer.state_dict().values())


MAKERS = {
    tl.Subspace: lambda reduction, runs: (6, 3),
    tl.Reduction: lambda reduction, runs: (reduction.input, reduction.output),
    tl.ReducedLikelihood: lambda reduction, runs: (GAUSSIAN, reduction, "auto"),
    tl.SubspaceLoss: lambda reduction, runs: (GAUSSIAN, runs),
    **dict.fromkeys(EMULATORS.values(), lambda reduction, runs: ()),
}


def parts():
    runs = tl.calibrate(GAUSSIAN, ensemble_size=20, alphas=[0], seed=0)
    return tl.reduce(GAUSSIAN, runs, input_dim=3, output_dim=2), runs


def test_the_contract_covers_every_public_module():
    public = {
        kind for name in tl.__all__ if isinstance(kind := getattr(tl, name), type) and issubclass(kind, nn.Module)
    }
    assert public == {*MAKERS, tl.Simulator}  # which wraps a black box, and holds no tensors
    assert {type(build(name, 0, fit=False)[0]) for name in LAYERS} == set(MAKERS) - {tl.SubspaceLoss}


@pytest.mark.parametrize("kind", MAKERS, ids=lambda kind: kind.__name__)
def test_a_module_takes_a_device_and_a_dtype(kind):
    module = kind(*MAKERS[kind](*parts()), device="meta", dtype=torch.float32)
    tensors = [*module.parameters(), *module.buffers()]
    assert tensors and all(tensor.is_meta for tensor in tensors)
    assert {tensor.dtype for tensor in tensors if tensor.is_floating_point()} == {torch.float32}


def test_a_likelihood_keeps_its_dtype_when_it_chooses_an_emulator():
    reduction, runs = parts()
    expected = tl.ReducedLikelihood(GAUSSIAN, reduction, "auto").fit(runs)(randn(4, 3))
    likelihood = tl.ReducedLikelihood(GAUSSIAN, reduction, "auto", dtype=torch.float32).fit(runs)
    assert {parameter.dtype for parameter in likelihood.parameters()} == {torch.float32}
    assert torch.allclose(likelihood(randn(4, 3)), expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("measure", [tl.SubspaceLoss.forward, tl.SubspaceLoss.information])
def test_a_loss_answers_in_its_own_dtype_and_on_its_own_device(measure):
    reduction, runs = parts()
    loss = tl.SubspaceLoss(GAUSSIAN, runs)
    expected = measure(loss, reduction)
    twin = copy.deepcopy(loss).float()
    twin.load_state_dict(loss.state_dict())
    assert torch.allclose(measure(twin, reduction), expected.float()) and expected.dtype == torch.float64
    assert measure(loss.to("meta"), reduction).is_meta


class Values(nn.Sequential):
    """A layer that returns tensors alone, as an exported program must."""

    def forward(self, x):
        return value(super().forward(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the compiler's own
@pytest.mark.parametrize("name", WITHOUT_MODEL)
class TestTracing:
    def test_it_compiles_whole(self, name):
        layer, x = build(name, 0)
        torch.compiler.reset()
        calls = torch.compile(Values(layer), fullgraph=True, backend="aot_eager"), Values(layer)
        results = [call(x.requires_grad_()) for call in calls]
        assert torch.allclose(*results)
        assert torch.allclose(*(torch.autograd.grad(result.sum(), x)[0] for result in results))

    def test_it_exports_for_any_batch_size(self, name):
        layer, x = build(name, 0)
        program = torch.export.export(Values(layer), (x[0],), dynamic_shapes=({0: torch.export.Dim("n")},))
        assert torch.allclose(program.module()(x.flatten(0, 1)), value(layer(x.flatten(0, 1))))


SKEWED = {
    "uniform": Uniform(torch.zeros(3).double(), 2.0),
    "gamma": Gamma(torch.ones(3).double() * 2, 1.0),
    "beta": Beta(torch.ones(3).double() * 2, 3.0),
    "tabulated": stats.skewnorm(3, loc=[0, 1, 2]),
    "named": {"a": stats.halfnorm(), "b": StudentT(4.0), "c": Normal(0.0, 1.0)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the compiler's own
@pytest.mark.parametrize("name", SKEWED)
def test_a_subspace_compiles_and_exports_under_priors_that_are_not_gaussian(name):
    problem = tl.InverseProblem(torch.sin, SKEWED[name], Normal(0.0, 1.0), torch.zeros(3).double())
    x = problem.whitened.prior.inv(randn(20, 3))
    layer = tl.reduce(problem, tl.Runs(x, x.sin()), method="pca", input_dim=2, output_dim=2).input
    program = torch.export.export(layer, (x[:5].clone(),), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert torch.allclose(program.module()(x), layer(x))

    def project(rows):
        return layer.decode(layer(rows))

    torch.compiler.reset()
    compiled = torch.compile(project, fullgraph=True, backend="aot_eager")
    results = [call(x.requires_grad_()) for call in (compiled, project)]
    assert torch.allclose(*results)
    assert torch.allclose(*(torch.autograd.grad(result.sum(), x)[0] for result in results))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the compiler's own
def test_a_subspace_compiles_whole():
    case = correlated()
    layer = tl.reduce(case.problem(), runs := case.runs([0.0], 20)).input
    results = [call(runs.inputs) for call in (torch.compile(layer, fullgraph=True), layer)]
    assert torch.allclose(*results)
    assert torch.allclose(*(torch.autograd.grad(result.square().sum(), layer.basis)[0] for result in results))


def train(layer, optimizer, steps):
    x = randn(100, 10) * torch.linspace(3, 1, 10)
    for _ in range(steps):
        optimizer.zero_grad()
        (layer.decode(layer(x)) - x).square().mean().backward()
        optimizer.step()
    return torch.linalg.svd(x).Vh[:3]


def test_riemannian_adam_keeps_a_basis_orthonormal_and_finds_the_principal_axes():
    with quiet_imports():
        from geoopt.optim import RiemannianAdam

    layer = tl.Subspace(10, 3, seed=0)
    axes = train(layer, RiemannianAdam(layer.parameters(), lr=0.02), 1000)
    assert (layer.basis.T @ layer.basis - torch.eye(3)).abs().max() < 1e-12
    assert torch.linalg.svdvals(axes @ layer.basis).min() > 0.99


def test_a_basis_that_plain_adam_pushed_off_the_manifold_is_reported_and_the_advice_works():
    reduction = tl.Reduction(tl.Subspace(10, 3, seed=0), tl.Subspace(2, 1))
    train(reduction.input, torch.optim.Adam(reduction.parameters(), lr=0.05), 20)
    with pytest.raises(ValueError, match=r"not orthonormal.*RiemannianAdam.*basis\.proj_\(\)"):
        reduction.lift(randn(1, 3))
    with torch.no_grad():
        reduction.input.basis.proj_()
    assert torch.allclose(reduction(reduction.lift(randn(1, 3))), randn(1, 3))


@pytest.mark.slow
def test_a_likelihood_is_a_factor_in_a_pyro_model():
    with quiet_imports():
        import arviz
        import pyro

    case = correlated(inputs=3, outputs=2, rank=2)
    reduction = tl.reduce(case.problem(), runs := case.runs([0.0, 1.0], 20), input_dim=2, output_dim=2)
    likelihood = tl.ReducedLikelihood(case.problem(), reduction, tl.GPEmulator(steps=3)).fit(runs)

    def model():
        reduced = pyro.sample("reduced", pyro.distributions.Normal(torch.zeros(2).double(), 1.0).to_event(1))
        pyro.factor("data", likelihood(reduced))

    with seeded_globals(0):
        (chain := pyro.infer.MCMC(pyro.infer.NUTS(model), 600, 200, disable_progbar=True)).run()
    samples = reduction.lift(chain.get_samples()["reduced"], seed=0).detach()
    chains = arviz.convert_to_dataset(chain.get_samples(group_by_chain=True)["reduced"].numpy())
    assert_drawn_from(
        samples, case.posterior(), min(arviz.ess(chains, method=m)["x"].values.min() for m in ("mean", "sd"))
    )
