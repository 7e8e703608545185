"""Posterior samples, and what is known about their quality."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count
from torchlis.conventions.contexts import quiet_imports
from torchlis.inference.draws import Draws
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import blocks
from torchlis.problem.problem import InverseProblem
from torchlis.problem.runs import Runs
from torchlis.reduction.reduction import Reduction

_KEPT_COLUMNS = 100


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


class _Moments(NamedTuple):
    mean: Tensor
    std: Tensor
    first: Tensor  # all draws of the first few parameters


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior, as returned by `sample` and `solve`.

    With many parameters it keeps only reduced draws. `mean`, `std` and `summary()` then lift them a block at a
    time, in one pass whose result is kept.

    Attributes:
        reduction: The subspaces that were sampled in.
        runs: The model runs behind it; empty if the model itself was sampled.
        diagnostics: The verdict, its reasons and the costs.
    """

    reduction: Reduction
    runs: Runs
    diagnostics: Diagnostics
    _problem: InverseProblem
    _draws: Draws
    _chains: int  # row i belongs to chain i mod _chains
    _record: dict[str, Tensor] = field(default_factory=dict)  # what `solve` saw on its way, for the plots

    @cached_property
    def samples(self) -> Tensor:
        """All draws, in the user's units and dtype, shape (n, d_x)."""
        problem, rows = self._problem, self._draws.rows
        if self._draws.basis is None:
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
        return self._moments.mean.to(self._problem.device, self._problem.dtype, copy=True)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each parameter, shape (d_x,)."""
        return self._moments.std.to(self._problem.device, self._problem.dtype, copy=True)

    def iter_samples(self) -> Iterator[Tensor]:
        """The rows of `samples` in order, in blocks (b, d_x) of about 64 MB."""
        return (block.to(self._problem.device) for block in self._draws.lifted(self._problem))

    def summary(self, *, rows: int = 10) -> str:
        """The verdict, the costs, and a table of the first `rows` parameters, as text."""
        table = self._table(as_count(rows, "rows", least=0))
        width = max((len(name) for name, *cells in table if cells), default=0)
        lines = [name.ljust(width) + "".join(cell.rjust(12) for cell in cells) for name, *cells in table]
        reasons = [f"  {reason}" for reason in self.diagnostics.reasons]
        head = [f"Verdict: {self.diagnostics.verdict}", *reasons, *self._facts()]
        return "\n".join([*head, "", *map(str.rstrip, lines)] if table else head)

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with the chains kept apart, and a variable for each named part of the prior.

        Chains need equal lengths, so fewer than one draw for each chain may be left out.
        """
        with quiet_imports():
            import arviz

        samples, shapes = self.samples.cpu(), self._problem._shapes
        chains = min(self._chains, len(samples))
        draws = samples[: len(samples) // chains * chains].unflatten(0, (-1, chains)).transpose(0, 1)
        named = zip(shapes.items(), draws.split([shape.numel() for shape in shapes.values()], dim=2), strict=True)
        parts = {name: part.reshape(*draws.shape[:2], *shape).numpy() for (name, shape), part in named}
        with warnings.catch_warnings(action="ignore"):  # it takes many short chains for transposed ones
            return arviz.from_dict({name + "_" * (name in ("chain", "draw")): part for name, part in parts.items()})

    def __repr__(self) -> str:
        count, dim = len(self._draws.rows), self._problem.input_dim
        return f"Posterior({count} samples of {dim} parameters, verdict={self.diagnostics.verdict!r})"

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        (header, *rows), lines = self._table(10), "<br>".join(map(escape, [*self.diagnostics.reasons, *self._facts()]))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>Verdict: {escape(self.diagnostics.verdict)}</b>'
            f"<br>{lines}</p><table><thead>{row(header, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody></table></div>"
        )

    @cached_property
    def _moments(self) -> _Moments:
        sums, firsts = torch.zeros(2, self._problem.input_dim, dtype=torch.float64), []
        origin = next(self._draws.lifted(self._problem))[0].double().clone()  # so that the squares do not cancel
        for block in self._draws.lifted(self._problem):
            shifted = block.double() - origin
            sums += torch.stack([shifted.sum(0), shifted.square_().sum(0)])
            firsts.append(block[:, :_KEPT_COLUMNS].clone())
        count = len(self._draws.rows)
        variance = (sums[1] - sums[0].square() / count).clamp_min(0) / (count - 1)
        return _Moments(sums[0] / count + origin, variance.sqrt(), torch.cat(firsts))

    def _columns(self, index: Tensor) -> Tensor:
        """All draws of some parameters in float64, shape (n, len(index))."""
        if index.max() < _KEPT_COLUMNS:
            return self._moments.first[:, index].double()
        return torch.cat([block[:, index].double() for block in self._draws.lifted(self._problem)])

    def _facts(self) -> list[str]:
        facts, inputs, outputs = self.diagnostics, self.reduction.input, self.reduction.output
        fit = "" if math.isnan(facts.misfit) else f"; fresh runs fit the data to an RMS of {facts.misfit:.2f} noise sd"
        return [
            f"Model: {facts.model_runs} runs, {facts.model_gradients} gradients{fit}",
            f"Subspaces: {inputs.dim} of {inputs.full_dim} inputs, {outputs.dim} of {outputs.full_dim} outputs",
            f"Samples: {len(self._draws.rows)}, least ESS {facts.ess:.0f}, R-hat {facts.r_hat:.3f}",
        ]

    def _table(self, rows: int) -> list[list[str]]:
        """A header, the first parameters, and how many more there are."""
        names = [name if name.isprintable() else repr(name) for name in islice(self._problem._names(), rows)]
        if not names:
            return []
        draws, more = self._columns(torch.arange(len(names))), self._problem.input_dim - len(names)
        columns = draws.mean(0), draws.std(0), *draws.quantile(draws.new_tensor([0.05, 0.95]), dim=0)
        body = [[name, *(f"{value:.5g}" for value in values)] for name, *values in zip(names, *columns, strict=True)]
        return [["", "mean", "sd", "5%", "95%"], *body] + [[f"... and {more} more"]] * (more > 0)


def announce(posterior: Posterior, stacklevel: int) -> Posterior:
    """Hand a posterior over, with a warning if it is unreliable."""
    if posterior.diagnostics.verdict == "unreliable":
        warnings.warn("The posterior is unreliable. " + " ".join(posterior.diagnostics.reasons), stacklevel=stacklevel)
    return posterior
