"""One map after another."""

from torch import Generator, Tensor

from torchlis.priors.modes import Modes
from torchlis.priors.whitening import Whitening


class Chained(Whitening):
    """x = outer(u), where `inner` whitens u. The distribution of z and its modes are those of `inner`."""

    def __init__(self, outer: Whitening, inner: Whitening) -> None:
        super().__init__()
        self.outer = outer
        self.inner = inner
        self.size = outer.size
        self.is_exact = inner.is_exact
        self.is_affine = outer.is_affine and inner.is_affine

    @property
    def dim(self) -> int:
        return self.inner.dim

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(self.outer(x))

    def inv(self, z: Tensor) -> Tensor:
        return self.outer.inv(self.inner.inv(z))

    def correction(self, z: Tensor) -> Tensor:
        return self.inner.correction(z)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.inner.draw(count, generator)

    def bounds(self) -> Tensor:
        return self.outer.bounds()

    def modes(self) -> Modes:
        return self.inner.modes()
