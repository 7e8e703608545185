"""The user's own statement of how the data scatter."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

from torch.distributions import Distribution

from torchlis.conventions.arguments import as_count, describe, listed
from torchlis.conventions.attributes import refuse_change
from torchlis.conventions.labels import Labels
from torchlis.noise.unknowns import read_unknowns


class ObservationModel:
    """A value for `noise` that gives the data any distribution: `y ~ function(forward(x), **unknowns)`.

    The unknowns are sampled with the parameters. The model never sees them, so they cost no runs.

    Args:
        function: Takes outputs (..., m) in the user's units and each unknown by name, all in float64, and returns the
            torch distribution of the data (..., d_y). It may be independent or joint, and continuous or discrete. A
            scalar unknown has shape (..., 1). It must be written in torch, so that it can be differentiated. Outputs at
            which the distribution is not defined, such as a negative rate, have a likelihood of zero.
        unknowns: The prior of each unknown, as `prior` takes them. A number fixes one.
        outputs: The number m of the model's outputs, or their names, where they are not one for each datum. That is so
            for replicates, and for a model that gives an sd or a covariance too. A distribution of shape (..., 1) then
            stands for all the data, and outputs that it does not depend on are forecasts.
    """

    def __init__(
        self,
        function: Callable[..., Distribution],
        unknowns: Mapping[str, Any] | None = None,
        *,
        outputs: int | Sequence[str] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                "function must be callable, such as lambda outputs, sd: Normal(outputs, sd); "
                f"got {describe(function)}. Give known Gaussian noise to noise= directly."
            )
        self.whitened_unknowns = read_unknowns(unknowns)
        self.function, self.unknowns = function, dict(unknowns or {})
        self.size, self.labels = _read_outputs(outputs)
        self.outputs = self.size if self.labels is None else self.labels.keys

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_change(self, name, ("function", "unknowns", "outputs"), "Make a new ObservationModel.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        outputs = "" if self.size is None else f", outputs={self.size}"
        return f"ObservationModel(unknowns={list(self.unknowns)}{outputs})"


def _read_outputs(outputs: Any) -> tuple[int | None, Labels | None]:
    """Their number and their labels, as far as they are given."""
    if not isinstance(outputs, Iterable):
        return None if outputs is None else as_count(outputs, "outputs"), None
    names = () if isinstance(outputs, str | Set | Mapping) else tuple(outputs)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            'outputs must be the number of the model\'s outputs, or a list of their names such as ["mean", "sd"]; '
            f"got {describe(outputs)}."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"outputs has the name {listed(repeated)} more than once. Give each output its own.")
    return len(names), Labels(tuple(map(str, names)))
