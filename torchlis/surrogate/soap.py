"""Adam in the eigenbasis of each matrix's gradients.

This is SOAP, of Vyas and others, "SOAP: Improving and Stabilizing Shampoo using Adam". On small smooth
regressions it needs a fraction of Adam's steps.
"""

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.98
_GAPS = 10, 100  # steps between new eigenbases, which cost as much as ten steps. They change fastest at first


class Soap:
    """The optimiser of one matrix, which it updates in place."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.steps = 0
        self.next_turn = 1
        self.mean = torch.zeros_like(matrix)
        self.power = torch.zeros_like(matrix)
        self.moments = [matrix.new_zeros(size, size) for size in matrix.shape]
        self.bases = [torch.eye(size, dtype=matrix.dtype) for size in matrix.shape]

    def step(self, gradient: Tensor, rate: float) -> None:
        """Move against the gradient, by about `rate` in each entry."""
        self.steps += 1
        if self.steps % 2:
            for moment, side in zip(self.moments, (gradient, gradient.T), strict=True):
                moment.addmm_(side, side.T, beta=_MEMORY**2)
        if self.steps == self.next_turn:
            self.next_turn += min(max(self.steps, _GAPS[0]), _GAPS[1])
            self._turn()
        left, right = self.bases
        turned = left.T @ gradient @ right
        self.mean.lerp_(turned, 1 - _MOMENTUM)
        self.power.lerp_(turned.square_(), 1 - _MEMORY)
        unbias = (1 - _MEMORY**self.steps) ** 0.5
        self.matrix.addmm_(left @ (self.mean / self.power.sqrt().add_(1e-8 * unbias)), right.T, alpha=-rate * unbias)

    def _turn(self) -> None:
        """Take the new eigenbases, and carry Adam's averages over to them."""
        bases = [torch.linalg.eigh(moment.double()).eigenvectors.to(moment) for moment in self.moments]
        left, right = (new.T @ old for new, old in zip(bases, self.bases, strict=True))
        self.mean, self.power = left @ self.mean @ right.T, left.square() @ self.power @ right.square().T
        self.bases = bases
