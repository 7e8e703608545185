"""Parameters that are held at known values."""

import torch
from torch import Generator, Tensor

from torchlis.priors.modes import Modes
from torchlis.priors.whitening import Whitening


class PartlyFixed(Whitening):
    """x is `values` (d_x,), but for their NaN entries, which `free` whitens. So z is shorter than x."""

    values: Tensor
    places: Tensor

    def __init__(self, free: Whitening, values: Tensor) -> None:
        super().__init__()
        self.free, self.size, self.is_exact, self.is_affine = free, len(values), free.is_exact, free.is_affine
        self.register_buffer("values", values)
        self.register_buffer("places", values.isnan().nonzero()[:, 0])

    @property
    def dim(self) -> int:
        return self.free.dim

    def forward(self, x: Tensor) -> Tensor:
        return self.free(x[..., self.places])

    def inv(self, z: Tensor) -> Tensor:
        return self.fill(self.free.inv(z))

    def fill(self, free: Tensor) -> Tensor:
        """Whole rows, from their free entries."""
        return self.values.to(free).expand(*free.shape[:-1], -1).index_copy(-1, self.places, free)

    def correction(self, z: Tensor) -> Tensor:
        return self.free.correction(z)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.free.draw(count, generator)

    def bounds(self) -> Tensor:
        return self.values.to("cpu", torch.float64).expand(2, -1).index_copy(1, self.places.cpu(), self.free.bounds())

    def modes(self) -> Modes:
        return self.free.modes()


def free_part(prior: Whitening) -> Whitening:
    """The map of the entries that are not fixed."""
    return prior.free if isinstance(prior, PartlyFixed) else prior
