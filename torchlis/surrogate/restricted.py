"""The emulator that `"auto"` gives: one that was fitted in wide bases, held to a reduction's."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchlis.surrogate.gp import GPEmulator
from torchlis.surrogate.linear import Frozen, LinearEmulator
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.predictions import AxisNormal

_BUFFERS = "input_axes", "output_axes", "trend", "variances", "scatter_axes"


class Restricted(nn.Module):
    """x_r ↦ N((emulator(x_r Aᵀ) + x_r T) B, Σ), for orthonormal `input_axes` A (k, r) and `output_axes` B (m, s).

    The emulator was fitted to what the linear `trend` T (r, m) leaves. Σ has these `variances` along `scatter_axes`,
    and is measured on held-out runs near the posterior, so it includes what the other inputs do. It is constant: one
    that grew away from the runs would draw chains to the vast part of the prior where nothing is known.
    """

    input_axes: Tensor
    output_axes: Tensor
    trend: Tensor
    variances: Tensor
    scatter_axes: Tensor

    def __init__(self, emulator: LinearEmulator, **tensors: Tensor) -> None:
        super().__init__()
        self.emulator = emulator
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach())

    def forward(self, inputs: Tensor) -> AxisNormal:
        if not hasattr(self, "trend"):
            raise ValueError('the emulator "auto" has not been fitted. Call likelihood.fit(runs) first.')
        mean = self.emulator.predict(inputs @ self.input_axes.T) + inputs @ self.trend
        return AxisNormal(mean @ self.output_axes, self.scatter_axes, self.variances)

    def frozen(self, matrix: Tensor) -> Frozen | None:
        """The mean times a matrix (s, ·), as `LinearEmulator.frozen` gives it."""
        axes = self.input_axes.double()
        matrix = self.output_axes.double() @ matrix
        if (inner := self.emulator.frozen(matrix)) is None:
            return None
        trend = self.trend @ matrix

        def predict(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            outputs, pull_back = inner(inputs @ axes.T)
            return outputs.addmm_(inputs, trend), lambda rows: (pull_back(rows) @ axes).addmm_(rows, trend.T)

        return predict

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take the kind of emulator and the shapes that the other fit chose."""
        like = self.emulator.slope
        keys = {key.removeprefix(f"{prefix}emulator.") for key in state if key.startswith(f"{prefix}emulator.")}
        for candidate in LinearEmulator(), GPEmulator(), NeuralEmulator():
            if keys == set(candidate.state_dict()) != set(self.emulator.state_dict()):
                self.emulator = candidate.to(like).train(self.training)
        for name in _BUFFERS:
            if prefix + name in state:
                self.register_buffer(name, like.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)
