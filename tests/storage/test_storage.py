import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import distributions as td
from torch import nn

import torchlis as tl
from tests.inference.test_solve_priors import mixture
from tests.oracles import correlated, covariance, double, randn
from torchlis.likelihood.reduced import check_ready

STANDARD = {
    "uniform": td.Uniform(double([0, 2]), 3.0),
    "log-normal": td.LogNormal(0.0, 1.0),
    "weibull": td.Weibull(2.0, 1.5),
    "pareto": td.Pareto(1.0, 3.0),
    "logit": td.TransformedDistribution(td.Normal(0.0, 1.0), [td.SigmoidTransform(), td.AffineTransform(1.0, 2.0)]),
    "log of a gamma": td.TransformedDistribution(td.Gamma(2.0, 1.0), td.ExpTransform().inv),
    "correlated": td.MultivariateNormal(randn(2), covariance(2, 0)),
    "low rank": td.LowRankMultivariateNormal(randn(3), randn(3, 1), torch.ones(3).double()),
    "field": tl.FieldPrior((2, 3), length_scale=0.5),
}


def pose(prior, observation=(0.5, torch.nan, 1.0)):
    def forward(x):
        return torch.stack([x[:, 0], x[:, 1], x.tanh().mean(1)], dim=1)

    return tl.InverseProblem(forward, prior, td.Normal(0.0, 0.5), observation)


def fitted(prior, emulator):
    runs = tl.calibrate(problem := pose(prior), ensemble_size=20, alphas=[1], schedule="fixed", seed=0)
    reduction = tl.reduce(problem, runs, input_dim=2, output_dim=2, gradients="linearized")
    return tl.ReducedLikelihood(problem, reduction, emulator).fit(runs)


def copied(thing, folder, **options):
    tl.save(thing, folder / "thing")
    return tl.load(folder / "thing", **options)


class Own(nn.Linear):
    def fit(self, inputs, outputs, *, weights=None):
        self.weight.data = torch.linalg.lstsq(inputs, outputs).solution.T
        self.shift = 1.0

    def forward(self, inputs):
        return super().forward(inputs) + getattr(self, "shift", 0.0)


def test_runs_come_back_whole(tmp_path):
    runs = tl.Runs(randn(4, 2).float(), double([1, torch.nan, 3, 4]), alphas=[0, 0.5, torch.nan, 1])[[3, 1, 2]]
    torch.testing.assert_close(vars(copied(runs, tmp_path)), vars(runs), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("emulator", [tl.GPEmulator, tl.NeuralEmulator, tl.RandomFeatureEmulator])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_likelihood_keeps_its_values_its_priors_and_its_manifolds(emulator, dtype, tmp_path):
    likelihood, reduced = fitted(STANDARD, emulator(steps=3)).to(dtype), 3 * randn(50, 2)
    loaded = copied(likelihood, tmp_path)
    assert torch.equal(loaded(reduced), likelihood(reduced))
    assert torch.equal(loaded.reduction.lift(reduced, seed=0), likelihood.reduction.lift(reduced, seed=0))
    assert all(type(basis.manifold).__name__ == "EuclideanStiefel" for basis in loaded.reduction.parameters())


def test_a_posterior_comes_back_whole(tmp_path):
    posterior = tl.solve(correlated().problem(), budget=60, num_samples=200, seed=0)
    loaded = copied(posterior, tmp_path)
    assert torch.equal(loaded.samples, posterior.samples) and loaded.diagnostics == posterior.diagnostics
    assert loaded.summary() == posterior.summary() and torch.equal(loaded.runs.outputs, posterior.runs.outputs)
    assert loaded.to_arviz().posterior["x"].shape == (4, 50, 6)


def test_the_users_own_code_is_asked_for_and_checked(tmp_path):
    likelihood = fitted(mixture([[-1.0, 1], [1, -1]], 0.6), None)
    with pytest.raises(ValueError, match="Pass problem= to supply it"):
        copied(likelihood, tmp_path)
    with pytest.raises(ValueError, match="another prior"):
        copied(likelihood.reduction, tmp_path, problem=pose(mixture([[-1.0, 1], [1, -2]], 0.6)))
    with pytest.raises(ValueError, match="another observation"):
        copied(likelihood, tmp_path, problem=pose(likelihood.problem.prior, [0.6, torch.nan, 1.0]))
    assert torch.equal(copied(likelihood, tmp_path, problem=likelihood.problem)(randn(3, 2)), likelihood(randn(3, 2)))


def test_the_users_own_emulator_is_asked_for_and_checked(tmp_path):
    likelihood, fresh = fitted(td.Normal(randn(2), 1.0), Own(2, 2)), Own(2, 2)
    with pytest.raises(ValueError, match="Pass emulator="):
        copied(likelihood, tmp_path)
    with pytest.raises(ValueError, match="predicts otherwise"):
        copied(likelihood, tmp_path, emulator=fresh)
    fresh.shift = 1.0
    assert torch.equal(copied(likelihood, tmp_path, emulator=fresh)(randn(3, 2)), likelihood(randn(3, 2)))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[:-8], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data.replace(b'format\\": 5', b'format\\": 6'), "newer than 5. Upgrade"),
        (lambda data: data.replace(b"runs", b"eval"), "damaged"),
        (lambda data: safetensors.torch.save({"a": randn(2)}), "not written by torchlis"),
    ],
)
def test_a_bad_file_gets_a_clear_error_and_is_left_untouched(spoil, words, tmp_path):
    tl.save(tl.Runs(randn(4, 2), randn(4, 1)), path := tmp_path / "runs")
    path.write_bytes(before := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=words):
        tl.load(path)
    assert path.read_bytes() == before


