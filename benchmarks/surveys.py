"""Two surveys of 200 observations from the prior, and the reference posteriors of their first ten rows.

python -m benchmarks.surveys growth sounding
"""

import argparse
import json
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Normal

import torchlis as tl
from benchmarks.problems import REFERENCES, Moments

ROWS = 200
JUDGED = 10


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
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        outputs = problem.forward(problem.prior.sample((ROWS,)).double().flatten(1))
        return outputs + problem.noise.stddev * torch.randn_like(outputs)


SURVEYS: dict[str, Callable[[], tl.InverseProblem]] = {
    "growth": growth_problem,
    "sounding": tl.examples.magnetotelluric,
}


def references(name: str) -> list[Moments]:
    """Those of the judged rows, as `make_references` stored them."""
    records = map(json.loads, (REFERENCES / f"survey-{name}.jsonl").read_text().splitlines())
    return [Moments(*(torch.tensor(row[key], dtype=torch.float64) for key in Moments._fields)) for row in records]


def make_references(name: str) -> None:
    """Sample each judged row exactly, and store its moments with the sampler's verdict. Stored rows are kept."""
    problem = SURVEYS[name]()
    path = REFERENCES / f"survey-{name}.jsonl"
    path.touch()
    for data in simulate(problem)[len(references(name)) : JUDGED]:
        posed = tl.InverseProblem(problem.forward, problem.prior, problem.noise, data)
        posterior = tl.solve(posed, exact=True, min_ess=400, gradients=None if name == "growth" else False, seed=0)
        facts = posterior.diagnostics
        record = {"verdict": facts.verdict, "ess": round(facts.ess), "r_hat": round(facts.r_hat, 4)}
        print(name, record, flush=True)
        for key, values in Moments(posterior.mean, posterior.std)._asdict().items():
            record[key] = [float(f"{value:.4g}") for value in values.flatten()]
        with path.open("a") as file:
            print(json.dumps(record), file=file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=SURVEYS)
    for survey in parser.parse_args().names:
        make_references(survey)
