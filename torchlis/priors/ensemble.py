"""A prior that is known by a sample of it."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchlis.conventions.arguments import listed
from torchlis.conventions.contexts import autograd
from torchlis.conventions.labels import Labels, arrange, names_at, read_labelled
from torchlis.priors.chained import Chained
from torchlis.priors.empirical import fit_marginals
from torchlis.priors.mapped import MappedPrior
from torchlis.priors.matern import WHITE
from torchlis.priors.whitening import LowRank

_SHARES = 121  # that are tried, from `WHITE` to 1: each is 12% above the last


class EnsemblePrior(MappedPrior):
    """The prior that the members of an ensemble were drawn from, as far as they tell it. Draws are float64.

    Each parameter keeps its marginal: a Gaussian if the members fit one, else a smooth curve through their quantiles.
    One whose members all have one sign keeps it. The parameters' normal scores are jointly Gaussian, with the
    correlation (1 − λ) R + λ I, where R is that of the members. So beyond the members' span the parameters vary
    independently, with the share λ of their variance. λ is the share that best predicts each member from the others.

    Args:
        members: A row for each, shape (n, d) with n ≥ 2. The columns of a table or a dict name the parameters.

    Attributes:
        independent_share: λ. It is near 0 if the members span the prior, and near 1 if they tell no correlation.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True
    _map: Chained

    @autograd()
    def __init__(self, members: Any) -> None:
        self._members, self._labels = _read_members(members)
        marginals, scores = fit_marginals(self._members)
        scores = (scores - scores.mean(0)) / scores.std(0)
        self.independent_share = _independent_share(scores.unique(dim=0))
        self._map = Chained(marginals, _correlation(scores, self.independent_share))
        super().__init__(torch.Size(), scores.shape[1:], validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._map.inv(torch.randn(*sample_shape, self._map.dim, dtype=torch.float64))

    @autograd()
    def log_prob(self, value: Tensor) -> Tensor:
        """The log-density of rows (..., d). It carries no gradient."""
        x = value.detach().cpu().double().clone().requires_grad_()
        scores = self._map.outer(x)
        (slopes,) = torch.autograd.grad(scores.sum(), x)
        volume = self._map.inner.log_determinant() - slopes.log().sum(-1)
        density = self._map.log_density(self._map.inner(scores)) - volume - self._map.dim * math.log(2 * math.pi) / 2
        low, high = self._map.bounds()
        return density.detach().masked_fill(((x <= low) | (x >= high)).any(-1), -torch.inf).to(value)

    def _in_order(self, names: Sequence[str]) -> "EnsemblePrior":
        """The prior with its columns matched to these names, if it has names."""
        wanted = Labels(tuple(names))
        members = arrange(self._members, self._labels, wanted, "the EnsemblePrior", "the problem")
        return self if members is self._members else EnsemblePrior(members)

    def __repr__(self) -> str:
        count, size = self._members.shape
        return f"EnsemblePrior({count} members, {size} parameters, independent_share={self.independent_share:.2g})"


def _read_members(value: Any) -> tuple[Tensor, Labels | None]:
    members, labels = read_labelled(value, "members", rows=True)
    labels = None if labels is None or labels.is_default else labels
    if members.ndim != 2 or not members.shape[1]:
        raise ValueError(
            f"members has shape {tuple(members.shape)}; expected (n, d), a row of parameters for each member. "
            "Reshape it to (n, -1)."
        )
    if len(members) < 2:
        raise ValueError(f"members has {len(members)} row, which tells no spread. Give two or more, and best dozens.")
    members = members.detach().cpu().double()
    faults = {
        "NaN or Inf in the column {}. Leave out the members that are not whole": ~members.isfinite().all(0),
        "only one value in the column {}. Fix the parameters that do not vary": (members == members[0]).all(0),
    }
    for fault, columns in faults.items():
        if columns.any():
            names = listed(names_at(labels, columns.nonzero()[:, 0]))
            raise ValueError(f"members has {fault.format(names)}.")
    if labels is not None and len(set(labels.keys)) < len(labels.keys):
        raise ValueError("members has two columns of one name. Give each parameter a name of its own.")
    return members, labels


def _independent_share(scores: Tensor) -> float:
    """The λ under which each of the distinct rows (n, d) is likeliest, given the mean and the covariance of the others.

    Leaving a row y out takes c yyᵀ from the scatter S, with c = n / (n − 1). So with a = (1 − λ) / (n − 2),
    A = a S + λ I and q = yᵀA⁻¹y, its −2 log-likelihood is ln |A| + ln(1 − a c q) + c q / (1 − a c q).
    """
    count, size = scores.shape
    left, singular, _ = torch.linalg.svd(scores - scores.mean(0), full_matrices=False)
    shares = torch.logspace(math.log10(WHITE), 0, _SHARES, dtype=torch.float64)
    weights = (1 - shares) / max(count - 2, 1)
    values = singular.square()[:, None] * weights + shares
    squares = (left * singular).square() @ (1 / values) * count / (count - 1)
    rests = (1 - weights * squares).clamp_min(torch.finfo(torch.float64).eps)
    volumes = values.log().sum(0) + (size - len(singular)) * shares.log()
    return float(shares[(volumes + (rests.log() + squares / rests).mean(0)).argmin()])


def _correlation(scores: Tensor, share: float) -> LowRank:
    """The map of (1 − λ) R + λ I, for standardised scores (n, d)."""
    _, singular, right = torch.linalg.svd(scores, full_matrices=False)
    stretch = (1 + (1 - share) / share * singular.square() / (len(scores) - 1)).sqrt()
    return LowRank(torch.zeros_like(scores[0]), torch.full_like(scores[0], share**0.5), right.T, stretch)
