"""The gradients that train `NeuralEmulator`, written out: on so small a network autograd is mostly overhead."""

import torch
from torch import Tensor


def silu_with_slopes(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """x σ(x), and its derivative."""
    gates = inputs.contiguous().sigmoid()
    values = inputs * gates
    return values, (values + gates).addcmul_(values, gates, value=-1)


def warp_coefficients(shared: Tensor, own: Tensor) -> Tensor:
    """Each coordinate's coefficients of the spline basis, shape (k, channels, knots + 1)."""
    return (shared + own.unflatten(1, shared.shape)).mT


class Pass:
    """The network at some runs, each of which is a column of every activation.

    Args:
        matrices: The shared warp, the own warps and the three layers, whose biases are their last rows.
        inputs: Scaled, shape (n, r).
        hinges: Their spline basis, shape (n, k, knots + 1).

    Attributes:
        outputs: Shape (n, s).
    """

    def __init__(self, matrices: list[Tensor], inputs: Tensor, hinges: Tensor) -> None:
        shared, own, first, second, head = self.matrices = matrices
        ones = inputs.new_ones(1, len(inputs))
        self.hinges = hinges.transpose(0, 1)
        warped = warp_coefficients(shared, own).contiguous().bmm(self.hinges.mT).flatten(0, 1)
        self.seen = torch.cat([inputs.T, warped, ones])
        self.dim = inputs.shape[1]
        hidden, self.hidden_slopes = silu_with_slopes(first.T @ self.seen)
        self.hidden = torch.cat([hidden, ones])
        top, self.top_slopes = silu_with_slopes(second.T @ self.hidden)
        self.features = torch.cat([self.seen[:-1], top, ones])
        self.outputs = self.features.T @ head

    def gradients(self, pulls: Tensor) -> list[Tensor]:
        """Of a loss in each of the matrices, from its gradient (n, s) in the outputs."""
        shared, _, first, second, head = self.matrices
        edge = len(self.seen) - 1
        at_top = (head[edge:-1] @ pulls.T).mul_(self.top_slopes)
        at_hidden = (second[:-1] @ at_top).mul_(self.hidden_slopes)
        at_warped = (head[self.dim : edge] @ pulls.T).addmm_(first[self.dim : -1], at_hidden)
        warps = at_warped.view(len(self.hinges), shared.shape[1], -1).bmm(self.hinges).mT
        return [warps.sum(0), warps.flatten(1), self.seen @ at_hidden.T, self.hidden @ at_top.T, self.features @ pulls]
