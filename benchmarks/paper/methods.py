"""The paper's methods by name, and their subspaces at a series of sizes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

import torchlis as tl
from torchlis.reduction.reduction import assemble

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
SIDES = {"inputs and outputs": "r = s", "inputs": "r", "outputs": "s"}


class Family:
    """One method's subspaces at each of `dims`, with the paper's equal weights. Options are those of `reduce`."""

    def __init__(self, problem: tl.InverseProblem, runs: tl.Runs, dims: Sequence[int], **options: Any) -> None:
        self.problem, self.dims = problem, dims
        nested = options.get("solver") in ("greedy", "scf") or options.get("output_alpha", options["alpha"]) == 0
        found = {
            dim: tl.reduce(problem, runs, input_dim=problem.input_dim, output_dim=dim, quadrature="equal", **options)
            for dim in ([max(dims)] if nested else dims)
        }
        self.inputs = found[max(dims)].input.basis.detach()
        self.outputs = {dim: found.get(dim, found[max(dims)]).output.basis.detach()[:, :dim] for dim in dims}

    def reduction(self, dim: int, side: str = "inputs and outputs") -> tl.Reduction:
        inputs = self.inputs[:, :dim] if "inputs" in side else self.inputs
        outputs = self.outputs[dim] if "outputs" in side else torch.eye(self.problem.output_dim).double()
        return assemble(self.problem, *((basis, basis.new_zeros(basis.shape[1])) for basis in (inputs, outputs)))

    def line(self, error: Callable[[tl.Reduction], float], side: str = "inputs and outputs") -> list[float]:
        return [error(self.reduction(dim, side)) for dim in self.dims]


def ensemble_runs(problem: tl.InverseProblem, members: int, seed: int, alphas: Sequence[float] = TENTHS) -> tl.Runs:
    """The paper's ETKI, with the steps of Kovachki and Stuart; only the runs at `alphas` are kept."""
    runs = tl.calibrate(problem, ensemble_size=members, alphas=alphas, schedule="kovachki-stuart", seed=seed)
    return runs[torch.isin(runs.alphas, torch.tensor(alphas, dtype=torch.float64)) & ~runs.failed]
