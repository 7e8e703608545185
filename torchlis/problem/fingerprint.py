"""Telling whether stored work belongs to a problem."""

import hashlib
import json

import torch
from torch import Tensor

from torchlis.conventions.seeds import probes
from torchlis.priors.layouts import uncertain_fields
from torchlis.problem.problem import InverseProblem

_ROWS = 4
_LABELS = "order or labels of the outputs"  # which are compared only if both problems have some


def fingerprint(problem: InverseProblem) -> dict[str, Tensor]:
    """What the prior and the noise make of a few fixed rows, and all else that defines a problem but its model."""
    z = 2 * probes(_ROWS, problem.whitened.input_dim)
    prior = problem.whitened.prior
    variograms = [field.hyperprior.inv(2 * probes(_ROWS, field.hyperprior.dim)) for _, field in uncertain_fields(prior)]
    names = json.dumps([[name, list(shape)] for name, shape in problem.whitened.shapes.items()])
    labels = problem.whitened.observations.whitening.labels
    marks = {
        "order or names of the parameters": _as_row(names.encode()),
        "prior": torch.cat([prior.inv(z), prior.correction(z)[:, None], *variograms], dim=1),
        "observation": problem.observation.double()[None].clone(),
        "noise": problem.whitened.observations.marks(),
        "setting of `stochastic`": torch.tensor([[problem.stochastic]], dtype=torch.float64),
    }
    if labels is not None and not labels.is_default:
        marks[_LABELS] = _as_row(hashlib.sha256(json.dumps(labels.tagged or labels.names).encode()).digest())
    return marks


def differences(stored: dict[str, Tensor], problem: InverseProblem) -> list[str]:
    """The parts in which a stored fingerprint differs from a problem's, by more than rounding on another machine."""
    marks = {part: values for part, values in fingerprint(problem).items() if part != _LABELS or part in stored}
    return [part for part, values in marks.items() if not is_same(stored.get(part), values)]


def is_same(old: Tensor | None, new: Tensor, rounding: float = 1e-14) -> bool:
    """Whether two tables agree, to a millionth of the range of each column."""
    if old is None or old.shape != new.shape:
        return False
    tolerance = 1e-6 * (new.amax(0) - new.amin(0)) + 100 * rounding * new.abs()
    return bool((((old - new).abs() <= tolerance) | (old == new) | (old.isnan() & new.isnan())).all())


def _as_row(data: bytes) -> Tensor:
    return torch.tensor([list(data)], dtype=torch.float64)
