"""A problem in the coordinates where its prior and its noise are N(0, I)."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.labels import are_in_step
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import FINER, in_blocks, unexpanded
from torchlis.noise.observations import Observations, OutputWhitening
from torchlis.priors.fixed import PartlyFixed, free_part
from torchlis.priors.whitening import Whitening, join


class WhitenedProblem:
    """All that the algorithms see of a problem, and that a file keeps of it.

    Attributes:
        prior: The map x ↦ z.
        free_prior: The same for the parameters that are not fixed.
        joint_prior: That of a state: z, followed by the whitened unknowns u of the noise.
        shapes: Those of the named parts of x.
        observations: The data and their noise.
        dtype: Gives the dtype that the model is called in, which changes if the user converts the model.
        data: The whitened data, shape (output_dim,).
        input_dim: The length of z, which is the number of parameters that are not fixed.
        output_dim: The number of outputs that are observed.
    """

    def __init__(
        self,
        prior: Whitening,
        shapes: dict[str, torch.Size],
        observations: Observations,
        dtype: Callable[[], torch.dtype],
    ) -> None:
        self.prior, self.shapes, self.observations, self.dtype = prior, shapes, observations, dtype
        self.free_prior, unknowns = free_part(prior), observations.unknowns
        self.joint_prior = join([self.free_prior, unknowns.free_prior]) if unknowns.dim else prior
        self.bounds, self.data = prior.bounds(), observations.data
        self.input_dim, self.output_dim = prior.dim, len(observations.data)

    def to_user(self, z: Tensor) -> Tensor:
        """Whitened inputs (n, d_x) in the user's units and dtype."""
        return in_blocks(
            lambda rows: round_inside(self.prior.inv(rows), self.bounds, self.dtype()), z, FINER * z.shape[-1]
        )

    def names(self) -> Iterator[str]:
        """That of each parameter."""
        return entry_names(self.shapes)

    def split(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Rows that end in the unknowns, as what comes before them and u (n, k)."""
        edge = states.shape[-1] - self.observations.unknowns.dim
        return states[..., :edge], states[..., edge:]

    def with_estimate(self, rows: Tensor) -> Tensor:
        """Rows (n, ·), each followed by the whitened unknowns that the working Gaussian was made at."""
        return torch.cat([rows, self.observations.estimate.expand(len(rows), -1)], dim=1)

    def refuse_other_maps(self, inputs: Any, outputs: Any, what: str, advice: str) -> None:
        """Refuse what was fitted behind maps of other parameters or of other observed outputs, or in another order."""
        ours = self.observations.whitening
        differs = {
            "fixes other parameters": isinstance(inputs, Whitening) and _free(inputs) != _free(self.prior),
            "has other names of the parameters, or another order": _have_other_labels(inputs, self.prior),
            "has other labels of the outputs, or another order": _have_other_labels(outputs, ours),
            "observes other outputs": isinstance(outputs, OutputWhitening)
            and not torch.equal(outputs.observed.cpu(), ours.observed),
        }
        if causes := [cause for cause, holds in differs.items() if holds]:
            raise ValueError(f"{what} was made for a problem that {causes[0]}. {advice}")

    def require_room(self, runs: int, advice: str) -> None:
        """Refuse a number of runs that would not fit in memory beside their whitened copy."""
        inputs, outputs = self.prior.size, self.observations.whitening.size
        size = 2 * runs * (inputs + outputs) * self.dtype().itemsize
        require_memory(size, f"{runs:,} runs of {inputs:,} inputs and {outputs:,} outputs", advice)


def entry_names(shapes: dict[str, torch.Size]) -> Iterator[str]:
    """A name for each entry of these named parts."""
    for name, shape in shapes.items():
        yield from (f"{name}[{index}]" if shape else name for index in range(shape.numel()))


def _free(prior: Whitening) -> list[int] | None:
    return prior.places.tolist() if isinstance(prior, PartlyFixed) else None


def _have_other_labels(theirs: Any, ours: Whitening) -> bool:
    return isinstance(theirs, Whitening) and not are_in_step(theirs.labels, ours.labels)


def round_inside(x: Tensor, bounds: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to `dtype`, and keep strictly within bounds (2, d) that rounding would reach or cross."""
    if not unexpanded(bounds).isfinite().any():
        return x.to(dtype).clamp(torch.finfo(dtype).min, torch.finfo(dtype).max)
    low, high = bounds.to(x.device, dtype)
    tiny = torch.finfo(dtype).tiny
    inside = x.to(dtype).clamp(low.nextafter(high).maximum(low + tiny), high.nextafter(low).minimum(high - tiny))
    return torch.where(low == high, low, inside)  # a fixed parameter
