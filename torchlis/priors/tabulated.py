"""Independent marginals whose quantile functions in SciPy are slow or lose a tail."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.priors.marginals import Marginals, quietly
from torchlis.priors.quantile_table import Table, Tables, tabulate


class Tabulated(Marginals):
    """Marginals read from tables. Entries that differ only in location and scale share one."""

    def __init__(self, family: Any, arguments: Tensor) -> None:
        super().__init__(family, arguments)
        self._tabulate(arguments[:-2].cpu().double().numpy())

    def bounds(self) -> Tensor:
        loc, scale = self.arguments[-2:].cpu().double()
        return loc + scale * torch.from_numpy(np.stack([self._tables.stretch.low, self._tables.stretch.high]))

    def to_normal(self, x: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loc, scale = arguments[-2:]
        z, slope = self._tables_for(arguments[:-2]).to_normal((x - loc) / scale)
        return z, slope / scale

    def from_normal(self, z: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loc, scale = arguments[-2:]
        x, slope = self._tables_for(arguments[:-2]).from_normal(z)
        return loc + scale * x, scale * slope

    def _tables_for(self, shapes: np.ndarray) -> Tables:
        if not np.array_equal(shapes, self._shapes):  # `load_state_dict` or `to` has changed the buffer
            self._tabulate(shapes)
        return self._tables

    def _tabulate(self, shapes: np.ndarray) -> None:
        distinct, choice = np.unique(shapes.T, axis=0, return_inverse=True)
        with quietly():
            self._tables, self._shapes = Tables([self._table(row) for row in distinct], choice.ravel()), shapes.copy()

    def _table(self, shapes: np.ndarray) -> Table:
        family = self._law()
        return tabulate(lambda x: family.logpdf(x, *shapes), lambda p: family.ppf(p, *shapes), *family.support(*shapes))
