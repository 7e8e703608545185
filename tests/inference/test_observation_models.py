import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.noise_cases import CASES, TIMES, TRUTH, assert_matches, decay
from tests.oracles import assert_drawn_from, correlated, double, limit, moment_ess, randn
from torchlis.assessment import check

slow = pytest.mark.slow


def black_box(x):
    return decay(torch.from_numpy(x)[None])[0].numpy()


@pytest.mark.parametrize("name", [name if name == "counts" else pytest.param(name, marks=slow) for name in CASES])
def test_solve_agrees_with_quadrature(name):
    posterior = tl.solve(CASES[name].problem(tl.Simulator(black_box)), budget=200, num_samples=2000, seed=0)
    assert posterior.diagnostics.verdict == "approximate" and 0.5 < posterior.diagnostics.misfit < 1.5
    assert_matches(posterior, name)


@slow
@pytest.mark.parametrize(("name", "budget"), [("outliers", 8000), ("unknown sd", None)])
def test_exact_sampling_agrees_with_quadrature(name, budget):
    problem = CASES[name].problem(tl.Simulator(black_box) if budget else decay)
    posterior = tl.solve(problem, exact=True, budget=budget, seed=0)
    assert posterior.diagnostics.verdict == "exact"
    assert_matches(posterior, name)


@slow
def test_delayed_acceptance_corrects_a_poor_emulator_and_its_unknowns():
    problem = CASES["unknown sd"].problem()
    reduction = tl.reduce(problem, tl.calibrate(problem, method="gauss-newton", seed=0), input_dim=1, output_dim=1)
    posterior = tl.solve(problem, exact=True, budget=45_000, min_ess=400, reduction=reduction, seed=0)
    assert_matches(posterior, "unknown sd")


@slow
@pytest.mark.parametrize("method", ["gauss-newton", "etki", "auto", "nuts"])
def test_the_stages_agree_with_quadrature(method):
    problem = CASES["unknown sd"].problem()
    if method == "nuts":
        runs = tl.sample_tempered(problem, [0, 1], num_samples=100, seed=0)
    else:
        runs = tl.calibrate(problem, method=method, ensemble_size=40, seed=0)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs, alpha="auto"), "auto").fit(runs)
    assert_matches(tl.sample(likelihood, sampler="auto", seed=0), "unknown sd")


def test_the_model_itself_gives_the_true_density_in_a_reduction():
    case = CASES["outliers"]
    problem, x = case.problem(), randn(12, 2)
    reduction = tl.reduce(problem, tl.Runs(x, decay(x), alphas=0.0), input_dim=2, output_dim=1)
    likelihood = tl.ReducedLikelihood(problem, reduction)
    found = likelihood(reduction(x), {"t": 0.8}).detach()
    assert np.allclose(found, case.log_density(decay(x).numpy(), 0.8), rtol=1e-5)
    with pytest.raises(ValueError, match=r"with the names \['t'\]"):
        likelihood(reduction(x))


class Vague(torch.nn.Module):
    """An exact linear emulator that claims an error."""

    def fit(self, inputs, outputs, *, weights=None):
        self.slope = torch.linalg.lstsq(torch.nn.functional.pad(inputs, (0, 1), value=1), outputs).solution

    def forward(self, inputs):
        return td.MultivariateNormal(inputs @ self.slope[:-1] + self.slope[-1], torch.eye(5).double() + 0.5)


def test_a_gaussian_model_has_the_likelihood_of_the_same_noise_given_the_old_way():
    case = correlated()
    noise = tl.ObservationModel(lambda g: td.MultivariateNormal(g, case.noise))
    old, runs = case.problem(), case.runs([0, 1], 20)
    new = tl.InverseProblem(case.forward, old.prior, noise, case.data)
    reduction = tl.reduce(old, runs, input_dim=6, output_dim=5)
    first, second = (tl.ReducedLikelihood(p, reduction, Vague()).fit(runs)(randn(7, 6)).detach() for p in (old, new))
    assert torch.allclose(second, first - case.noise.logdet() / 2)  # the old one is in noise units
    posterior = tl.solve(new, budget=100, seed=0)
    assert posterior.unknowns == {}
    assert_drawn_from(posterior.samples, case.posterior(), moment_ess(posterior))


