"""A transport map that takes the skew out of each coordinate, so that a Gaussian suits what is left."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlis.mcmc.densities import ClosedForm, LogDensity, differentiate
from torchlis.mcmc.moves import State

_MOST_BEND = 0.9  # one tail is then 19 times as wide as the other. At 1 the map would have no inverse
_PLACES = -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5  # where the bend may be, in sd. Farther out, too few draws show it


class Warp(NamedTuple):
    """x = origin + scale (y + bend √(1 + y²)) in each coordinate: two straight tails, joined smoothly.

    Straight tails keep a density's own as light or as heavy as they were. The three fields have shape (d,).
    """

    origin: Tensor
    scale: Tensor
    bend: Tensor

    @classmethod
    def fit(cls, draws: Tensor) -> Self | None:
        """The least-squares fit to the quantiles of draws (n, d), for y with sd 1; `None` if one never moved."""
        ordered = torch.from_numpy(np.sort(draws.T.contiguous().numpy())).T
        centre = draws.mean(0)
        scores = torch.special.ndtri((torch.arange(len(draws), dtype=torch.float64) + 0.5) / len(draws))
        y = scores - scores.new_tensor(_PLACES)[:, None]
        design = torch.stack([torch.ones_like(y), y, (1 + y.square()).sqrt()], dim=2)
        gram = design.mT @ design
        moments = design.mT @ (ordered - centre)
        fits = torch.linalg.solve(gram, moments)
        fits[:, 2].clamp_(-_MOST_BEND * fits[:, 1], _MOST_BEND * fits[:, 1])
        best = (fits * (gram @ fits - 2 * moments)).sum(1).masked_fill(fits[:, 1] <= 0, torch.inf).argmin(0)
        origin, scale, curve = fits[best, :, torch.arange(len(centre))].T.contiguous()
        return cls(centre + origin, scale, curve / scale) if (ordered[-1] > ordered[0]).all() else None

    def enter(self, state: State) -> State:
        """A state of the density of x, as one of the density of y."""
        t = (state.position - self.origin).div_(self.scale)
        room = 1 - self.bend.square()
        y = t.addcmul(self.bend, room.addcmul(t, t).sqrt_(), value=-1).div_(room)
        _, slopes, volume, pull = self._at(y)
        return State(y, state.log_density + volume, pull.addcmul_(slopes, state.gradient))

    def leave(self, state: State) -> State:
        """The way back."""
        x, slopes, volume, pull = self._at(state.position)
        return State(x, state.log_density - volume, (state.gradient - pull).div_(slopes))

    def pull_back(self, log_density: LogDensity) -> ClosedForm:
        """The density of y, from that of x."""

        def value(y: Tensor) -> Tensor:
            x, _, volume, _ = self._at(y)
            return log_density(x) + volume

        def with_gradient(y: Tensor) -> tuple[Tensor, Tensor]:
            x, slopes, volume, pull = self._at(y)
            values, gradient = differentiate(log_density, x)
            return values + volume, pull.addcmul_(slopes, gradient)

        return ClosedForm(value, with_gradient)

    def _at(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x and dx/dy; and ln |det dx/dy|, up to a constant, with its gradient."""
        square = y * y + 1
        root = square.sqrt()
        rise = root.addcmul(self.bend, y)
        slopes = rise / root
        x = self.origin.addcmul(self.scale, y.addcmul(self.bend, root))
        # A product of up to 256 slopes between 0.1 and 1.9 stays in range, and saves all logarithms but one.
        return x, slopes * self.scale, slopes.prod(1).log(), self.bend / (square * rise)
