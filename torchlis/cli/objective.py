"""Φ, the sum of the squared residuals in noise sd, as PEST's users know it."""

from collections.abc import Sequence

from torch import Tensor

from torchlis.conventions.arguments import printable
from torchlis.problem.problem import InverseProblem

_MOST_GROUPS = 30


def describe_objective(problem: InverseProblem, outputs: Tensor, groups: Sequence[str]) -> list[str]:
    """Its median over runs (n, d_y), and each group's share of its mean. There is none unless the noise is known."""
    observations = problem.whitened.observations
    if observations.is_modelled:
        return []
    squares = observations.residuals(outputs).square()
    where = f", the median of {len(outputs)} model runs at the draws" * (len(outputs) > 1)
    phi = float(squares.nansum(1).quantile(0.5))
    shown = f"{phi:.2f}" if 100 <= phi < 1e9 else f"{phi:.5g}"
    lines = [f"Φ = {shown}{where}. The true parameters would give about {squares.shape[1]}."]
    places: dict[str, list[int]] = {}
    for column, index in enumerate(observations.whitening.observed.tolist()):
        places.setdefault(groups[index], []).append(column)
    parts = sorted(((float(squares[:, each].nansum(1).mean()), name) for name, each in places.items()), reverse=True)
    total = sum(part for part, _ in parts) or 1.0
    for part, name in parts[:_MOST_GROUPS] if any(groups) else []:
        shown = printable(name)
        lines.append(
            f"  {shown or '(no group)'}: {part:.5g}, or {part / total:.1%}, from {len(places[name])} observations"
        )
    return lines + [f"  ... and {len(parts) - _MOST_GROUPS} more groups"] * (len(parts) > _MOST_GROUPS)
