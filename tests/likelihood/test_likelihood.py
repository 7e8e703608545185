import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import correlated, covariance, randn
from torchlis.surrogate.predictions import AxisNormal

CASE = correlated()
RUNS = CASE.runs([0.5], 50)


def reduced(inputs, outputs):
    return tl.reduce(CASE.problem(), RUNS, input_dim=inputs, output_dim=outputs)


class Fixed(nn.Module):
    def __init__(self, gaussian):
        super().__init__()
        self.forward = gaussian

    def fit(self, inputs, outputs, *, weights=None):
        pass


@pytest.mark.parametrize(("average", "spread"), [("likelihood", 1.0), ("sqrt", 0.5), ("log", 0.0), ("output", 0.0)])
@torch.no_grad()
def test_each_average_tends_to_its_gaussian_integral(average, spread):
    """For a linear model, (E L^p)^(1/p) is a Gaussian with covariance I + p B Bᵀ, up to a constant."""
    reduction, points = reduced(2, 3), 0.5 * randn(6, 2)
    u, v = reduction.input.basis, reduction.output.basis
    lost = v.T @ CASE.whitened(0)[0] @ (torch.eye(6) - u @ u.T)
    points += reduction(CASE.posterior().mean)
    gaussian = MultivariateNormal(
        reduction.output(CASE.forward(reduction.input.decode(points))), torch.eye(3) + spread * lost @ lost.T
    )
    found = torch.stack([
        tl.ReducedLikelihood(CASE.problem(), reduction, complement_samples=2000, average=average, seed=seed)(points)
        for seed in range(20)
    ])  # fmt: skip
    gaps = found - gaussian.log_prob(reduction.output(CASE.data))
    gaps = gaps[:, 1:] - gaps[:, :1]
    assert (gaps.mean(0).abs() < 4.6 * gaps.std(0) / 20**0.5).all()  # Student's t for 5 comparisons at 0.001


def test_the_log_average_lies_below_the_output_average_by_half_the_lost_variance():
    reduction = reduced(2, 3)
    pair = [
        tl.ReducedLikelihood(CASE.problem(), reduction, complement_samples=50, average=a) for a in ("output", "log")
    ]
    u = reduction.input.basis
    lost = pair[0].complement @ (torch.eye(6) - u @ u.T) @ CASE.whitened(0)[0].T @ reduction.output.basis
    assert torch.allclose(pair[0](randn(2)) - pair[1](randn(2)), lost.var(0, correction=0).sum() / 2)


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("kind", ["tensor", "normal", "full", "axes"])
def test_an_emulators_uncertainty_enters_with_its_log_determinant(kind, stochastic):
    values, axes = torch.linalg.eigh(covariance(3, 5))
    axes = torch.eye(3).double() if kind == "normal" else axes

    def variances(x):
        return values * (0.5 + x.square().sum(1, keepdim=True))

    gaussians = {
        "tensor": torch.sin,
        "normal": lambda x: Normal(x.sin(), variances(x).sqrt()),
        "full": lambda x: MultivariateNormal(x.sin(), axes * variances(x)[:, None] @ axes.T),
        "axes": lambda x: AxisNormal(x.sin(), axes, variances(x)),
    }
    reduction, x = reduced(3, 3), randn(4, 3).requires_grad_()
    likelihood = tl.ReducedLikelihood(CASE.problem(stochastic=stochastic), reduction, Fixed(gaussians[kind]))
    total = variances(x) * (kind != "tensor")
    total = total.clamp_min(1) if stochastic else total + 1
    expected = MultivariateNormal(x.sin(), axes * total[:, None] @ axes.T).log_prob(reduction.output(CASE.data))
    assert torch.allclose(likelihood(x), expected)
    assert torch.autograd.gradcheck(likelihood, x)


def test_what_would_give_a_wrong_posterior_is_refused():
    with pytest.raises(ValueError, match="has not been fitted"):
        tl.sample(tl.ReducedLikelihood(CASE.problem(), reduced(2, 2), tl.GPEmulator()))
    with pytest.raises(ValueError, match="Give ReducedLikelihood an emulator"):
        tl.sample(tl.ReducedLikelihood(CASE.problem(tl.Simulator(sum)), reduced(2, 2)))
    likelihood = tl.ReducedLikelihood(CASE.problem(), reduced(2, 2), tl.GPEmulator(steps=0)).fit(RUNS)
    likelihood.reduction.input.basis.data.neg_()
    with pytest.raises(ValueError, match="bases have changed"):
        tl.sample(likelihood)
    likelihood.reduction.input.basis.data.mul_(2)
    with pytest.raises(ValueError, match="not orthonormal"):
        tl.sample(likelihood)
