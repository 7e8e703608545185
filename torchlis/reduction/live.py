"""The bound of a model as it now is, with the autograd history of the model's own parameters."""

from functools import cached_property

import torch
from torch import Tensor

from torchlis.linalg.memory import require_memory
from torchlis.reduction.bound import Bound
from torchlis.reduction.gradients import Gradients
from torchlis.reduction.levels import Weights

_COPIES = 8  # of the Jacobians, which the factors and their backward pass hold at once


class LiveModel:
    """A model at the inputs of those runs whose levels have `weights`."""

    def __init__(self, source: Gradients, weights: Weights) -> None:
        if source.kind not in ("auto", "exact") or source.problem.forward is None or source.problem.stochastic:
            raise ValueError(
                "differentiable=True takes the Jacobians from a deterministic torch model. Give the problem one, and "
                "leave gradients= out."
            )
        source.model.require_gradients("Leave differentiable=True out.")
        self.model = source.model
        levels = [source.alphas == level for level in weights]
        self.inputs = torch.cat([source.table.inputs.take(rows) for rows in levels])
        counts = torch.stack(levels).sum(1)
        means = self.inputs.new_tensor(list(weights.values())) / counts[:, None]
        self.spreads, self.pulls = means.repeat_interleave(counts, dim=0).T
        size = _COPIES * self.inputs.nbytes * source.sizes[1]
        require_memory(size, "a differentiable Jacobian at each run", "Give fewer runs.")

    def bound(self) -> Bound:
        """Costs a run and a Jacobian at each of the inputs."""
        outputs, jacobians = self.model.linearize(self.inputs)
        if not (outputs.isfinite().all() and jacobians.isfinite().all()):
            raise ValueError(
                "the model or its Jacobian is NaN or Inf at one of the runs. Leave such runs out, or keep the model's "
                "parameters where it works."
            )
        residuals = self.pulls.sqrt()[:, None] * (self.model.whitened.data - outputs)
        return _TallBound(jacobians, self.spreads, residuals[:, None], self.spreads + self.pulls)


class _TallBound(Bound):
    """Its factors keep all their rows, since a QR decomposition of low rank has no derivative."""

    @cached_property
    def input_factor(self) -> Tensor:
        return torch.cat([self._weighted, self.residuals @ self.jacobians], dim=1).flatten(0, 1)

    @cached_property
    def spread_factor(self) -> Tensor:
        return self._weighted.mT.flatten(0, 1)

    @cached_property
    def _weighted(self) -> Tensor:
        return self.spreads.sqrt()[:, None, None] * self.jacobians
