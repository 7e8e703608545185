"""The magnetotelluric response of a layered earth."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal

from torchlis.conventions.arguments import as_count, as_positive, as_tensor
from torchlis.conventions.seeds import make_generator
from torchlis.examples.simulation import pose
from torchlis.problem.problem import InverseProblem

_PERMEABILITY = 4e-7 * math.pi
_ERROR_FLOORS = (math.log10(1.05), 1.43)  # 5% of apparent resistivity, and the phase error that goes with it


class LayeredEarth(nn.Module):
    """From log10 resistivities in Ω m, top first, to log10 apparent resistivities and then phases in degrees.

    Args:
        frequencies: In Hz, shape (f,). The model maps (n, layers) to (n, 2 f).
        thicknesses: In m, shape (layers − 1,). The last layer is a half-space.
    """

    frequencies: Tensor
    thicknesses: Tensor

    def __init__(self, frequencies: Tensor, thicknesses: Tensor) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("thicknesses", thicknesses)

    def forward(self, log_resistivities: Tensor) -> Tensor:
        # Impedances are in units of √(iωμ₀), so that a layer's own is √ρ and the surface's gives √ρ_a.
        roots = (10 ** (log_resistivities / 2)).movedim(-1, 0)[..., None]
        thicknesses = self.thicknesses.reshape(-1, *[1] * (roots.ndim - 1))
        phases = thicknesses / roots[:-1] * (4 * math.pi * _PERMEABILITY * self.frequencies).sqrt()
        # tanh((1 + i) phase / 2), from real functions, which are several times faster.
        phases = phases.clamp_max(40)
        inverse, imaginary = 1 / (phases.cosh() + phases.cos()), phases.sin()
        real, up, down = phases.sinh(), inverse * roots[:-1], inverse / roots[:-1]
        series, shunts = (torch.complex(real * factor, imaginary * factor).unbind() for factor in (up, down))
        impedance = roots[-1].expand(*roots.shape[1:-1], len(self.frequencies))
        for own, shunt in zip(series[::-1], shunts[::-1], strict=True):
            impedance = (impedance + own) / (1 + impedance * shunt)
        return torch.cat([2 * impedance.abs().log10(), 45 + impedance.angle().rad2deg()], dim=-1)


def magnetotelluric(
    *, layers: int = 50, prior_std: float = 1.0, data: Any = None, seed: int | None = 0
) -> InverseProblem:
    """Find the log10 resistivity of each layer from a sounding.

    Layer j = 1, 2, ... is 5 · 1.15^(j − 1) m thick. The prior is Gaussian, with mean 2 and covariance
    s² exp(−|i − j| / 5).

    Args:
        layers: d_x, with the half-space.
        prior_std: s.
        data: A real sounding, shape (f, 5). Its columns are the frequency in Hz, log10 of the apparent
            resistivity in Ω m, its error, the phase in degrees, and its error. The errors are standard
            deviations, and are raised to at least log10(1.05) and 1.43°. By default 85 frequencies from
            10⁴ to 10⁻³ Hz are simulated with those errors.
        seed: Fixes the simulated truth and data.
    """
    index = torch.arange(as_count(layers, "layers"), dtype=torch.float64)
    covariance = as_positive(prior_std, "prior_std") ** 2 * torch.exp(-(index[:, None] - index).abs() / 5)
    prior = MultivariateNormal(torch.full_like(index, 2.0), covariance)
    if data is None:
        frequencies, errors = torch.logspace(4, -3, 85, dtype=torch.float64), index.new_zeros(85, 2)
    else:
        table = as_tensor(data, "data").double()
        if table.ndim != 2 or table.shape[1] != 5 or not (table[:, 0] > 0).all():
            raise ValueError(
                f"data has shape {tuple(table.shape)}; expected one row per frequency and five columns: the "
                "frequency (above zero), log10 apparent resistivity, its error, the phase, and its error."
            )
        frequencies, errors, data = table[:, 0], table[:, 2::2], table[:, 1::2].T.flatten()
    scales = errors.fmax(errors.new_tensor(_ERROR_FLOORS)).T.flatten()
    model = LayeredEarth(frequencies, 5 * 1.15 ** index[:-1])
    return pose(model, prior, Normal(torch.zeros_like(scales), scales), make_generator(seed, "sounding"), data=data)
