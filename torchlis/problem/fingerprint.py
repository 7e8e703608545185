"""Telling whether stored work belongs to a problem."""

import json

import torch
from torch import Tensor

from torchlis.conventions.seeds import probes
from torchlis.problem.problem import InverseProblem

_ROWS = 4


def fingerprint(problem: InverseProblem) -> dict[str, Tensor]:
    """What the prior and the noise make of a few fixed rows, and all else that defines a problem but its model."""
    z, noise = 2 * probes(_ROWS, problem.input_dim), problem.whitened.observations.whitening.noise
    names = json.dumps([[name, list(shape)] for name, shape in problem.whitened.shapes.items()])
    return {
        "order or names of the parameters": torch.tensor([list(names.encode())], dtype=torch.float64),
        "prior": torch.cat([problem.whitened.prior.inv(z), problem.whitened.prior.correction(z)[:, None]], dim=1),
        "observation": problem.observation.double()[None].clone(),
        "noise": noise.inv(probes(_ROWS, noise.size)),
        "setting of `stochastic`": torch.tensor([[problem.stochastic]], dtype=torch.float64),
    }


def differences(stored: dict[str, Tensor], problem: InverseProblem) -> list[str]:
    """The parts in which a stored fingerprint differs from a problem's, by more than rounding on another machine."""
    return [part for part, values in fingerprint(problem).items() if not is_same(stored.get(part), values)]


def is_same(old: Tensor | None, new: Tensor, rounding: float = 1e-14) -> bool:
    """Whether two tables agree, to a millionth of the range of each column."""
    if old is None or old.shape != new.shape:
        return False
    tolerance = 1e-6 * (new.amax(0) - new.amin(0)) + 100 * rounding * new.abs()
    return bool((((old - new).abs() <= tolerance) | (old == new) | (old.isnan() & new.isnan())).all())