@slow
def test_many_parameters_do_not_fit_the_noise_away():
    """With more parameters than data, the best fit has no residual. The marginal of the sd has a closed form."""
    matrix = randn(30, 60) * 0.8 ** torch.arange(30.0)[:, None]
    data, prior = matrix @ randn(60, seed=1) + 0.5 * randn(30, seed=2), stats.loguniform(1e-4, 100)
    noise = tl.ObservationModel(lambda g, sd: td.Normal(g, sd), {"sd": prior})
    problem = tl.InverseProblem(
        tl.Simulator(lambda x: matrix.numpy() @ x), td.Normal(torch.zeros(60).double(), 1.0), noise, data
    )
    posterior, sds = tl.solve(problem, budget=300, seed=0), double(np.geomspace(0.05, 5, 400))
    covariances = matrix @ matrix.T + sds[:, None, None] ** 2 * torch.eye(30)
    weights = td.MultivariateNormal(0 * data, covariances).log_prob(data).softmax(0)
    mean, found = weights @ sds.log(), posterior.unknowns["sd"].log()
    error = limit(2) * (weights @ (sds.log() - mean) ** 2 / posterior.diagnostics.ess) ** 0.5
    assert posterior.diagnostics.verdict == "approximate" and abs(found.mean() - mean) < error


@slow
@pytest.mark.long
def test_a_negative_rate_has_no_likelihood():
    """No counts at all: the posterior of the rate is N(−3, 1) cut at 0, and would be whole without that wall."""
    noise = tl.ObservationModel(lambda g: td.Poisson(g))
    problem = tl.InverseProblem(tl.Simulator(lambda x: x.repeat(3)), td.Normal(double([0]), 1.0), noise, [0, 0, 0])
    posterior, law = tl.solve(problem, budget=100, seed=0), stats.truncnorm(3, np.inf, -3)
    assert posterior.samples.min() >= -1e-6
    assert abs(posterior.mean - law.mean()) < limit(1) * law.std() / posterior.diagnostics.ess**0.5


@slow
def test_counts_that_no_parameters_explain_are_unreliable():
    problem = CASES["counts"]._replace(data=np.tile([0.0, 60.0], 12)).problem()
    with pytest.warns(UserWarning, match="miss the data"):
        assert tl.solve(problem, budget=150, seed=0).diagnostics.misfit > 2


@slow
def test_a_signal_that_is_taken_for_noise_is_unreliable():
    noise = tl.ObservationModel(lambda g, sd: td.Normal(g, sd), {"sd": td.HalfNormal(5.0)})
    times, prior = torch.linspace(0, 1, 200).double(), td.Uniform(double([1, 0]), double([400, 3]))
    data = (21 * times).sin() + 0.05 * randn(200)
    problem = tl.InverseProblem(lambda x: x[:, 1:] * (x[:, :1] * times).sin(), prior, noise, data)
    with pytest.warns(UserWarning, match="unreliable"):
        posterior = tl.solve(problem, budget=60, seed=0)
    assert posterior.unknowns["sd"].mean() > 0.5  # it has indeed missed the signal


@slow
def test_smooth_residuals_under_unknown_noise_earn_more_starts():
    """The wobble raises the misfit beyond chance, though by less than known noise might be understated."""
    noise = tl.ObservationModel(lambda g, sd: td.Normal(g, sd), {"sd": td.HalfNormal(5.0)})
    times = torch.linspace(0, 3, 400).double()

    def solved(wobble):
        data = decay(TRUTH, times)[0] + wobble * (20 * times).sin() + randn(400)
        problem = tl.InverseProblem(lambda x: decay(x, times), td.Normal(torch.zeros(2).double(), 1.0), noise, data)
        return tl.solve(problem, budget=300, seed=0).diagnostics

    plain, wobbling = solved(0.0), solved(1.15)
    assert plain.verdict == wobbling.verdict == "approximate"
    assert wobbling.starts > plain.starts


