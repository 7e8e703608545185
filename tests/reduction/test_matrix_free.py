from unittest.mock import patch

import pytest
import torch
from torch.distributions import LowRankMultivariateNormal, Normal

import torchlis as tl
from tests.oracles import Counted, randn


def matrix_free():
    """A context in which a few hundred dimensions count as large."""
    return patch("torchlis.linalg.sizes.LARGEST_DENSE", 100)


def largest_sine(first, second):
    """Of the angles between two subspaces."""
    a, b = first.basis.detach(), second.basis.detach()
    return float(torch.linalg.matrix_norm(a - b @ (b.T @ a), 2))


@pytest.fixture(scope="module")
def case():
    blur = tl.examples.blur(side=12, sensors=11, width=0.15)
    prior = tl.FieldPrior((12, 12), length_scale=(0.2, 0.31), mean=blur.prior.mean)  # no two variances are equal
    problem = tl.InverseProblem(blur.forward, prior, Normal(0.0, 0.1 + randn(121).abs() / 20), blur.observation)
    return problem, tl.calibrate(problem, ensemble_size=8, alphas=[0.1, 1], schedule="fixed", seed=0)


@pytest.mark.parametrize(
    "options",
    [
        {"gradients": "linearized"},
        {"gradients": "local", "pool": True},
        {"gradients": "exact"},
        {"gradients": "exact", "method": "gauss-newton"},
        {"gradients": "exact", "pca_dims": (20, 7)},
        {"gradients": "linearized", "pca_dims": (20, None)},
        {"gradients": randn(121, 5) @ randn(5, 144, seed=1)},
        {"method": "pca"},
        {"method": "cca"},
    ],
    ids=lambda options: " ".join(str(value)[:12] for value in options.values()),
)
def test_matrix_free_and_dense_give_the_same_subspaces(case, options):
    options = {"input_dim": 4, "output_dim": 4, "output_alpha": 0} | options
    dense = tl.reduce(*case, **options)
    with matrix_free():
        free = tl.reduce(*case, **options)
    for first, second in zip(dense.children(), free.children(), strict=True):
        assert largest_sine(first, second) < 1e-3  # the eigensolver's tolerance over a gap of a tenth
        assert torch.allclose(first.spectrum, second.spectrum, rtol=1e-3)


@pytest.mark.parametrize("gradients", ["linearized", "exact"])
def test_the_loss_of_any_bases_is_the_dense_one(case, gradients):
    reduction = tl.Reduction(tl.Subspace(144, 30, seed=0), tl.Subspace(121, 30, seed=1))
    dense = tl.SubspaceLoss(*case, gradients=gradients)
    with matrix_free():
        free = tl.SubspaceLoss(*case, gradients=gradients)
        found = tl.reduce(*case, input_dim=6, output_dim=6, gradients=gradients)
    assert free(reduction).item() == pytest.approx(dense(reduction).item(), rel=1e-5)
    assert dense(found).item() == pytest.approx(
        dense(tl.reduce(*case, input_dim=6, output_dim=6, gradients=gradients)).item(), rel=0.01
    )


def test_a_model_that_torch_func_cannot_transform_is_served_by_reverse_mode():
    matrix = randn(5, 3000)

    class Opaque(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return torch.from_numpy(x.detach().numpy() @ matrix.T.numpy())

        @staticmethod
        def backward(ctx, gradient):
            return torch.from_numpy(gradient.numpy() @ matrix.numpy())

    problem = tl.InverseProblem(Opaque.apply, Normal(0 * matrix[0], 1.0), Normal(0.0, 1.0), torch.zeros(5))
    reduction = tl.reduce(problem, tl.Runs(x := randn(3, 3000, seed=1), x @ matrix.T), gradients="exact")
    assert torch.allclose(reduction.input.spectrum, torch.linalg.svdvals(matrix).square() / 2)


def test_low_rank_priors_and_noise_far_too_large_for_a_covariance():
    dim, axes = 200_000, randn(200_000, 2) / 100  # a dense one would take 320 GB
    gaussian = LowRankMultivariateNormal(torch.zeros(dim).double(), axes, torch.ones(dim).double())
    model = Counted(lambda x: x @ axes @ axes.T)
    problem = tl.InverseProblem(model, gaussian, [gaussian], torch.zeros(dim))
    runs = tl.calibrate(problem, ensemble_size=6, alphas=[0], seed=0)
    reduction = tl.reduce(problem, runs, input_dim=8, output_dim=2, gradients="linearized")
    basis, kept = reduction.input.basis.detach(), reduction.output.basis.detach()
    assert torch.allclose(basis.T @ basis, torch.eye(8).double()) and model.rows == 6
    assert torch.allclose(kept @ (kept.T @ axes), axes)
    with pytest.raises(MemoryError, match="GB"):
        tl.metrics.linear_posterior(problem)
