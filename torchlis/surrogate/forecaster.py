"""An emulator of all outputs near a posterior, with errors to draw from."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.seeds import normal
from torchlis.noise.observations import Observations
from torchlis.surrogate.linear import LinearEmulator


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

    @torch.no_grad()
    def mean(self, z: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """The emulator's outputs (n, d_y) at z (n, d_x), or some columns of them."""
        return self.centre[columns] + self.reduced(z @ self.input_basis) @ self.output_basis[:, columns]

    def reduced(self, inputs: Tensor) -> Tensor:
        """emulator(x) + x T, (n, k) -> (n, m). Columns of T beyond the emulator's are linear in x."""
        bends = self.emulator.predict(inputs)
        return inputs @ self.trend + pad(bends, (0, self.trend.shape[1] - bends.shape[-1]))

    def error_std(self) -> Tensor:
        """The sd of each output's error, shape (d_y,)."""
        return (self.shares @ self.errors.square()).sqrt()

    @torch.no_grad()
    def draw(self, z: Tensor, observations: Observations, columns: Tensor | slice, generator: Generator) -> Tensor:
        """Some columns of the outputs at draws z (n, d_x) of the posterior, with errors drawn given the data."""
        reduced = self.reduced(z @ self.input_basis)
        observed = observations.whitening.observed
        outputs = self.centre.new_zeros(1 + len(self.output_basis), len(self.centre))
        outputs[:, observed] = self.centre[observed] + torch.cat(
            [0 * outputs[:1, observed], self.output_basis[:, observed]]
        )
        seen = observations.residuals(outputs) @ self.error_axes  # the residuals are affine in the reduced outputs
        pulls = seen[0] + reduced @ (seen[1:] - seen[0]) - normal(generator, len(z), seen.shape[1])
        mixtures = pulls @ self.gain + self.rests[torch.multinomial(self.shares, len(z), True, generator=generator)]
        return self.centre[columns] + reduced @ self.output_basis[:, columns] + mixtures @ self.errors[:, columns]

    def rescaled(self, columns: Tensor, old: Tensor, new: Tensor, stretch: Tensor) -> "Forecaster":
        """That of new + stretch × (output − old), in some columns that are not observed."""
        centre = self.centre.index_copy(0, columns, new + stretch * (self.centre[columns] - old))
        factors = torch.ones_like(centre).index_copy(0, columns, stretch)
        return replace(self, centre=centre, output_basis=self.output_basis * factors, errors=self.errors * factors)