def test_a_save_that_fails_keeps_the_old_file(tmp_path):
    class Cube(td.ExpTransform):
        pass

    tl.save(tl.Subspace(3, 2), path := tmp_path / "layer")
    with pytest.raises(TypeError, match="Cube cannot be stored"):
        tl.save(tl.Subspace(4, 2, transform=Cube()), path)
    assert tl.load(path).full_dim == 3 and list(tmp_path.iterdir()) == [path]


def test_the_files_of_format_1_give_the_values_that_they_did():
    folder = Path(__file__).with_name("format-1")
    expected, reduced = json.loads((folder / "values.json").read_text()), double([[0.3, -1.2]])
    for name in "gp", "neural", "features":
        likelihood = tl.load(folder / f"{name}.safetensors")
        assert likelihood(reduced).item() == pytest.approx(expected[name], rel=1e-6)
        assert likelihood.reduction.input.decode(reduced)[0].tolist() == pytest.approx(expected[f"{name} decoded"])
        check_ready(likelihood)
    for name in "posterior", "reduced posterior":
        assert tl.load(folder / f"{name}.safetensors".replace(" ", "-")).mean.tolist() == pytest.approx(expected[name])


def test_the_file_of_format_2_gives_the_values_that_it_did():
    folder = Path(__file__).with_name("format-2")
    expected, posterior = json.loads((folder / "values.json").read_text()), tl.load(folder / "posterior.safetensors")
    assert posterior.mean.tolist() == pytest.approx(expected["mean"]) and posterior.mean[1] == 2
    reduced = posterior.likelihood.reduction(double([[1, 2, 0.5]]))
    assert posterior.likelihood(reduced).item() == pytest.approx(expected["likelihood"], rel=1e-6)
    assert posterior.runs.designed.sum() == expected["designed"] > 0


def counted():
    """The problem of the file of format 3."""
    noise = tl.ObservationModel(
        lambda g, spread: td.NegativeBinomial(1 / spread, logits=(g * spread).log()), {"spread": td.HalfNormal(0.3)}
    )
    prior, data = {"rate": td.Normal(double(0), 1.0)}, {"counts": [12, 17], "later": float("nan")}
    return tl.InverseProblem(lambda x: (10 + x) * double([1, 2, 3]), prior, noise, data)


def test_the_file_of_format_3_gives_the_values_that_it_did():
    path, one = Path(__file__).with_name("format-3") / "posterior.safetensors", double([1])
    expected, posterior = json.loads(path.with_name("values.json").read_text()), tl.load(path)
    assert posterior.mean.tolist() == pytest.approx(expected["mean"])
    assert posterior.unknowns["spread"].mean().item() == pytest.approx(expected["spread"])
    assert posterior.forecaster.mean(one[None])[0].tolist() == pytest.approx(expected["forecast"])
    assert list(posterior.log_evidence) == pytest.approx(expected["evidence"])
    likelihood = tl.load(path, problem=counted()).likelihood
    assert likelihood(one, {"spread": 0.5}).item() == pytest.approx(expected["likelihood"], rel=1e-5)


def test_the_file_of_format_4_keeps_its_modes():
    """It holds the posterior of x ~ N(0.2, 1) given x² = 1 with a noise sd of 0.05."""
    posterior = tl.load(Path(__file__).with_name("format-4") / "posterior.safetensors")
    assert (posterior.diagnostics.modes, posterior.diagnostics.starts >= 2) == (2, True)
    assert posterior.likelihood.fitted.basins.means.abs().flatten().tolist() == pytest.approx([0.8, 1.2], abs=0.05)
    assert posterior.likelihood.fitted.peak == pytest.approx(td.Normal(0, 1).log_prob(double(0)).item(), abs=0.05)
    draws = tl.sample(posterior.likelihood, sampler="hmc", seed=0).samples
    assert (draws > 0).double().mean().item() == pytest.approx(torch.tensor(0.4).sigmoid().item(), abs=0.02)


def test_the_file_of_format_5_keeps_its_realizations():
    """It holds the posterior of x ~ N(0, 1) given 2 x = 1 with unit noise. The file of format 4 has none."""
    runs = tl.load(Path(__file__).with_name("format-5") / "posterior.safetensors").realizations
    assert len(runs) == 10 and torch.equal(runs.outputs, 2 * runs.inputs)
    assert tl.load(Path(__file__).with_name("format-4") / "posterior.safetensors").realizations is None
