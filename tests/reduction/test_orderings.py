"""The paper's robust orderings on its linear problem, as medians over problems at r = s = 32.

At small sizes the truncation's own error hides what noise does: see the figure linear-noise.
"""

from functools import cache
from statistics import median

import torchlis as tl
from benchmarks.paper.linear import exact_runs, squared_w2


@cache
def posed(seed, count, noisy):
    problem = tl.examples.linear(seed=seed)
    return problem, exact_runs(problem, count, seed, noisy=noisy), squared_w2(problem)


@cache
def error(alpha, method="lis", count=200, noisy=False):
    errors = []
    for seed in range(5):
        problem, runs, distance = posed(seed, count, noisy)
        options = {"gradients": problem.forward.matrix, "quadrature": "equal", "input_dim": 32, "output_dim": 32}
        errors.append(distance(tl.reduce(problem, runs, method=method, alpha=alpha, **options)))
    return median(errors)


def test_pca_is_worse_than_level_zero_which_is_worse_than_level_one_half():
    assert error(0, "pca") > error(0) > error(0.5)


def test_level_one_suffers_from_noisy_runs_and_accumulation_does_not():
    assert error(1, noisy=True) > 2 * error(1)
    assert error("all", noisy=True) < 2 * error("all")


def test_level_one_suffers_from_ten_samples_and_accumulation_does_not():
    assert error(1, count=10) > 2 * error(1)
    assert error("all", count=10) < 2 * error("all")
