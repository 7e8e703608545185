"""`read_pest`."""

import os
import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

from torchlis.pest.control import ControlFile
from torchlis.pest.model import CaseModel
from torchlis.pest.parameters import Parameters
from torchlis.pest.priors import case_prior
from torchlis.pest.support import list_ignored, refuse_unsupported
from torchlis.problem.problem import InverseProblem
from torchlis.running.simulator import Simulator


def read_pest(
    path: str | os.PathLike, *, prior: Any = None, executor: Executor | None = None, timeout: float | None = None
) -> InverseProblem:
    """The problem of a PEST control file, classic or of version 2. It needs the extra `pest`, and runs nothing.

    Its parameters are the adjustable ones in the file's order, as log₁₀ if they are log-transformed. Its outputs are
    the observations. Each has the sd 1 / weight, and one with a weight of 0 is a forecast. Each run gets a copy of the
    file's folder, and no run leaves the bounds.

    Args:
        path: The control file.
        prior: Over those parameters, or a dict by their names. By default each is Gaussian about its initial value,
            with a quarter of its range as the sd, and cut at its bounds; a covariance that the file names is used.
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
        self.control = control = ControlFile(path)
        self.parameters, table = Parameters(control), control.observations
        self.outputs, self.groups = table.obsnme.tolist(), [str(group).lower() for group in table.obgnme]
        values, weights = table.obsval.to_numpy(float), table.weight.to_numpy(float)
        faults = {
            "is given twice. Keep one": table.obsnme.duplicated().to_numpy(),
            "needs a finite weight of 0 or more": ~(np.isfinite(weights) & (weights >= 0)),
            "has a weight, so it needs a finite value": (weights > 0) & ~np.isfinite(values),
        }
        for cause, marked in faults.items():
            for name in np.array(self.outputs)[marked][:1].tolist():
                raise ValueError(f"{control.place('observation data', name)}: the observation {name!r} {cause}.")
        if not (weights > 0).any():
            raise ValueError(f"{path} has no observation with a weight above 0, so there is nothing to fit.")
        refuse_unsupported(control)
        self._prior = case_prior(control, self.parameters, prior)
        self._data, self._stds = np.where(weights > 0, values, np.nan), 1 / np.where(weights > 0, weights, np.nan)
        stated = table["standard_deviation"].to_numpy(float) if "standard_deviation" in table else self._stds
        if (np.abs(stated * weights - 1) > 1e-3)[weights > 0].any():
            warnings.warn(
                f"{path}: the sd of an observation is 1 / weight, and its column standard_deviation says otherwise. "
                "If that column is the true noise, make the weights its inverse.",
                stacklevel=3,
            )
        list_ignored(control)

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        """The problem, with this model."""
        noise = Normal(0.0, torch.from_numpy(self._stds), validate_args=False)
        return InverseProblem(forward, self._prior, noise, dict(zip(self.outputs, self._data.tolist(), strict=True)))
