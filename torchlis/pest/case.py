"""`read_pest` and `read_pest_runs`."""

import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

from torchlis.pest.control import ControlFile
from torchlis.pest.inequalities import as_data, read_ranges
from torchlis.pest.model import CaseModel
from torchlis.pest.modelled import modelled_noise
from torchlis.pest.parameters import Parameters
from torchlis.pest.sheets import name_faults
from torchlis.pest.support import list_ignored, refuse_unsupported
from torchlis.pest.weights import read_weights
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.simulator import Simulator


def read_pest(
    path: str | os.PathLike,
    *,
    prior: Any = None,
    noise_factors: bool = False,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> InverseProblem:
    """The problem of a PEST control file, classic or of version 2. It runs nothing.

    Its parameters are the adjustable ones in the file's order, as log₁₀ if they are log-transformed. Its outputs are
    the observations. Each has the sd 1 / weight unless the case states its noise, and one with a weight of 0 is a
    forecast. An inequality is a censored datum. Each run gets a copy of the file's folder, and no run leaves the
    bounds.

    Args:
        path: The control file.
        prior: Over those parameters, or a dict by their names. By default each is Gaussian about its initial value,
            with a quarter of its range as the sd, and cut at its bounds; a covariance that the file names is used,
            and so is its prior information. An ensemble in `ies_par_en` replaces those, as an `EnsemblePrior`. A prior
            that is given replaces all of that.
        noise_factors: Multiply the sds of each group by an unknown factor, `noise_factor_` and the group's name. This
            is for weights that only balance the groups.
        executor: As for a `Simulator`. Threads are enough to run the model side by side.
        timeout: Seconds for one run.
    """
    case = Case(Path(path), prior, noise_factors)
    return case.problem(Simulator(CaseModel(case.control, case.parameters, None, timeout), executor=executor))


def read_pest_runs(path: str | os.PathLike, ensembles: str | os.PathLike) -> Runs:
    """The model runs of an earlier job of PESTPP-IES, for `solve(read_pest(path), runs=...)`.

    Realizations are matched by name, and one that stands in several iterations counts once. Those that this case's
    model could not have run, since they leave its bounds or have other fixed or tied values, are left out with a
    warning.

    Args:
        path: The control file.
        ensembles: The job's folder, for all its iterations. Or one parameter ensemble, such as `case.3.par.csv`, beside
            which is `case.3.obs.csv`. They may be in `.csv`, `.jcb` or `.bin`.
    """
    from torchlis.pest.runs import read_runs  # it needs SciPy

    control = ControlFile(Path(path))
    return read_runs(control, Parameters(control), Path(ensembles))


class Case:
    """A control file that has been checked.

    Attributes:
        outputs: The names of the observations.
        groups: The group of each.
        ranges: The least and the most that each allows, shape (2, d_y). They differ only for an inequality.
        stated_noise: The Gaussian of the weights, or of what the case states in their place.
    """

    def __init__(self, path: Path, prior: Any = None, noise_factors: bool = False) -> None:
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
        self.ranges = np.where(weights > 0, read_ranges(sheet, sheet.numbers("obsval")), np.nan)
        self._data = as_data(self.ranges)
        lacks_value = (weights > 0) & ~np.isfinite(self._data)
        faults = {
            "has a weight, so it needs a finite value. If it was not measured, give it a weight of 0": lacks_value,
            "cannot be above its greater_than and below its less_than. Swap the two": self.ranges[0] > self.ranges[1],
        }
        sheet.refuse("observation", self.outputs, faults)
        if not weights.any():
            raise ValueError(f"{path} has no observation with a weight above 0, so there is nothing to fit.")
        self._prior = case_prior(control, self.parameters, prior)
        blocks = case_noise(control, self.outputs, weights, noise_factors)
        self.stated_noise = blocks if len(blocks) > 1 else blocks[0]
        self._noise: Any = self.stated_noise
        if noise_factors or (self.ranges[0] < self.ranges[1]).any():
            if not all(isinstance(block, Normal) for block in blocks):
                raise ValueError(
                    f"{path} states correlated noise, which cannot go with inequalities or with noise factors. Give "
                    "each observation a standard_deviation in place of the covariance, or do without those."
                )
            stds = torch.cat([block.stddev for block in blocks]).numpy()
            self._noise = modelled_noise(stds, self.ranges, self.groups if noise_factors else None)
        list_ignored(control)

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        """The problem, with this model."""
        data = dict(zip(self.outputs, self._data.tolist(), strict=True))
        return InverseProblem(forward, self._prior, self._noise, data)
