"""Posterior samples, and what is known about their quality."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import blocks
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction
from torchlis.running.runs import Runs
from torchlis.sampling.diagnostics import Diagnostics
from torchlis.sampling.draws import Draws
from torchlis.sampling.export import as_arviz, as_html, as_text


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior, as returned by `sample` and `solve`.

    With many parameters it keeps only reduced draws. `mean`, `std` and `summary()` then lift them a block at a
    time, in one pass whose result is kept.

    Attributes:
        reduction: The subspaces that were sampled in.
        likelihood: The fitted `ReducedLikelihood`, which `sample` can draw from again; `None` if no emulator was used.
        runs: The model runs behind it; empty if the model itself was sampled.
        diagnostics: The verdict, its reasons and the costs.
    """

    problem: InverseProblem
    reduction: Reduction
    likelihood: ReducedLikelihood | None
    runs: Runs
    draws: Draws
    diagnostics: Diagnostics
    record: dict[str, Tensor] = field(default_factory=dict)  # what `solve` saw on its way, for the plots

    @cached_property
    def samples(self) -> Tensor:
        """All draws, in the user's units and dtype, shape (n, d_x)."""
        problem, rows = self.problem, self.draws.rows
        if self.draws.basis is None:
            return rows.to(problem.device)
        require_memory(
            len(rows) * problem.input_dim * problem.dtype.itemsize,
            f"{len(rows):,} samples of {problem.input_dim:,} parameters",
            "Use mean, std and summary(), or take the draws a block at a time from iter_samples().",
        )
        samples = torch.empty(len(rows), problem.input_dim, dtype=problem.dtype, device=problem.device)
        for place, block in zip(blocks(*samples.shape), self.iter_samples(), strict=True):
            samples[place] = block
        return samples

    @property
    def mean(self) -> Tensor:
        """The mean of each parameter, shape (d_x,)."""
        return self.draws.moments.mean.to(self.problem.device, self.problem.dtype, copy=True)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each parameter, shape (d_x,)."""
        return self.draws.moments.std.to(self.problem.device, self.problem.dtype, copy=True)

    @property
    def unknowns(self) -> dict[str, Tensor]:
        """Draws (n, ...) of each unknown of an `ObservationModel`, row for row with `samples`; empty if none."""
        values = self.draws.unknowns.to(self.problem.device, self.problem.dtype, copy=True)
        return self.problem.whitened.observations.unknowns.split(values)

    def iter_samples(self) -> Iterator[Tensor]:
        """The rows of `samples` in order, in blocks (b, d_x) of about 64 MB."""
        return (block.to(self.problem.device) for block in self.draws.lifted())

    def summary(self, *, rows: int = 10) -> str:
        """The verdict, the costs, and a table of the first `rows` parameters and unknowns, as text."""
        return as_text(self._head(), self.draws, as_count(rows, "rows", least=0))

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with the chains kept apart, and a variable for each named part of the prior
        and for each unknown.

        Chains need equal lengths, so fewer than one draw for each chain may be left out.
        """
        return as_arviz(self.samples.cpu(), self.draws)

    def __repr__(self) -> str:
        count, dim = len(self.draws.rows), self.problem.input_dim
        return f"Posterior({count} samples of {dim} parameters, verdict={self.diagnostics.verdict!r})"

    def _repr_html_(self) -> str:
        return as_html(self._head(), self.draws, rows=10)

    def _head(self) -> list[str]:
        facts, inputs, outputs = self.diagnostics, self.reduction.input, self.reduction.output
        fit = "" if math.isnan(facts.misfit) else f"; fresh runs fit the data to an RMS of {facts.misfit:.2f} noise sd"
        alpha = self.reduction.alpha
        level = (
            "" if alpha is None else ", at α = " + " to ".join(f"{end:.3g}" for end in torch.tensor([alpha]).flatten())
        )
        return [
            f"Verdict: {facts.verdict}",
            *(f"  {reason}" for reason in facts.reasons),
            f"Model: {facts.model_runs} runs, {facts.model_gradients} gradients{fit}",
            f"Subspaces: {inputs.dim} of {inputs.full_dim} inputs, {outputs.dim} of {outputs.full_dim} outputs{level}",
            f"Samples: {len(self.draws.rows)}, least ESS {facts.ess:.0f}, R-hat {facts.r_hat:.3f}",
        ]


def announce(posterior: Posterior, stacklevel: int) -> Posterior:
    """Hand a posterior over, with a warning if it is unreliable."""
    if posterior.diagnostics.verdict == "unreliable":
        warnings.warn("The posterior is unreliable. " + " ".join(posterior.diagnostics.reasons), stacklevel=stacklevel)
    return posterior
