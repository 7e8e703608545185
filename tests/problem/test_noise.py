import pytest
import torch
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import covariance, double, randn

ZERO, SCALES, FACTOR = torch.zeros(4).double(), double([0.1, 1, 2, 30]), randn(4, 2)
NOISES = {
    "one scale": (Normal(0.0, 0.5), 0.25 * torch.eye(4).double()),
    "one each": (Normal(ZERO, SCALES), SCALES.square().diag()),
    "full": (MultivariateNormal(ZERO, covariance(4, 0)), covariance(4, 0)),
    "low rank": (LowRankMultivariateNormal(ZERO, FACTOR, SCALES), FACTOR @ FACTOR.T + SCALES.diag()),
    "blocks": (
        [Normal(0.0, 2.0), MultivariateNormal(ZERO[:3], covariance(3, 1))],
        torch.block_diag(double([[4.0]]), covariance(3, 1)),
    ),
}


def pose(noise, observation):
    return tl.InverseProblem(None, Normal(0.0, 1.0), noise, observation)


@pytest.mark.parametrize("kept", [[0, 1, 2, 3], [1, 3]])
@pytest.mark.parametrize("name", NOISES)
def test_the_whitened_misfit_is_the_mahalanobis_distance_of_the_observed_entries(name, kept):
    (noise, matrix), observation, outputs = NOISES[name], torch.full((4,), torch.nan).double(), randn(4, seed=3)
    observation[kept] = randn(4, seed=2)[kept]
    problem, residual = pose(noise, observation), (observation - outputs)[kept]
    expected = residual @ torch.linalg.solve(matrix[kept][:, kept], residual)
    assert torch.allclose((problem.whitened.observations.residuals(outputs)).square().sum(), expected)


def test_the_mean_of_the_noise_is_a_bias():
    problem = pose(Normal(0.5, 2.0), [3.0])
    assert (problem.whitened.observations.residuals(double([1.0]))).item() == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("noise", "observation", "error", "words"),
    [
        (0.1, [1, 2], TypeError, r"variance or a standard deviation.*Normal\(0.0"),
        (torch.eye(2), [1, 2], TypeError, "MultivariateNormal"),
        (torch.distributions.Laplace(0.0, 1.0), [1, 2], TypeError, "must be a Normal"),
        (Normal(ZERO, 1.0), [1, 2], ValueError, "covers 4 outputs but observation has 2"),
        (Normal(double([1, 2]), 1.0), [1, 2], ValueError, "mean zero"),
        (
            MultivariateNormal(ZERO, scale_tril=0 * ZERO.diag(), validate_args=False),
            ZERO,
            ValueError,
            "positive definite",
        ),
        (Normal(0.0, torch.ones(3, 2)), [[1, 2, 3], [4, 5, 6]], ValueError, "Transpose"),
        (Normal(0.0, 1.0), [torch.inf], ValueError, "Mark a missing value with NaN"),
        (Normal(0.0, 1.0), ["a"], TypeError, "observation must be"),
    ],
)
def test_bad_noise_or_data_is_refused(noise, observation, error, words):
    with pytest.raises(error, match=words):
        pose(noise, observation)


def test_the_observations_density_is_torchs_with_the_gaps_left_out():
    spread, data, outputs, kept = covariance(4, seed=1), randn(4, seed=2), randn(3, 4, seed=3), [0, 1, 3]
    data[2] = torch.nan
    noise = MultivariateNormal(torch.zeros(4).double(), spread)
    observations = tl.InverseProblem(None, Normal(torch.zeros(2), 1.0), noise, data).whitened.observations
    expected = MultivariateNormal(outputs[:, kept], spread[kept][:, kept]).log_prob(data[kept])
    assert torch.allclose(observations.log_prob(outputs), expected)
