"""An inverse problem, stated without torchlis, with a reference posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Gaussian:
    """A joint Gaussian prior."""

    mean: np.ndarray
    cov: np.ndarray


@dataclass
class Case:
    #: The model's parameters, in the order that `forward` takes them.
    names: list[str]
    #: A frozen scipy distribution for each name, or one `Gaussian` for all.
    prior: list | Gaussian
    #: One run: (parameters,) -> (outputs,). NaN where the run fails.
    forward: Callable[[np.ndarray], np.ndarray]
    y: np.ndarray
    #: Model runs that a user would spend.
    budget: int
    #: Holds `known.csv` and `native.csv`: name, mean and sd, and for the small problems the median, q50.
    references: Path
    #: The "known" version: independent Gaussian noise of this sd. None if there is no such version.
    sigma: np.ndarray | None = None
    #: The "native" version, as the authors pose it: (outputs, **unknowns) -> torch distribution of y.
    #: Outputs are (..., outputs) and each unknown is (..., 1).
    observe: Callable | None = None
    #: A frozen scipy prior for each unknown of `observe`.
    unknowns: dict = field(default_factory=dict)
    #: Quantities that are not observed: (parameters,) -> (forecasts,). They follow the parameters in a reference.
    forecast: Callable[[np.ndarray], np.ndarray] | None = None
    forecast_names: list[str] = field(default_factory=list)
    #: An adjoint: (parameters, weights) -> the gradient of weights @ forward(parameters).
    pullback: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    #: Coordinates of the parameters and of the outputs, for methods that localise.
    parameter_xy: np.ndarray | None = None
    output_xy: np.ndarray | None = None
    #: Whether `forward` takes many runs at once instead: (n, parameters) -> (n, outputs).
    batched: bool = False

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Of the known version, in noise sd; (n, parameters) -> (n, outputs)."""
        outputs = self.forward(x) if self.batched else np.array([self.forward(row) for row in x])
        return (outputs - self.y) / self.sigma
