"""Φ, the sum of the squared residuals in noise sd, as PEST's users know it."""

import torch
from torch import Tensor
from torch.distributions import Normal

from torchlis.cli.source import Source
from torchlis.conventions.arguments import printable
from torchlis.noise.noise import read_noise
from torchlis.problem.problem import InverseProblem

_MOST_GROUPS = 30
_FAR = 4.0  # the ratio of Φ to the number of data at which the sds are off by a factor of two
_CHANCE = 0.005  # with few data, chance alone gives such a ratio, so it must be as rare as this too


def stated_residuals(source: Source, problem: InverseProblem, outputs: Tensor) -> Tensor | None:
    """Those (n, observed) of runs (n, d_y) in the sds that the file states. An inequality that holds has none."""
    if source.stated_noise is None:
        return None
    data = problem.observation.double()
    stated = read_noise(source.stated_noise, data, None, data.shape)
    return stated.residuals(data + (outputs - outputs.double().clamp(*source.ranges)))


def describe_objective(source: Source, problem: InverseProblem, outputs: Tensor, *, advises: bool = False) -> list[str]:
    """Its median over runs (n, d_y), and each group's part of that. There is none unless the noise is stated."""
    if (residuals := stated_residuals(source, problem, outputs)) is None:
        return []
    squares = _middle(residuals.square())
    groups = source.groups
    count = int((source.ranges[0] == source.ranges[1]).sum())
    where = f", the median of {len(outputs)} model runs at the draws" * (len(outputs) > 1)
    phi = float(squares.nansum(1).mean())
    shown = f"{phi:.2f}" if 100 <= phi < 1e9 else f"{phi:.5g}"
    expected = (
        "It is by the stated sds, without the factors"
        if source.has_factors
        else f"The true parameters would give about {count}"
    )
    lines = [f"Φ = {shown}{where}. {expected}."]
    places: dict[str, list[int]] = {}
    for column, index in enumerate(problem.whitened.observations.whitening.observed.tolist()):
        places.setdefault(groups[index], []).append(column)
    parts = sorted(((float(squares[:, each].nansum(1).mean()), name) for name, each in places.items()), reverse=True)
    for part, name in parts[:_MOST_GROUPS] if any(groups) else []:
        shown = printable(name)
        members = f"{len(places[name])} observation{'s' * (len(places[name]) > 1)}"
        lines.append(f"  {shown or '(no group)'}: {part:.5g}, or {part / (phi or 1):.1%}, from {members}")
    lines += [f"  ... and {len(parts) - _MOST_GROUPS} more groups"] * (len(parts) > _MOST_GROUPS)
    if advises and not source.has_factors and isinstance(source.stated_noise, Normal) and _is_far(phi, count):
        lines.append(
            f"Φ is far {'above' if phi > count else 'below'} the number of data, so the stated noise may be too "
            f"{'small' if phi > count else 'large'}. If the weights only balance the groups, give --noise-factors to "
            "estimate a factor for each, with a new --out and with --runs naming this job's folder."
        )
    return lines


def _middle(squares: Tensor) -> Tensor:
    """The one or two rows whose sums make the median."""
    count = len(squares)
    return squares[squares.nansum(1).argsort()[(count - 1) // 2 : count // 2 + 1]]


def _is_far(phi: float, count: int) -> bool:
    """Whether Φ is far from the number of data, both as a ratio and under the χ² distribution."""
    if not count or 1 / _FAR < phi / count < _FAR:
        return False
    below = float(torch.special.gammainc(*torch.tensor([count / 2, phi / 2], dtype=torch.float64)))
    return min(below, 1 - below) < _CHANCE
