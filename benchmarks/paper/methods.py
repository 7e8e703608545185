"""The paper's methods by name, and their subspaces at a series of sizes."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

import torchlis as tl

TENTHS = tuple(tenth / 10 for tenth in range(11))
METHODS: dict[str, dict[str, Any]] = {
    "PCA": {"method": "pca", "alpha": 0},
    "α = 0": {"alpha": 0},
    "α = 0.5": {"alpha": 0.5},
    "α = 1": {"alpha": 1},
    "α in [0,0.5]": {"alpha": (0, 0.5)},
    "α in [0,1]": {"alpha": (0, 1)},
}
SINGLE_LEVELS = ("α = 0", "α = 0.5", "α = 1")
_ROWS_AT_ONCE = 100  # whose graphs are in memory together
SIDES = {"inputs and outputs": "r = s", "inputs": "r", "outputs": "s"}


def stream(seed: int, purpose: str) -> Generator:
    """Random numbers for one purpose, which owe nothing to those of the problem with the same seed."""
    (state,) = np.random.SeedSequence(seed, spawn_key=[zlib.crc32(purpose.encode())]).generate_state(1)
    return Generator().manual_seed(int(state))


def normal(generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def jacobians(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Of a function that maps each row by itself, (n, d) -> (n, outputs, d)."""
    slopes = []
    for rows in points.split(_ROWS_AT_ONCE):
        rows = rows.detach().requires_grad_()
        totals = function(rows).sum(0)
        slopes.append(torch.stack([torch.autograd.grad(total, rows, retain_graph=True)[0] for total in totals], 1))
    return torch.cat(slopes)


def _subspace(basis: Tensor, like: tl.Subspace) -> tl.Subspace:
    layer = tl.Subspace(*basis.shape, transform=like.transform, seed=0)
    layer.basis.data.copy_(basis)
    return layer


class Family:
    """One method's subspaces at each of `dims`, with the paper's equal weights. Options are those of `reduce`."""

    def __init__(self, problem: tl.InverseProblem, runs: tl.Runs, dims: Sequence[int], **options: Any) -> None:
        self.problem, self.dims = problem, dims
        nested = options.get("solver") in ("greedy", "scf") or options.get("output_alpha", options["alpha"]) == 0
        found = {
            dim: tl.reduce(problem, runs, input_dim=problem.input_dim, output_dim=dim, quadrature="equal", **options)
            for dim in ([max(dims)] if nested else dims)
        }
        self.largest = found[max(dims)]
        self.inputs = self.largest.input.basis.detach()
        self.outputs = {dim: found.get(dim, self.largest).output.basis.detach()[:, :dim] for dim in dims}

    def reduction(self, dim: int, side: str = "inputs and outputs") -> tl.Reduction:
        inputs = self.inputs[:, :dim] if "inputs" in side else self.inputs
        outputs = self.outputs[dim] if "outputs" in side else torch.eye(self.problem.output_dim).double()
        return tl.Reduction(_subspace(inputs, self.largest.input), _subspace(outputs, self.largest.output))

    def line(self, error: Callable[[tl.Reduction], float], side: str = "inputs and outputs") -> list[float]:
        return [error(self.reduction(dim, side)) for dim in self.dims]


def ensemble_runs(problem: tl.InverseProblem, members: int, seed: int, alphas: Sequence[float] = TENTHS) -> tl.Runs:
    """The paper's ETKI, with the steps of Kovachki and Stuart; only the runs at `alphas` are kept."""
    runs = tl.calibrate(problem, ensemble_size=members, alphas=alphas, schedule="kovachki-stuart", seed=seed)
    return runs[torch.isin(runs.alphas, torch.tensor(alphas, dtype=torch.float64)) & ~runs.failed]
