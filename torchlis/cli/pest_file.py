"""A PEST case on the command line."""

import hashlib
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlis.cli.source import Source
from torchlis.pest.case import Case
from torchlis.pest.model import CaseModel
from torchlis.problem.problem import InverseProblem
from torchlis.runs.simulator import Simulator

_DIGITS = 9  # of the values that identify a model, which another machine's rounding does not change


class PestFile(Source):
    """A control file. Its results show every parameter as the file states it."""

    is_transformed = True

    def __init__(self, path: Path) -> None:
        self.path, self._case = path, Case(path)
        parameters = self._case.parameters
        self.parameters, self.outputs, self.groups = parameters.names, self._case.outputs, self._case.groups
        # Fixed values, ties, scales and offsets are part of the model, so a checkpoint must not outlive them.
        given = parameters.for_model(np.stack([parameters.initial, *parameters.bounds]))[0].ravel().tolist()
        digest = hashlib.sha256(" ".join(f"{value:.{_DIGITS}g}" for value in given).encode()).hexdigest()
        self.options, self.model = {"model_id": f"parameter data {digest[:12]}"}, {}

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        return self._case.problem(forward)

    def simulator(self, folder: Path, executor: Executor | None) -> Simulator:
        model = CaseModel(self._case.control, self._case.parameters, folder, self.model.get("timeout"))
        model.keeps = self.model.get("keep_runs", False)
        return Simulator(model, executor=executor)

    def values(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._case.parameters.values(x.double().numpy()))

    def centre(self, problem: InverseProblem) -> Tensor:
        return torch.from_numpy(self._case.parameters.initial)[None]
