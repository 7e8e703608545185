"""From the transformed adjustable parameters to all of a case's, and to what its model gets."""

import numpy as np

from torchlis.files.messages import nearest
from torchlis.pest.control import ControlFile
from torchlis.pest.sheets import name_faults

_KINDS = "none", "log", "fixed", "tied"


class Parameters:
    """Those of a control file. A row x (d_x,) has the adjustable ones in the file's order, as log₁₀ if they are "log".

    Attributes:
        names: Of all parameters.
        kinds: The transform of each.
        adjustable: Their places among those, shape (d_x,).
        places: The place in x of each adjustable one, by its name.
        fixed: The names of the fixed ones.
        labels: The names of x.
        initial: x at the initial values.
        bounds: Of x, shape (2, d_x).
    """

    def __init__(self, control: ControlFile) -> None:
        sheet = control.parameters
        self.names = sheet.names("parnme")
        self.kinds, parents = _read_ties(control)
        kinds = np.array(self.kinds)
        self._values, low, high = map(sheet.numbers, ("parval1", "parlbnd", "parubnd"))
        self._scale = sheet.numbers("scale", 1)
        self._offset = sheet.numbers("offset", 0)
        places = {name: index for index, name in enumerate(self.names)}
        self._parents = np.array([places.get(name, -1) for name in parents])
        is_free, is_tied = np.isin(kinds, _KINDS[:2]), kinds == "tied"
        faults = {
            **name_faults(self.names),
            f"has an unknown transform. {nearest('', _KINDS).rstrip('.')}": ~np.isin(kinds, _KINDS),
            "needs a finite value, scale and offset, and a scale that is not 0": ~np.isfinite(
                [self._values, self._offset, self._scale]
            ).all(0)
            | (self._scale == 0),
            "needs finite bounds, with the lower below the upper. Else make it fixed": is_free
            & ~((low < high) & np.isfinite(low) & np.isfinite(high)),
            "has an initial value outside its bounds. Move it, or them": is_free
            & ((self._values < low) | (self._values > high)),
            "is log-transformed, so its bounds must be above 0": (kinds == "log") & (low <= 0),
            "must be tied to an adjustable parameter": is_tied & ~np.append(is_free, False)[self._parents],
            "has no ratio to its parent, whose initial value is 0. Change that value": is_tied
            & (self._values[self._parents] == 0)
            & (self._values != 0),
        }
        sheet.refuse("parameter", self.names, faults)
        if not is_free.any():
            raise ValueError(f"{control.path} has no adjustable parameter. Make one or more 'none' or 'log'.")
        self.adjustable, self._tied, self._is_log = (
            is_free.nonzero()[0],
            is_tied.nonzero()[0],
            (kinds == "log")[is_free],
        )
        self.places = {self.names[place]: index for index, place in enumerate(self.adjustable)}
        self.fixed = [name for name, kind in zip(self.names, kinds, strict=True) if kind == "fixed"]
        self.labels = [f"log10({self.names[i]})" if kinds[i] == "log" else self.names[i] for i in self.adjustable]
        self._limits = np.where(is_free, [low, high], [[-np.inf], [np.inf]])
        self.initial, self.bounds = self._transformed(self._values), self._transformed(self._limits)

    def values(self, x: np.ndarray) -> np.ndarray:
        """All parameters as the control file states them, (..., d_x) -> (..., all). None leaves its bounds."""
        values, x = np.tile(self._values, (*x.shape[:-1], 1)), x.clip(*self.bounds)
        factors = 10 ** np.where(self._is_log, x - self.initial, 0)  # so that the initial values come back exactly
        values[..., self.adjustable] = np.where(self._is_log, self._values[self.adjustable] * factors, x)
        values, parents = values.clip(*self._limits), self._parents[self._tied]
        is_equal = self._values[parents] == 0  # both start at 0, and as in PEST++ their ratio is 1
        growth = values[..., parents] / np.where(is_equal, 1, self._values[parents])
        values[..., self._tied] = np.where(is_equal, 1, self._values[self._tied]) * growth
        return values

    def for_model(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same after scale and offset, with their bounds (2, all)."""
        return self.values(x) * self._scale + self._offset, np.sort(self._limits * self._scale + self._offset, axis=0)

    def from_model(self, values: np.ndarray) -> np.ndarray:
        """The way back to x."""
        return self._transformed(((values - self._offset) / self._scale).clip(*self._limits))

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return self.transformed_free(values[..., self.adjustable])

    def transformed_free(self, free: np.ndarray) -> np.ndarray:
        """x from the adjustable parameters as the control file states them, shape (..., d_x)."""
        return np.where(self._is_log, np.log10(np.where(self._is_log, free, 1)), free)


def _read_ties(control: ControlFile) -> tuple[list[str], list[str]]:
    """The transform and the parent of each. `tie_by_group` ties to the first of a group those that are in no tie."""
    sheet = control.parameters
    kinds = sheet.names("partrans")
    parents = sheet.names("partied")
    if control.is_on("tie_by_group"):
        followed = {parent for kind, parent in zip(kinds, parents, strict=True) if kind == "tied"}
        firsts: dict[str, str] = {}
        for index, (name, group) in enumerate(zip(sheet.names("parnme"), sheet.names("pargp"), strict=True)):
            if kinds[index] in _KINDS[:2] and name not in followed and firsts.setdefault(group, name) != name:
                kinds[index] = "tied"
                parents[index] = firsts[group]
    return kinds, parents
