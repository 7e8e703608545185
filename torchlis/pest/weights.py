"""Which observations and equations are data."""

import warnings

import numpy as np

from torchlis.conventions.arguments import listed
from torchlis.pest.control import ControlFile
from torchlis.pest.sheets import Sheet


def read_weights(control: ControlFile, sheet: Sheet, kind: str, names: list[str]) -> np.ndarray:
    """Those of observations or of equations, with 0 for the rows that only regularise."""
    weights = sheet.numbers("weight")
    groups = sheet.names("obgnme")
    sheet.refuse(kind, names, {"needs a finite weight of 0 or more": ~(np.isfinite(weights) & (weights >= 0))})
    regularises = (weights > 0) & np.array([group.startswith("regul") for group in groups], dtype=bool)
    if control.option("pestmode").lower().startswith("reg") and regularises.any():
        passed = list(dict.fromkeys(np.array(groups)[regularises].tolist()))
        warnings.warn(
            f"{control.path}: each {kind} of {listed(passed)} gets a weight of 0. In regularisation mode PEST rescales "
            "those weights, so they state no sd, and here the prior regularises. If they are 1 / sd, set the mode to "
            "estimation.",
            stacklevel=2,
        )
        weights[regularises] = 0
    return weights
