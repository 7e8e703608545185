"""A PEST case on the command line."""

import hashlib
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlis.cli.source import Source
from torchlis.files.tables import write_table
from torchlis.pest.case import Case
from torchlis.pest.model import CaseModel
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.simulator import Simulator

_DIGITS = 9  # of the values that identify a model, which another machine's rounding does not change


class PestFile(Source):
    """A control file. Its results show every parameter as the file states it."""

    is_transformed = True

    def __init__(self, path: Path, noise_factors: bool = False) -> None:
        self.path = path
        self.has_factors = noise_factors
        self._case = Case(path, noise_factors=noise_factors)
        self.ranges = torch.from_numpy(self._case.ranges)
        self.stated_noise = self._case.stated_noise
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

    def read_ensembles(self, source: Path) -> Runs:
        from torchlis.pest.runs import read_runs  # it needs SciPy

        return read_runs(self._case.control, self._case.parameters, source)

    def write_ensembles(self, runs: Runs | None, out: Path) -> None:
        paths = out / "realizations.par.csv", out / "realizations.obs.csv"
        for path in paths:
            path.unlink(missing_ok=True)
        if runs is not None:
            self._write_ensemble(paths[0], self.parameters, self.values(runs.inputs))
            self._write_ensemble(paths[1], self.outputs, runs.outputs)

    def _write_ensemble(self, path: Path, names: list[str], values: Tensor) -> None:
        numbers = [str(number) for number in range(len(values))]
        if self._case.control.has_transposed_tables:
            header, labels, values = ["var_name", *numbers], names, values.T
        else:
            header, labels = ["real_name", *names], numbers
        write_table(path, header, ([label, *row] for label, row in zip(labels, values.tolist(), strict=True)))

    def centre(self, problem: InverseProblem) -> Tensor:
        return torch.from_numpy(self._case.parameters.initial)[None]
