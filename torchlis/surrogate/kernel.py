"""How the model's outputs are expected to change between two points: along a straight line, and with Matérn bends."""

from typing import NamedTuple

import torch
from torch import Tensor

_SERIES = 0.01  # below this u, the closed form loses more digits than its series does


class Kernel(NamedTuple):
    """The variogram γ(ρ) = (1 − b) ρ² / 2 + b (3 ℓ² / 5) (1 − M(u)) of a Gaussian process with unit slopes.

    M(u) = (1 + u + u² / 3) exp(−u) is the Matérn correlation of smoothness 5/2, and u = √5 ρ / ℓ. Only changes from
    one run are ever modelled, so a probe of a millionth of the prior's sd still counts beside a far draw.

    Attributes:
        metric: The share of the squared slope that is expected along each mode, shape (k,). A step x has the squared
            length ρ² = Σ metric x², so a draw of the prior is about 1 from its centre.
        length: ℓ, the distance over which the slopes change.
        bend: b, the share of the squared slope that changes.
    """

    metric: Tensor
    length: float = 1.0
    bend: float = 1.0

    def products(self, steps: Tensor) -> Tensor:
        """The inner products (n, n) of steps (n, k) in the metric."""
        return steps * self.metric @ steps.T

    def covariance(self, products: Tensor) -> Tensor:
        """That of the changes (n, n) over steps from one origin, given their `products`."""
        squares = products.diagonal()
        between = self._shortfall((squares[:, None] + squares - 2 * products).clamp_min(0))
        outward = self._shortfall(squares)
        return products + between - outward[:, None] - outward

    def persistence(self, squares: Tensor) -> Tensor:
        """φ = γ′(ρ) / ρ: the correlation of the slopes across a step of the squared length ρ²."""
        u = self._scaled(squares)
        return 1 - self.bend * (1 - (1 + u) * torch.exp(-u))

    def turning(self, squares: Tensor) -> Tensor:
        """−φ′(ρ) / ρ: the slope along the step itself has the correlation φ less ρ² times this."""
        return 5 * self.bend / self.length**2 * torch.exp(-self._scaled(squares))

    def _scaled(self, squares: Tensor) -> Tensor:
        return (5 * squares).sqrt() / self.length

    def _shortfall(self, squares: Tensor) -> Tensor:
        """ρ² / 2 − γ(ρ)."""
        u = self._scaled(squares)
        second = u.square()
        closed = 1 - 6 * (1 - (1 + u + second / 3) * torch.exp(-u)) / second
        series = second * (1 / 4 - 2 / 15 * u + second / 24)
        return self.bend / 2 * squares * torch.where(u < _SERIES, series, closed)
