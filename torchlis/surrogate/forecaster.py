"""An emulator of all outputs near a posterior, with errors to draw from."""

from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.seeds import normal
from torchlis.noise.observations import Observations
from torchlis.surrogate.linear import LinearEmulator
from torchlis.surrogate.logarithms import from_logs
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.shapes import Shape

# A network is not trusted where the variance that it states is both so many times its usual one, and so large beside
# the outputs' spread. There its errors reached 60 sd of a forecast, at draws just outside 110 runs.
_UNUSUAL = 10.0
_HARMLESS = 0.04
_RETREAT = 0.95  # the share of its way from the runs' centre that such a draw keeps, each time
_MOST_RETREATS = 20  # which leave a third of that way


@dataclass(eq=False)
class Forecaster:
    """G(z) = centre + (emulator(x) + x T) B + e for x = z U, in the user's units, and a sample of h errors e.

    U has the directions that move any output, whether the data inform them or not. What they miss is in e. The data say
    something about e: where the emulator leaves a residual r in noise sd, e is likely to have made up for part of it.
    So e = (r − η) A K + e′, for unit noise η, where K comes from regressing the sample's errors on their observed part.

    Attributes:
        centre: Shape (d_y,); NaN for an output that the runs lack.
        input_basis: U, shape (d_x, k).
        trend: T, shape (k, m).
        output_basis: B, shape (m, d_y).
        errors: The sample of e, shape (h, d_y).
        shares: The chance of each of them, shape (h,).
        error_axes: A, orthonormal columns (observed, j).
        gain: K, as j mixtures of the errors, shape (j, h).
        rests: The e′, likewise, shape (h, h).
        log_scales: NaN, or the scale of an output of which G is a logarithm; shape (d_y,).
        shapes: The maps that a draw then goes through, for the forecasts that are bounded, skewed or discrete.
    """

    emulator: LinearEmulator
    centre: Tensor
    input_basis: Tensor
    trend: Tensor
    output_basis: Tensor
    errors: Tensor
    shares: Tensor
    error_axes: Tensor
    gain: Tensor
    rests: Tensor
    log_scales: Tensor | None = None
    shapes: list[Shape] = field(default_factory=list)

    @torch.no_grad()
    def mean(self, z: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """G (n, d_y) with no error at z (n, d_x), or some columns of it. Forecasts have yet to be `shaped`."""
        return self.centre[columns] + self._within_runs(z) @ self.output_basis[:, columns]

    def reduced(self, inputs: Tensor) -> Tensor:
        """emulator(x) + x T, (n, k) -> (n, m). Columns of T beyond the emulator's are linear in x."""
        bends = self.emulator.predict(inputs)
        return inputs @ self.trend + pad(bends, (0, self.trend.shape[1] - bends.shape[-1]))

    def shaped(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        """Values (n, ·) of G in some columns, with the range and the shape of the model's own."""
        values = values if self.log_scales is None else from_logs(values, self.log_scales[columns])
        for shape in self.shapes:
            values = shape.apply(values, torch.arange(len(self.centre))[columns])
        return values

    @torch.no_grad()
    def draw(self, z: Tensor, observations: Observations, columns: Tensor | slice, generator: Generator) -> Tensor:
        """Some columns of the outputs at draws z (n, d_x) of the posterior, with errors drawn given the data."""
        reduced = self._within_runs(z)
        observed = observations.whitening.observed
        outputs = self.centre.new_zeros(1 + len(self.output_basis), len(self.centre))
        outputs[:, observed] = self.centre[observed] + torch.cat(
            [0 * outputs[:1, observed], self.output_basis[:, observed]]
        )
        seen = observations.residuals(outputs) @ self.error_axes  # the residuals are affine in the reduced outputs
        pulls = seen[0] + reduced @ (seen[1:] - seen[0]) - normal(generator, len(z), seen.shape[1])
        mixtures = pulls @ self.gain + self.rests[torch.multinomial(self.shares, len(z), True, generator=generator)]
        values = self.centre[columns] + reduced @ self.output_basis[:, columns] + mixtures @ self.errors[:, columns]
        return self.shaped(values, columns)

    def rescaled(self, columns: Tensor, old: Tensor, new: Tensor, stretch: Tensor) -> "Forecaster":
        """That of new + stretch × (output − old), in some columns that are not observed. Their bounds stay."""
        centre = self.centre.index_copy(0, columns, new + stretch * (self.centre[columns] - old))
        factors = torch.ones_like(centre).index_copy(0, columns, stretch)
        return replace(self, centre=centre, output_basis=self.output_basis * factors, errors=self.errors * factors)

    def _within_runs(self, z: Tensor) -> Tensor:
        """`reduced` at z (n, d_x). Beyond its runs a network is held at their edge, and only the trend goes on."""
        inputs = z @ self.input_basis
        emulator = self.emulator
        if not isinstance(emulator, NeuralEmulator):
            return self.reduced(inputs)
        limit = max(_UNUSUAL * float(emulator.variances.sum()), _HARMLESS)
        held = inputs.clone()
        rows = torch.arange(len(held))
        for _ in range(_MOST_RETREATS):
            rows = rows[emulator(held[rows]).variance.sum(1) > limit]
            if not len(rows):
                break
            held[rows] = emulator.centre.lerp(held[rows], _RETREAT)
        return self.reduced(held) + (inputs - held) @ self.trend
