import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlis as tl
from tests.oracles import limit, randn
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.scatter import measure_scatter


def by_normal_equations(x, y, weights, penalty):
    design = torch.nn.functional.pad(x, (1, 0), value=1)
    hessian = (
        design.T * weights @ design + penalty * torch.eye(design.shape[1]).index_fill(0, torch.tensor(0), 0).double()
    )
    return torch.linalg.solve(hessian, design.T * weights @ y), hessian


@given(st.integers(4, 12), st.integers(1, 15), st.floats(0.01, 10), st.integers(0, 99))
def test_held_out_errors_and_their_variances_are_those_of_refitting(rows, columns, penalty, seed):
    x, y, weights = randn(rows, columns, seed=seed), randn(rows, 2, seed=seed + 1), randn(rows, seed=seed + 2).exp()
    fit = fit_ridge(x, y, weights=weights, penalty=penalty)
    assert torch.allclose(fit.slope, by_normal_equations(x, y, weights, penalty)[0][1:])
    coefficients, hessian = by_normal_equations(x[1:], y[1:], weights[1:], penalty)
    first = torch.cat([x.new_ones(1), x[0]])
    assert torch.allclose(fit.errors[0], y[0] - first @ coefficients)
    assert torch.allclose(fit.inflation[0], 1 / weights[0] + first @ torch.linalg.solve(hessian, first))


def test_cross_validation_keeps_an_exact_output_and_shrinks_a_noisy_one():
    x, slope = randn(40, 30), randn(30, seed=1)
    fit = fit_ridge(x, torch.stack([x @ slope, randn(40, seed=2)], dim=1))
    assert torch.allclose(fit.slope[:, 0], slope)
    assert fit.slope[:, 1].norm() < 0.5 * fit_ridge(x, randn(40, 1, seed=2), penalty=0).slope.norm()


def test_the_scatter_of_white_noise_is_flat_where_sample_eigenvalues_are_not():
    errors = randn(80, 60)
    variances, _ = measure_scatter(errors, torch.ones(80).double())
    assert (variances - 1).abs().max() < 1.2 * limit(60) * (2 / 80) ** 0.5  # 1.2 for the skew of a χ²
    assert torch.linalg.eigvalsh(errors.T @ errors / 80)[0] < 0.1


@pytest.mark.parametrize("curved", [tl.GPEmulator, tl.NeuralEmulator])
def test_an_emulator_of_mere_roughness_stays_flat_beyond_its_runs(curved):
    def swing(seed):
        inputs, held_out = randn(120, 2, seed=seed), torch.arange(120) % 6 == 0
        emulator = curved(steps=40).fit(inputs, randn(120, 16, seed=100 + seed), held_out=held_out)
        return float(emulator.predict(4 * inputs).detach().std(0).max())

    assert sum(swing(seed) > 5 for seed in range(6)) <= 1
