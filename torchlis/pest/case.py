"""`read_pest`."""

import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from torchlis.pest.control import ControlFile
from torchlis.pest.model import CaseModel
from torchlis.pest.parameters import Parameters
from torchlis.pest.sheets import name_faults
from torchlis.pest.support import list_ignored, refuse_unsupported
from torchlis.pest.weights import read_weights
from torchlis.problem.problem import InverseProblem
from torchlis.runs.simulator import Simulator


def read_pest(
    path: str | os.PathLike, *, prior: Any = None, executor: Executor | None = None, timeout: float | None = None
) -> InverseProblem:
    """The problem of a PEST control file, classic or of version 2. It runs nothing.

    Its parameters are the adjustable ones in the file's order, as log₁₀ if they are log-transformed. Its outputs are
    the observations. Each has the sd 1 / weight unless the case states its noise, and one with a weight of 0 is a
    forecast. Each run gets a copy of the file's folder, and no run leaves the bounds.

    Args:
        path: The control file.
        prior: Over those parameters, or a dict by their names. By default each is Gaussian about its initial value,
            with a quarter of its range as the sd, and cut at its bounds; a covariance that the file names is used,
            and so is its prior information. An ensemble in `ies_par_en` replaces those, as an `EnsemblePrior`. A prior
            that is given replaces all of that.
        executor: As for a `Simulator`. Threads are enough to run the model side by side.
        timeout: Seconds for one run.
    """
    case = Case(Path(path), prior)
    return case.problem(Simulator(CaseModel(case.control, case.parameters, None, timeout), executor=executor))


class Case:
    """A control file that has been checked.

    Attributes:
        outputs: The names of the observations.
        groups: The group of each.
    """

    def __init__(self, path: Path, prior: Any = None) -> None:
        # These need SciPy, which would slow down every import of torchlis.
        from torchlis.pest.noise import case_noise
        from torchlis.pest.priors import case_prior

        self.control = control = ControlFile(path)
        refuse_unsupported(control)
        self.parameters = Parameters(control)
        sheet = control.observations
        self.outputs = sheet.names("obsnme")
        self.groups = sheet.names("obgnme", "obgnme")
        sheet.refuse("observation", self.outputs, name_faults(self.outputs))
        weights = read_weights(control, sheet, "observation", self.outputs)
        self._data = np.where(weights > 0, sheet.numbers("obsval"), np.nan)
        cause = "has a weight, so it needs a finite value. If it was not measured, give it a weight of 0"
        sheet.refuse("observation", self.outputs, {cause: (weights > 0) & ~np.isfinite(self._data)})
        if not weights.any():
            raise ValueError(f"{path} has no observation with a weight above 0, so there is nothing to fit.")
        self._prior = case_prior(control, self.parameters, prior)
        self._noise = case_noise(control, self.outputs, weights)
        list_ignored(control)

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        """The problem, with this model."""
        noise = self._noise if len(self._noise) > 1 else self._noise[0]
        return InverseProblem(forward, self._prior, noise, dict(zip(self.outputs, self._data.tolist(), strict=True)))
