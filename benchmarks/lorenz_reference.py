"""Reference posteriors for Lorenz 96, from an emulator of its mean statistics that has seen very many runs.

The system looks the same from every site. So one small network maps the forcings, as seen from a site, to the two
statistics there, and each run gives it 40 examples. It is checked against long averages at the posterior's draws.

python -m benchmarks.lorenz_reference
"""

import json

import torch
from torch import Tensor, nn

import torchlis as tl
from benchmarks.lorenz_model import SIZE, run
from benchmarks.problems import PROBLEMS, REFERENCES
from benchmarks.references import sample_true_model

POINTS, REPEATS = 40_000, 8  # forcings to learn from, and runs at each
CHECKED, LONG = 16, 512  # draws of each posterior, and the runs that are averaged at each
VIEWS = (torch.arange(SIZE)[:, None] + torch.arange(SIZE)) % SIZE


def average(forcings: Tensor, repeats: int) -> Tensor:
    return run(forcings.repeat_interleave(repeats, 0)).unflatten(0, (-1, repeats)).mean(1)


class MeanStatistics(nn.Module):
    """The expected outputs of a run, (n, N) -> (n, 2 N)."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        layers = nn.Linear(SIZE, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2)
        self.network = nn.Sequential(*layers)

    def forward(self, forcings: Tensor) -> Tensor:
        statistics = self.network((forcings.float()[:, VIEWS] - 8) / 4) + torch.tensor([2.3, 3.6])
        return statistics.mT.flatten(1).to(forcings)

    def fit(self, forcings: Tensor, outputs: Tensor, whitener: Tensor, steps: int) -> None:
        """By least squares in units of the noise, where the likelihood sees the errors."""
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.02)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=steps)
        for rows in torch.randint(len(forcings), (steps, 32)):
            optimizer.zero_grad()
            ((self(forcings[rows]) - outputs[rows]) @ whitener).square().mean().backward()
            optimizer.step()
            schedule.step()


def _whitener(problem: tl.InverseProblem) -> Tensor:
    return torch.linalg.inv(problem.noise.scale_tril).T


def _cover(problems: list[tl.InverseProblem]) -> Tensor:
    """Forcings about all the posteriors: ensembles' last members, with more noise to widen them."""
    ends = [
        tl.calibrate(problem, ensemble_size=400, method="eki", alphas=[1], seed=seed).select(alpha=1).inputs
        for seed, problem in enumerate(problems)
    ]
    members = (members := torch.cat(ends))[torch.randint(len(members), (POINTS,))]
    return members + 1.5 * torch.rand(POINTS, 1) * torch.randn_like(members)


def main() -> None:
    torch.manual_seed(0)
    names = [(f"lorenz-{prior}", seed) for prior in ("informative", "uninformative") for seed in range(5)]
    problems, emulator = [PROBLEMS[name](seed=seed) for name, seed in names], MeanStatistics()
    forcings = _cover(problems)
    emulator.fit(forcings, average(forcings, REPEATS), _whitener(problems[0]), steps=30_000)
    emulator.requires_grad_(False)
    for (name, seed), problem in zip(names, problems, strict=True):
        smooth = tl.InverseProblem(emulator, problem.prior, problem.noise, problem.observation)
        posterior = sample_true_model(smooth, 3000, seed)
        draws, facts = posterior.samples[-CHECKED:], posterior.diagnostics
        errors = (emulator(draws) - average(draws, LONG)) @ _whitener(problem)
        record = {"ess": round(facts.ess), "r_hat": round(facts.r_hat, 4)}
        record["emulator_error"] = round(float(errors.square().mean().sqrt()), 3)  # in noise sd, with the averages' own
        print(name, seed, record, f"distance to the truth {(posterior.mean - problem.truth).norm():.2f}", flush=True)
        for key, values in ("mean", posterior.mean), ("sd", posterior.std):
            record[key] = [float(f"{value:.6g}") for value in values]
        (REFERENCES / f"{name}-{seed}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
