"""Posterior samples, and what is known about their quality."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count
from torchlis.conventions.contexts import quiet_imports
from torchlis.problem.runs import Runs
from torchlis.reduction.reduction import Reduction


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a posterior can be trusted, and what it cost.

    Attributes:
        verdict: "exact" (draws from the true posterior, and the convergence checks pass),
            "approximate" (checked against fresh model runs, and they agree), "unchecked" (nothing
            was run to check it) or "unreliable" (a check failed).
        reasons: Plain sentences that say why, and what to do next.
        model_runs: New forward rows of the model.
        model_gradients: Rows of Jacobian products of the model.
        ess: The least bulk or tail effective sample size of the samples, over the parameters. With
            `exact=True` it is that of the chains they were thinned from.
        r_hat: The largest rank-normalised R-hat of the chains.
        misfit: The median, over fresh model runs on posterior draws, of the RMS of the residual in units
            of the noise. About 1 is a good fit (√2 for a stochastic model). NaN if unchecked or exact.
        estimated_error: An estimate of the RMS error of the means, in posterior sd. NaN if unchecked or exact.
    """

    verdict: str
    reasons: tuple[str, ...]
    model_runs: int
    model_gradients: int
    ess: float
    r_hat: float
    misfit: float = math.nan
    estimated_error: float = math.nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior, as returned by `sample` and `solve`.

    Attributes:
        samples: In the user's units and dtype, shape (n, d_x).
        reduction: The subspaces that were sampled in.
        runs: The model runs behind it; empty if the model itself was sampled.
        diagnostics: The verdict, its reasons and the costs.
    """

    samples: Tensor
    reduction: Reduction
    runs: Runs
    diagnostics: Diagnostics
    _chains: int = field(default=1)  # row i belongs to chain i mod _chains
    _shapes: dict[str, torch.Size] = field(default_factory=dict)

    @property
    def mean(self) -> Tensor:
        """The mean of each parameter, shape (d_x,)."""
        return self.samples.double().mean(0).to(self.samples)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each parameter, shape (d_x,)."""
        return self.samples.double().std(0).to(self.samples)

    def summary(self, *, rows: int = 10) -> str:
        """The verdict, the costs, and a table of the first `rows` parameters, as text."""
        facts, names = self.diagnostics, self._names()
        shown = min(as_count(rows, "rows", least=0), len(names))
        lines = [
            f"Verdict: {facts.verdict}",
            *(f"  {reason}" for reason in facts.reasons),
            f"Model: {facts.model_runs} runs, {facts.model_gradients} gradients"
            + (
                ""
                if math.isnan(facts.misfit)
                else f"; fresh runs fit the data to an RMS of {facts.misfit:.2f} noise sd"
            ),
            f"Subspaces: {self.reduction.input.dim} of {self.reduction.input.full_dim} inputs, "
            f"{self.reduction.output.dim} of {self.reduction.output.full_dim} outputs",
            f"Samples: {len(self.samples)}, least ESS {facts.ess:.0f}, R-hat {facts.r_hat:.3f}",
        ]
        width = max(map(len, names[:shown]), default=0)
        quantiles = self.samples[:, : max(shown, 1)].double().quantile(torch.tensor([0.05, 0.95]).double(), dim=0)
        lines += ["", " " * width + "".join(f"{title:>12}" for title in ("mean", "sd", "5%", "95%"))] * (shown > 0)
        for name, *values in zip(names[:shown], self.mean, self.std, *quantiles, strict=False):
            lines.append(name.ljust(width) + "".join(f"{float(value):>12.5g}" for value in values))
        lines += [f"... and {len(names) - shown} more"] * (0 < shown < len(names))
        return "\n".join(lines)

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with the chains kept apart, and a variable for each named part of the prior.

        Chains need equal lengths, so fewer than one draw for each chain may be left out.
        """
        with quiet_imports():
            import arviz

        chains = min(self._chains, len(self.samples))
        draws = self.samples[: len(self.samples) // chains * chains].unflatten(0, (-1, chains)).transpose(0, 1)
        parts = draws.split([shape.numel() for shape in self._shapes.values()], dim=2)
        named = zip(self._shapes.items(), parts, strict=True)
        with warnings.catch_warnings(action="ignore"):  # it takes many short chains for transposed ones
            return arviz.from_dict(
                {name: part.reshape(*draws.shape[:2], *shape).numpy() for (name, shape), part in named}
            )

    def __repr__(self) -> str:
        count, dim = self.samples.shape
        return f"Posterior({count} samples of {dim} parameters, verdict={self.diagnostics.verdict!r})"

    def _names(self) -> list[str]:
        plain = {name: name if name.isprintable() else repr(name) for name in self._shapes}
        return [
            f"{plain[name]}[{index}]" if shape else plain[name]
            for name, shape in self._shapes.items()
            for index in range(shape.numel())
        ]