@slow
def test_the_check_sees_an_error_that_only_moves_an_unknown():
    posterior = tl.solve(CASES["unknown sd"].problem(), budget=100, seed=0)
    u = posterior.problem.whitened.observations.unknowns.prior(posterior.unknowns["t"][:, None])
    x = posterior.samples[:30]
    wobble = (40 * TIMES).sin()  # no parameter can imitate it
    good, bad = (check.unknowns_error(posterior.likelihood, tl.Runs(x, decay(x) + s * wobble), u) for s in (0, 1))
    assert good < 0.05 and bad > 1


@slow
def test_ask_and_tell_and_a_checkpoint_give_the_result_of_solve(tmp_path):
    case = CASES["outliers"]
    problem, options = case.problem(tl.Simulator(black_box)), {"budget": 80, "num_samples": 100, "seed": 0}
    expected, done = tl.solve(problem, **options), False
    while not done:
        with tl.Inversion(case.problem(None), checkpoint=tmp_path, **options) as inversion:
            for _ in range(8):
                ids, x = inversion.ask()
                inversion.tell(ids, np.array([black_box(row) for row in x.numpy()]).reshape(-1, 24))
            if done := inversion.done:
                assert torch.equal(inversion.posterior().unknowns["t"], expected.unknowns["t"])
    assert torch.equal(tl.solve(problem, **options).samples, expected.samples)  # the first job left the problem alone
    for other in (
        case._replace(prior=stats.halfnorm(scale=4)),
        case._replace(function=lambda g, t: td.StudentT(4, g, t)),
    ):
        with pytest.raises(ValueError, match="noise"):
            tl.solve(other.problem(), checkpoint=tmp_path, **options)


@slow
def test_the_unknowns_are_wherever_users_look(tmp_path):
    unknowns = {"sds": td.LogNormal(torch.zeros(2), 1.0), "df": 5, "<b>": td.Uniform(0.0, 1.0)}
    noise = tl.ObservationModel(lambda g, sds, df, **_: td.StudentT(df, g, sds.repeat_interleave(12, -1)), unknowns)
    problem = tl.InverseProblem(decay, td.Normal(torch.zeros(2).double(), 1.0), noise, CASES["unknown sd"].data)
    posterior = tl.solve(problem, budget=100, num_samples=200, seed=0)
    assert posterior.unknowns["sds"].shape == (200, 2) and (posterior.unknowns["df"] == 5).all()
    assert "sds[1]" in posterior.summary() and "&lt;b&gt;" in posterior._repr_html_()
    assert posterior.to_arviz().posterior["sds"].shape[2:] == (2,)
    tl.save(posterior, path := tmp_path / "posterior.safetensors")
    bare, whole = tl.load(path), tl.load(path, problem=problem)
    assert bare.summary() == posterior.summary() and torch.equal(bare.unknowns["sds"], posterior.unknowns["sds"])
    labels = [axes.get_xlabel() for axes in tl.plot.marginals(bare).axes]
    assert labels[:6] == ["x[0]", "x[1]", "sds[0]", "sds[1]", "df", "<b>"] and tl.plot.fit(bare).axes
    arguments = randn(3, posterior.reduction.input.dim), {"sds": [0.5, 1.0], "<b>": 0.5}
    assert torch.allclose(whole.likelihood(*arguments), posterior.likelihood(*arguments))
    with pytest.raises(ValueError, match="problem=problem"):
        tl.sample(bare.likelihood)
    with pytest.raises(ValueError, match="another noise"):
        tl.load(path, problem=CASES["unknown sd"].problem())
