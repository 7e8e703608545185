"""Time, memory and accuracy on large fields.

python -m benchmarks.large agreement sizes refinement reduce
"""

import resource
import time
import warnings
from itertools import product
from unittest.mock import patch

import torch
from torch import Tensor

import torchlis as tl
from benchmarks.problems import Moments, without_gradients
from benchmarks.running import alone, run_parts

RUNS = 500


def matrix_free():
    """A context in which a few hundred dimensions count as large."""
    return patch("torchlis.linalg.sizes.LARGEST_DENSE", 100)


def largest_sine(first: tl.Subspace, second: tl.Subspace) -> float:
    """Of the angles between two subspaces."""
    a, b = first.basis.detach(), second.basis.detach()
    return float(torch.linalg.matrix_norm(a - b @ (b.T @ a), 2))


def errors(truth: Moments, mean: Tensor, sd: Tensor) -> str:
    return "mean error {:.3f}, spread error {:.3f}".format(*truth.gaps(mean, sd))


def exact_moments(problem: tl.InverseProblem) -> tuple[Moments, int]:
    """Of a linear blur problem, by the Woodbury identity; and how many directions the data inform."""
    z = torch.zeros(problem.output_dim, problem.input_dim, dtype=torch.float64, requires_grad=True)
    scaled = problem.forward(problem.whitened.prior.inv(z)) / problem.noise.stddev
    left, singular, right = torch.linalg.svd(torch.autograd.grad(scaled.trace(), z)[0], full_matrices=False)
    shapes, gain = problem.whitened.prior.inv(right), singular / (1 + singular.square())
    mean = (problem.observation / problem.noise.stddev @ left * gain) @ shapes
    return Moments(mean, (1 - singular * gain @ shapes.square()).sqrt()), int((singular > 0.5).sum())


def agreement() -> None:
    """The same runs and the same seed, by both routes, with 529 inputs and 529 outputs."""
    problem = tl.examples.blur(side=23, sensors=23)
    runs = tl.calibrate(problem, ensemble_size=40, alphas=[0.01, 0.1, 1], schedule="fixed", seed=0)
    for (gradients, some), alpha in product([("linearized", runs), ("exact", runs.select(size=5))], [0, "all"]):
        dense = tl.reduce(problem, some, input_dim=20, output_dim=20, gradients=gradients, alpha=alpha)
        with matrix_free():
            free = tl.reduce(problem, some, input_dim=20, output_dim=20, gradients=gradients, alpha=alpha)
        sines = largest_sine(dense.input, free.input), largest_sine(dense.output, free.output)
        print(f"{gradients}, alpha={alpha}: largest sine {sines[0]:.1e} for inputs, {sines[1]:.1e} for outputs")
        first, second = (
            tl.metrics.linear_posterior(tl.examples.blur(side=23, sensors=23, nonlinearity=0), r) for r in (dense, free)
        )
        print(f"  KL between their posteriors for the linear model: {tl.metrics.gaussian_kl(first, second):.1e} nats")
    dense = tl.solve(problem, budget=1500, num_samples=4000, seed=0)
    with matrix_free():
        free = tl.solve(problem, budget=1500, num_samples=4000, seed=0)
    print("solve, one against the other:", errors(Moments(dense.mean, dense.std), free.mean, free.std))


def _measure(side: int, sensors: int, gradients: bool) -> tuple[float, float]:
    problem, start = tl.examples.blur(side=side, sensors=sensors), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is printed
        posterior = tl.solve(problem if gradients else without_gradients(problem), budget=RUNS, seed=0)
    solved, facts = time.perf_counter() - start, posterior.diagnostics
    posterior.summary()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    size = (posterior.runs.inputs.nbytes + posterior.runs.outputs.nbytes) / 1e9
    print(
        f"{side**2} inputs, {sensors**2} outputs, {facts.model_runs} runs, {facts.model_gradients} gradients: "
        f"{solved:.0f} s, and {seconds:.0f} s with the summary; peak {peak:.2f} GB, runs {size:.2f} GB, "
        f"allowed {3 * size + 1:.2f} GB; {facts.verdict}, estimated error {facts.estimated_error:.2f}",
        flush=True,
    )
    return seconds, peak


def sizes() -> None:
    for small, large in ((316, 100), (1000, 100)), ((100, 224), (100, 708)):
        (seconds, peak), (more_seconds, more_peak) = (alone(_measure, *case, True) for case in (small, large))
        print(f"  ten times the size: {more_seconds / seconds:.1f} times the time, {more_peak / peak:.1f} the memory")
    alone(_measure, 1000, 100, False)


def refinement() -> None:
    for side in 32, 100, 317:
        problem = tl.examples.blur(side=side, nonlinearity=0)
        truth, informed = exact_moments(problem)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            posterior = tl.solve(problem, budget=1500, seed=0)
        facts = posterior.diagnostics
        print(
            f"{side**2} inputs, {informed} informed: {facts.model_runs} runs, {facts.model_gradients} gradients, "
            f"{facts.verdict}; {errors(truth, posterior.mean, posterior.std)}",
            flush=True,
        )


def reduce() -> None:
    """Against `torch.svd_lowrank` of the inputs and of the outputs, with its usual 10 more columns than are kept."""
    for side, sensors in (1000, 100), (100, 708):
        problem = tl.examples.blur(side=side, sensors=sensors)
        runs = tl.calibrate(problem, ensemble_size=RUNS // 5, alphas=[0.001, 0.01, 0.1, 1], schedule="fixed", seed=0)
        start = time.perf_counter()
        for rows in runs.inputs, runs.outputs:
            torch.svd_lowrank(rows, q=60)
        middle = time.perf_counter()
        tl.reduce(problem, runs, input_dim=50, output_dim=50, gradients="linearized")
        ours, theirs = time.perf_counter() - middle, middle - start
        print(
            f"{side**2} inputs, {sensors**2} outputs: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.1f} times",
            flush=True,
        )
        del runs, rows


if __name__ == "__main__":
    run_parts(__doc__, agreement, sizes, refinement, reduce)
