"""What the commands need of a file that states a problem."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.simulator import Simulator


class Source:
    """A problem file or a PEST case.

    Attributes:
        options: The keywords of `solve` that it gives.
        model: How to run the model, under the keys of a problem file's [model].
        parameters: Their names, as results show them.
        outputs: The names of the observations.
        groups: The group of each, or empty text.
        ranges: The least and the most (2, d_y) that each observation allows. They differ only for an inequality.
        stated_noise: The Gaussian noise by which Φ is measured, or `None` if the file states none.
        has_factors: Whether that is multiplied by an unknown factor for each group.
        is_transformed: Whether `values` changes anything.
    """

    path: Path
    options: dict[str, Any]
    model: dict[str, Any]
    parameters: list[str]
    outputs: list[str]
    groups: list[str]
    ranges: Tensor
    stated_noise: Any
    has_factors: bool
    is_transformed = False

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        """The problem, with this model."""
        raise NotImplementedError

    def simulator(self, folder: Path, executor: Executor | None) -> Simulator:
        """The model that the file names. A program's runs are made in `folder`."""
        raise NotImplementedError

    def values(self, x: Tensor) -> Tensor:
        """The problem's inputs (n, d_x) as the file states its `parameters`."""
        return x

    def read_ensembles(self, source: Path) -> Runs | None:
        """The runs of another program's job, if this kind of file has such."""
        return None

    def write_ensembles(self, runs: Runs | None, out: Path) -> None:
        """Write realizations as that program would, or remove those of an earlier job if there are none."""

    def centre(self, problem: InverseProblem) -> Tensor:
        """The inputs (1, d_x) of a trial run."""
        return problem.whitened.to_user(torch.zeros(1, problem.whitened.input_dim, dtype=torch.float64))
