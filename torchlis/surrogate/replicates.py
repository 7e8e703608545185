"""The noise of a stochastic model's runs, as repeated runs at the same inputs show it.

It may well exceed the noise that is declared for the data. Counted as the emulator's error, it would then widen and
shift the posterior, though averaging over the runs removes it.
"""

import torch
from torch import Tensor

from torchlis.conventions.seeds import probes
from torchlis.runs.table import RunTable

_CLEARLY = 3  # standard errors, by which the runs must be noisier than declared for that to be believed
_LEAST_PAIRS = 4
_MOST_SCATTER = 2**0.5  # of a pair's mean square under the declared noise. Else one wild run would hide all the excess


def excess_noise(table: RunTable, axes: Tensor) -> Tensor:
    """The variance of the runs beyond the declared 1, along orthonormal axes (d_y, s) of the whitened outputs.

    It comes from neighbouring rows with equal inputs, and is 0 unless those are clearly noisier on the whole. Along one
    axis it is uncertain, so a standard error is added: what is left to the emulator is then seldom chance.
    """
    none = axes.new_zeros(axes.shape[1])
    if not table.problem.stochastic:
        return none
    marks = table.inputs @ probes(2, table.inputs.width).T
    repeats = torch.isclose(marks[1:], marks[:-1], rtol=1e-12, atol=0).all(1)
    squares = (table.residuals @ axes).diff(dim=0)[repeats].square() / 2
    if len(squares) < _LEAST_PAIRS:
        return none
    scatter = squares.mean(1).std().clamp_max(_MOST_SCATTER)
    if squares.mean() < 1 + _CLEARLY * scatter / len(squares) ** 0.5:
        return none
    return (squares.mean(0) * (1 + (2 / len(squares)) ** 0.5) - 1).clamp_min(0)
