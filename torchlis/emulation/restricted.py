"""An emulator that is held to fewer inputs than it was fitted with."""

from torch import Tensor, nn

from torchlis.emulation.linear import LinearEmulator
from torchlis.emulation.predictions import AxisNormal


class Trimmed(nn.Module):
    """An emulator of k inputs on r ≤ k orthonormal combinations of them, `axes` (k, r), with a constant scatter.

    The scatter is that of held-out runs near the posterior, so it includes what the other directions do. One
    that grew away from the runs would draw chains to the vast part of the prior where nothing is known.
    If the emulator was fitted to what a linear `trend` (r, s) leaves of the outputs, that is added back.
    """

    axes: Tensor
    scatter_axes: Tensor
    variances: Tensor
    trend: Tensor

    def __init__(
        self,
        emulator: LinearEmulator,
        axes: Tensor,
        variances: Tensor,
        scatter_axes: Tensor,
        trend: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.emulator = emulator
        for name, value in ("axes", axes), ("variances", variances), ("scatter_axes", scatter_axes):
            self.register_buffer(name, value)
        self.register_buffer("trend", axes.new_zeros(axes.shape[1], len(variances)) if trend is None else trend)

    def fit(self, inputs: Tensor, outputs: Tensor, *, weights: Tensor | None = None) -> None:
        """Refit to runs (n, r) and (n, s)."""
        self.emulator.fit(inputs @ self.axes.T, outputs - inputs @ self.trend, weights=weights)
        self.variances, self.scatter_axes = self.emulator.variances, self.emulator.axes

    def forward(self, inputs: Tensor) -> AxisNormal:
        mean = self.emulator.predict(inputs @ self.axes.T) + inputs @ self.trend
        return AxisNormal(mean, self.scatter_axes, self.variances)
