"""`solve_many` on 200 observations from the prior, with and without gradients, against `exact=True` on ten of them.

python -m benchmarks.many growth sounding
"""

import statistics
import time
import warnings
from collections import Counter

import torch
from torch import Tensor, nn
from torch.distributions import Normal

import torchlis as tl
from benchmarks.problems import Moments
from benchmarks.running import run_parts
from torchlis.conventions.seeds import seeded_globals

ROWS = 200
JUDGED = 10
BUDGET = 6000


class Growth(nn.Module):
    """Fisher–KPP on a 20 × 20 grid. The inputs are log growth rates, and the outputs are 25 sensors."""

    def __init__(self) -> None:
        super().__init__()
        second = torch.diag(torch.ones(19), 1) + torch.diag(torch.ones(19), -1)
        self.register_buffer("spread", torch.matrix_exp(0.2 * (second - second.sum(1).diag()).double()))

    def forward(self, x: Tensor) -> Tensor:
        decay = torch.exp(-2.2 / 8 * x.clamp(max=6).exp()).view(-1, 20, 20)
        u = torch.full_like(decay, 0.05)
        for _ in range(8):
            u = self.spread @ (u / (u + (1 - u) * decay)) @ self.spread
        return u[:, 2::4, 2::4].flatten(1)


def growth_problem() -> tl.InverseProblem:
    prior = tl.FieldPrior((20, 20), length_scale=0.15, std=0.7)
    return tl.InverseProblem(Growth(), prior, Normal(0.0, 0.02), torch.zeros(25))


def simulate(problem: tl.InverseProblem) -> Tensor:
    """Rows of data from the prior."""
    with seeded_globals(0):
        outputs = problem.forward(problem.prior.sample((ROWS,)).double().flatten(1))
        return outputs + problem.noise.stddev * torch.randn_like(outputs)


def exact(problem: tl.InverseProblem, data: Tensor) -> Moments:
    posed = tl.InverseProblem(problem.forward, problem.prior, problem.noise, data)
    posterior = tl.solve(posed, exact=True, min_ess=400, seed=0)
    return Moments(posterior.mean, posterior.std)


def report(problem: tl.InverseProblem) -> None:
    """Without gradients and with them, at the same cost."""
    rows = simulate(problem)
    references = [exact(problem, data) for data in rows[:JUDGED]]
    for gradients in False, True:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            results = tl.solve_many(problem, rows, budget=BUDGET, gradients=gradients, seed=0)
            shared = time.process_time() - start
            judged = list(results[:JUDGED])
        each = (time.process_time() - start - shared) / JUDGED
        print(f"{results}: {shared:.0f} s for all rows together, and {each:.2f} s for each result")
        judge(judged, references)


def judge(posteriors: list[tl.Posterior], references: list[Moments]) -> None:
    errors = []
    for posterior, reference in zip(posteriors, references, strict=True):
        error, spread = reference.errors(posterior.samples)
        errors.append(error)
        facts = posterior.diagnostics
        print(f"mean error {error:.2f} (estimated {facts.estimated_error:.2f}), spread {spread:.2f}, {facts.verdict}")
    verdicts = Counter(posterior.diagnostics.verdict for posterior in posteriors)
    print(f"median error {statistics.median(errors):.2f}; {dict(verdicts)}", flush=True)


def growth() -> None:
    """400 inputs and 25 outputs."""
    report(growth_problem())


def sounding() -> None:
    """50 inputs and 170 outputs."""
    report(tl.examples.magnetotelluric())


if __name__ == "__main__":
    run_parts(__doc__, growth, sounding)
