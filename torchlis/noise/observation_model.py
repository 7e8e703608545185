"""The user's own statement of how the data scatter."""

from collections.abc import Callable, Mapping
from typing import Any

from torch.distributions import Distribution

from torchlis.conventions.arguments import describe
from torchlis.conventions.attributes import refuse_change
from torchlis.noise.unknowns import read_unknowns


class ObservationModel:
    """A value for `noise` that gives the data any distribution: `y ~ function(forward(x), **unknowns)`.

    The unknowns are sampled with the parameters. The model never sees them, so they cost no runs.

    Args:
        function: Takes outputs (..., d_y) in the user's units and each unknown by name, all in float64, and returns the
            torch distribution of the data (..., d_y). It may be independent or joint, and continuous or discrete. A
            scalar unknown has shape (..., 1). It must be written in torch, so that it can be differentiated. Outputs at
            which the distribution is not defined, such as a negative rate, have a likelihood of zero.
        unknowns: The prior of each unknown, as `prior` takes them. A number fixes one.
    """

    def __init__(self, function: Callable[..., Distribution], unknowns: Mapping[str, Any] | None = None) -> None:
        if not callable(function):
            raise TypeError(
                "function must be callable, such as lambda outputs, sd: Normal(outputs, sd); "
                f"got {describe(function)}. Give known Gaussian noise to noise= directly."
            )
        self.whitened_unknowns = read_unknowns(unknowns)
        self.function, self.unknowns = function, dict(unknowns or {})

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_change(self, name, ("function", "unknowns"), "Make a new ObservationModel.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"ObservationModel(unknowns={list(self.unknowns)})"
