import pytest
import torch
from torch import distributions as td

import torchlis as tl
from tests.oracles import assert_matches_quadrature, double


def mixture(means, scale):
    components = td.Normal(double(means), scale)
    return td.MixtureSameFamily(td.Categorical(double([0.3, 0.7])), td.Independent(components, components.loc.ndim - 1))


def line(low, high):
    return torch.linspace(low, high, 801, dtype=torch.float64)


def stretched(low, high):
    return line(low, high).sinh()


def bend(x):
    return torch.cat([x.asinh() + 0.3 * x.flip(1).tanh(), x.sum(1, keepdim=True).asinh()], dim=1)


# The prior, the edges of its grid, the model, the noise's sd and the data.
CASES = {
    "uniform, against its bound": (td.Uniform(0.0, 1.0), [line(0, 1)], lambda x: x**2, 0.1, [1.05]),
    "gamma": (td.Gamma(2.0, 0.5), [line(0, 40)], torch.sqrt, 0.4, [1.0]),
    "cauchy, far in its tail": (td.Cauchy(0.0, 1.0), [line(10, 30)], lambda x: x, 1.0, [20.0]),
    "half-cauchy, weak data": (td.HalfCauchy(1.0), [stretched(0, 14)], torch.log1p, 1.0, [2.0]),
    "mixture": (mixture([-2.0, 2.0], 0.5), [line(-6, 6)], lambda x: x, 1.5, [-0.5]),
    "two modes from the model": (td.Normal(0.3, 1.0), [line(-3, 3)], torch.square, 0.3, [1.5]),
    "betas": (td.Beta(double([2, 0.9]), 3.0), [line(0, 1)] * 2, bend, 0.15, [0.6, 0.2, 0.5]),
    "student": (td.StudentT(double([3, 1.5])), [stretched(-8, 8)] * 2, bend, 0.4, [2.5, -0.5, 2.0]),
    "mixture of pairs": (mixture([[-1.5, 1], [1.5, -1]], 0.6), [line(-5, 5)] * 2, bend, 1.0, [-0.2, 0.1, 0.3]),
    "log-normal, curved": (td.LogNormal(double([0, 0]), 0.5), [line(0, 8)] * 2, lambda x: x.prod(1), 0.15, [1.5]),
}


@pytest.mark.parametrize("name", CASES)
def test_solve_agrees_with_quadrature_and_stays_in_the_support(name):
    prior, axes, model, sd, data = CASES[name]
    problem = tl.InverseProblem(model, prior, td.Normal(0.0, sd), data)
    posterior = tl.solve(problem, budget=300, num_samples=2000, seed=0)

    def log_density(x):
        residuals = (double(data) - model(x).reshape(len(x), -1)) / sd
        return prior.log_prob(x.squeeze(1)).reshape(len(x), -1).sum(1) - 0.5 * residuals.square().sum(1)

    assert posterior.diagnostics.verdict == "approximate"
    assert prior.log_prob(posterior.samples.squeeze(1)).isfinite().all()
    assert_matches_quadrature(posterior, axes, log_density)


def test_named_priors_are_laid_end_to_end():
    prior = {"rate": td.Exponential(2.0), "shift": td.Uniform(-1.0, 1.0)}
    problem = tl.InverseProblem(bend, prior, td.Normal(0.0, 0.2), [0.5, -0.4, 0.1])
    posterior = tl.solve(problem, budget=300, num_samples=2000, seed=0)

    def log_density(x):
        return -2 * x[:, 0] - 0.5 * ((problem.observation - bend(x)) / 0.2).square().sum(1)

    assert_matches_quadrature(posterior, [line(0, 5), line(-1, 1)], log_density)
    assert list(posterior.to_arviz().posterior.data_vars) == ["rate", "shift"]
