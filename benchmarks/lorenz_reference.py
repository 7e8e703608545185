"""Reference posteriors for Lorenz 96, from an emulator of its mean statistics that has seen very many runs.

The system looks the same from every site. So one small network maps the forcings, as seen from a site, to the two
statistics there, and each run gives it 40 examples. It is checked against long averages at the posterior's draws.

python -m benchmarks.lorenz_reference
"""

import json

import numba
import numpy as np
import torch
from torch import Tensor, nn

import torchlis as tl
from benchmarks.problems import PROBLEMS, REFERENCES
from benchmarks.references import sample_true_model

SIZE, STEP, SPIN_UP, WINDOW, LANES = 40, 0.01, 400, 2000, 32  # as in the example; and runs that are made side by side
POINTS, REPEATS = 40_000, 8  # forcings to learn from, and runs at each
CHECKED, LONG = 16, 512  # draws of each posterior, and the runs that are averaged at each
VIEWS = (torch.arange(SIZE)[:, None] + torch.arange(SIZE)) % SIZE


@numba.njit(fastmath=True)
def _integrate(forcing, state):
    """The statistics (2 N, lanes) of runs from these forcings and states (N, lanes)."""
    sums, stage, rate, change = np.zeros((2 * SIZE, LANES)), state.copy(), state.copy(), state.copy()
    for step in range(-SPIN_UP, WINDOW):
        for order in range(4):
            ahead, weight = np.float32(STEP * (0.5, 0.5, 1.0, 0.0)[order]), np.float32(STEP / 6 * (1, 2, 2, 1)[order])
            for i in range(SIZE):
                after, before, second = stage[(i + 1) % SIZE], stage[i - 1], stage[i - 2]
                for j in range(LANES):
                    rate[i, j] = (after[j] - second[j]) * before[j] - stage[i, j] + forcing[i, j]
            for i in range(SIZE):
                for j in range(LANES):
                    stage[i, j] = state[i, j] + ahead * rate[i, j]
                    change[i, j] += weight * rate[i, j]
        for i in range(SIZE):
            for j in range(LANES):
                state[i, j] = stage[i, j] = change[i, j]
                if step >= 0:
                    sums[i, j] += state[i, j] / WINDOW
                    sums[SIZE + i, j] += state[i, j] ** 2 / WINDOW
    sums[SIZE:] = np.sqrt(np.maximum(sums[SIZE:] - sums[:SIZE] ** 2, 0))
    return sums


def run(forcings: Tensor) -> Tensor:
    """The example's model, compiled: (n, N) -> (n, 2 N)."""
    padded = torch.cat([forcings, forcings[:1].expand(-len(forcings) % LANES, -1)]).float()
    parts = [
        _integrate(*(rows.T.contiguous().numpy() for rows in (part, part + torch.randn_like(part))))
        for part in padded.split(LANES)
    ]
    return torch.from_numpy(np.hstack(parts).T)[: len(forcings)]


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
    ends = []
    for seed, problem in enumerate(problems):
        fast = tl.InverseProblem(run, problem.prior, problem.noise, problem.observation, stochastic=True)
        ends.append(tl.calibrate(fast, ensemble_size=400, method="eki", alphas=[1], seed=seed).select(alpha=1).inputs)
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
