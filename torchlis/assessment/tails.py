"""Testing the tails of a posterior. A few draws can hold most of its variance, and random runs seldom meet them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlis.assessment.evidence import log_ratios
from torchlis.conventions.settings import SETTINGS
from torchlis.runs.runs import Runs
from torchlis.sampling.target import Target

_LEAST_GAIN = 0.1  # of the fourth moment, that a run must stand for. No draw of a Gaussian in ten dimensions does
_CLEARLY = 3.0  # median sizes of the ordinary errors, which is two sd
_MOST_RATIO = 2.0  # nats: the draws are too few to stand for a tail that is heavier still


class Tails(NamedTuple):
    """Groups of outlying draws, each with one that stands for it.

    Attributes:
        scores: All the draws, in their own sd from their mean; shape (n, d).
        rows: Those that stand for the k groups, shape (k,).
        groups: The group of each draw, or k if it is nearer the mean; shape (n,).
    """

    scores: Tensor
    rows: Tensor
    groups: Tensor

    @classmethod
    def of(cls, draws: Tensor, most: int) -> Self:
        """Up to `most` groups of draws (n, d). Each takes as much as it can off the sum of their distances⁴."""
        scores = ((draws - draws.mean(0)) / draws.std(0)).nan_to_num(0.0, 0.0, 0.0)
        gaps = torch.cdist(scores, scores) ** 4
        own = scores.norm(dim=1) ** 4
        left = own
        rows: list[int] = []
        for _ in range(most):
            gain, row = (left - gaps).clamp_min(0).sum(1).max(0)
            if not gain > _LEAST_GAIN * own.sum():
                break
            rows.append(int(row))
            left = left.minimum(gaps[row])
        return cls(scores, torch.tensor(rows, dtype=torch.long), torch.cat([gaps[rows], own[None]]).argmin(0))

    def error(self, ratios: Tensor, usual: Tensor) -> float:
        """How far the means or the log sds move, as an RMS, if each group is weighed as the run at its row says.

        Args:
            ratios: ln(true likelihood / emulated one) at those runs, with NaN where one failed; shape (k,).
            usual: The same at random draws, shape (m,). Only what clearly differs from these counts.
        """
        gaps = ratios - usual.nanmedian()
        margin = _CLEARLY * (usual - usual.nanmedian()).abs().nanmedian()
        clear = (gaps.sign() * (gaps.abs() - margin).clamp(min=0)).nan_to_num(0.0).clamp(max=_MOST_RATIO)
        weights = torch.cat([clear, clear.new_zeros(1)])[self.groups].softmax(0)
        scores = self.scores[:, self.scores.any(0)]
        mean = weights @ scores
        spread = (weights @ (scores - mean).square()).sqrt()
        shifts = torch.stack([mean / spread, (spread / scores.std(0, correction=0)).log()])
        return float(shifts.square().mean(1).max().sqrt())


def find_tails(target: Target, positions: Tensor, most: int) -> tuple[Tails | None, Tensor]:
    """Those of a sampler's positions in the user's units, if they have any, and up to `most` states that test them.

    One noisy run says nothing of a density, and among many parameters no draw stands for others.
    """
    problem = target.problem
    if not most or problem.observations.stochastic or problem.input_dim > SETTINGS.scouted:
        return None, positions.new_empty(0, len(target.basis))
    states = target.lift(positions)
    tails = Tails.of(problem.free_prior.inv(problem.split(states)[0]), most)
    return tails if len(tails.rows) else None, states[tails.rows]


def tails_error(target: Target, tails: Tails, states: Tensor, runs: Runs) -> float:
    """From runs at some states: first those that test the tails, and then random ones."""
    ratios = states.new_full((len(runs),), torch.nan)
    if len(runs) <= len(tails.rows) or runs.failed.all():
        return 0.0
    ratios[~runs.failed] = log_ratios(target, states, runs)
    return tails.error(ratios[: len(tails.rows)], ratios[len(tails.rows) :])
