"""A posterior as a table of text, or as HTML."""

import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from html import escape
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.arguments import printable
from torchlis.priors.layouts import field_layouts
from torchlis.problem.whitened import entry_names
from torchlis.runs.table import misfits
from torchlis.sampling.left_out import LeftOut
from torchlis.sampling.predictions import output_groups
from torchlis.surrogate.forecasting import NoRuns

_MOST_SCALARS = 50  # beside a field, which still fit on a screen
_FIELD_POINTS = 32  # which need no pass over all draws under a Gaussian prior
_LEAST_DIGITS = 5
_MOST_DIGITS = 15  # all that float64 holds
_LEAST_ROOM = 12  # characters of a column, enough for the least digits with a sign and an exponent
_MOST_GROUPS = 10  # those that fit worst, so that the summary stays on one screen
_RIVAL_ODDS = 20  # against a mistake in another observation, up to which it is named too
_MOST_RIVALS = 3  # which still fit into a sentence
_USUAL = 2.0  # sd: a residual that needs no explanation
MEANINGS = {
    "exact": "The computation passed its checks. It used the model itself, and the sampling has converged.",
    "approximate": "The computation passed its checks. It used a fast stand-in for the model, the emulator, which "
    "agreed with fresh runs of the model itself.",
    "unchecked": "Take care with these results. Nothing was run to check them against the model.",
    "unreliable": "Do not rely on these results yet. A check failed, as follows.",
}


class Part(NamedTuple):
    """Draws (n, k) of the first k of `size` quantities, with their `names`, under a `title` unless that is empty."""

    title: str
    names: Iterable[str]
    values: Tensor
    size: int


def parts_of(posterior: Any, rows: int) -> list[Part]:
    """The first parameters, unknowns and forecasts of a `Posterior`, and a line for each of its fields."""
    if rows == 0:
        return []
    draws = posterior.draws
    parts = _parameters(posterior, rows)
    names, values = draws.unknown_columns()
    if names:
        parts.append(
            Part("Unknowns:" if draws.variograms else "Unknowns of the noise:", names, values[:, :rows], len(names))
        )
    if len(unseen := posterior.problem.whitened.observations.whitening.unobserved):
        with suppress(NoRuns, MemoryError):
            values = posterior.predict(outputs=unseen[:rows], seed=0).cpu().double()
            parts.append(Part("Forecasts:", output_names(posterior, unseen[:rows]), values, len(unseen)))
    return parts


def _parameters(posterior: Any, rows: int) -> list[Part]:
    problem = posterior.problem.whitened
    starts = {start for start, _ in field_layouts(problem.prior)}
    room = {"scalars": max(rows, _MOST_SCALARS), "entries": rows}
    shown: dict[int, str] = {}
    fields = []
    others = start = 0
    for name, shape in problem.shapes.items():
        if shape and start in starts:
            fields.append(_field_line(posterior.draws, name, start, shape.numel()))
        else:
            kind = "scalars" if starts and not shape else "entries"
            count = min(shape.numel(), room[kind])
            shown |= dict(enumerate(islice(entry_names({name: shape}), count), start))
            room[kind] -= count
            others += shape.numel()
        start += shape.numel()
    if not shown:
        return fields
    return [Part("", shown.values(), posterior.draws.columns(torch.tensor(list(shown))), others), *fields]


def _field_line(draws: Any, name: str, start: int, size: int) -> Part:
    """The ranges of its means and sds: over some of its points, if all draws would have to be lifted for the rest."""
    count = size if draws.basis is None else min(size, _FIELD_POINTS)
    places = start + torch.linspace(0, size - 1, count, dtype=torch.float64).long()
    values = draws.columns(places)
    means, sds = (f"from {each.min():.3g} to {each.max():.3g}" for each in (values.mean(0), values.std(0)))
    where = "" if count == size else f"at {count} of them, "
    return Part(f"{printable(name)}: a field of {size:,} points; {where}means {means}, sds {sds}", [], values[:, :0], 0)


def output_names(posterior: Any, columns: Tensor) -> list[str]:
    """The labels of some outputs, or `y[3]` where they have none."""
    labels = posterior.problem.whitened.observations.whitening.names(columns)
    return [name if isinstance(name, str) else f"y[{name}]" for name in labels]


class GroupFit(NamedTuple):
    """The `size` observations of a group, and the RMS of their `misfit` in noise sd."""

    name: str
    size: int
    misfit: float


def fit_by_group(posterior: Any, groups: Sequence[str]) -> list[GroupFit]:
    """That of the posterior's mean outputs, worst first, given the group of each output."""
    observed = posterior.problem.whitened.observations.whitening.observed
    members: dict[str, list[float]] = {}
    is_known = posterior._left_out.fit.isfinite()
    for column, misfit in zip(observed[is_known].tolist(), posterior._left_out.misfit[is_known].tolist(), strict=True):
        members.setdefault(groups[column], []).append(misfit)
    fits = [GroupFit(name, len(each), math.hypot(*each) / len(each) ** 0.5) for name, each in members.items()]
    return sorted(fits, key=lambda fit: -fit.misfit)


def conflicts_of(posterior: Any) -> list[str]:
    """A sentence for each observation that is beyond chance, worst first."""
    left_out = posterior._left_out
    observed = posterior.problem.whitened.observations.whitening.observed
    found = left_out.beyond_chance()
    sentences = []
    for place, residual in found.items():
        name, *rivals = map(printable, output_names(posterior, observed[[place, *_rivals(left_out, place, found)]]))
        sentence = (
            f"{name} is {abs(residual):.1f} sd {'above' if residual > 0 else 'below'} what the other data predict, "
            f"and moves the posterior by up to {left_out.influence[place]:.1f} sd."
        )
        sentences.append(sentence + f" A mistake in {' or '.join(rivals)} would explain that too." * bool(rivals))
    return sentences


def _rivals(left_out: LeftOut, place: int, found: Collection[int]) -> list[int]:
    """The observations that may be to blame in place of one that was found, as when only the two check each other."""
    for other in set(found) - {place}:
        left_out = left_out._without(other)
    squares = left_out.residuals.square()
    is_likely = squares > squares[place] - 2 * math.log(_RIVAL_ODDS)
    likeliest = squares.where(is_likely, 0.0).index_fill(0, torch.tensor(list(found)), 0.0)
    sizes, places = likeliest.topk(min(_MOST_RIVALS, len(likeliest)))
    return [other for other in places[sizes > 0].tolist() if left_out._without(other).residuals[place].abs() < _USUAL]


def head_of(posterior: Any) -> list[str]:
    """Its verdict, its costs, and how it fits the data."""
    facts = posterior.diagnostics
    reasons = (f"  {reason}" for reason in facts.reasons)
    return [f"Verdict: {facts.verdict}", *reasons, *costs_of(posterior), *_of_observations(posterior)]


def costs_of(posterior: Any) -> list[str]:
    """What it took, and what that gave."""
    facts = posterior.diagnostics
    inputs = posterior.reduction.input
    outputs = posterior.reduction.output
    fit = "" if math.isnan(facts.misfit) else f"; fresh runs fit the data to an RMS of {facts.misfit:.2f} noise sd"
    alpha = posterior.reduction.alpha
    level = "" if alpha is None else ", at α = " + " to ".join(f"{end:.3g}" for end in torch.tensor([alpha]).flatten())
    estimate, error = posterior.log_evidence
    digits = 2 if not error < 0.01 else 3
    evidence = [] if math.isnan(estimate) else [f"Log evidence: {estimate:.{digits}f} ± {error:.{digits}f}"]
    return [
        f"Model: {facts.model_runs} runs, {facts.model_gradients} gradients{fit}",
        *[f"Search: {facts.modes} mode{'s' * (facts.modes > 1)} found, from {facts.starts} starts"]
        * (facts.starts > 1),
        f"Subspaces: {inputs.dim} of {inputs.full_dim} inputs, {outputs.dim} of {outputs.full_dim} outputs{level}",
        f"Samples: {len(posterior.draws.rows)}, least ESS {facts.ess:.0f}, R-hat {facts.r_hat:.3f}",
        *_of_realizations(posterior),
        *evidence,
    ]


def _of_observations(posterior: Any) -> list[str]:
    """The misfit of each group if there are several, and the conflicts if there are any."""
    try:
        fits = fit_by_group(posterior, output_groups(posterior.problem.whitened.observations.whitening))
    except (NoRuns, MemoryError):
        return []
    lines = []
    if len(fits) > 1:
        shown = [f"{printable(fit.name) or '(no group)'} {fit.misfit:.2f}" for fit in fits[:_MOST_GROUPS]]
        more = [f"and {len(fits) - len(shown)} more"] * (len(fits) > len(shown))
        lines.append("RMS misfit by group, in noise sd: " + ", ".join(shown + more))
    if conflicts := conflicts_of(posterior):
        lines.append("Conflicts beyond chance (check these data, their noise, and the model there):")
    return lines + [f"  {sentence}" for sentence in conflicts]


def _of_realizations(posterior: Any) -> list[str]:
    """Nothing, unless they had to be iterated."""
    if (runs := posterior.realizations) is None or not runs.designed.any():
        return []
    fit = float(misfits(posterior.problem, runs.outputs).median())
    return [
        f"Realizations: {len(runs)}, which fit the data to an RMS of {fit:.2f} noise sd",
        "  Single samples do not fit the data as well. Use them for means and spreads, and run the realizations.",
    ]


def as_text(head: list[str], parts: list[Part]) -> str:
    """The lines of `head`, and a table of these parts."""
    table = table_of(parts)
    width = max((len(name) for name, *cells in table if cells), default=0)
    room = max([_LEAST_ROOM, *(len(cell) + 1 for _, *cells in table for cell in cells)])
    lines = [name.ljust(width) + "".join(cell.rjust(room) for cell in cells) for name, *cells in table]
    return "\n".join([*head, "", *map(str.rstrip, lines)] if table else head)


def as_html(head: list[str], parts: list[Part], verdict: str) -> str:
    """The same for a notebook. It opens as the report does, with the `verdict` in bold and then in plain words."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = table_of(parts)
    header = body.pop(0) if any(part.size for part in parts) else []
    title, *lines = (escape(line.strip()) for line in head)
    text = "<br>".join([MEANINGS[verdict], *lines])
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{text}</p>'
        f"<table><thead>{row(header, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table></div>"
    )


def table_of(parts: list[Part]) -> list[list[str]]:
    """A header, a row for each quantity, and how many more there are."""
    table = [["", "mean", "sd", "5%", "95%"]] * any(part.size for part in parts)
    for title, names, values, size in parts:
        if not size:
            table.append([title])
            continue
        columns = (
            values[0] + (values - values[0]).mean(0),
            (values - values[0]).std(0),
            *values.quantile(values.new_tensor([0.05, 0.95]), dim=0),
        )
        body = [[name, *_cells(*map(float, row))] for name, *row in zip(map(printable, names), *columns, strict=False)]
        table += [[title]] * bool(title) + body + [[f"... and {size - len(body)} more"]] * (size > len(body))
    return table


def _cells(mean: float, std: float, low: float, high: float) -> list[str]:
    """The mean and the quantiles go on to the second digit of the sd."""
    ratio = max(abs(low), abs(high)) / std if std else math.inf
    digits = min(math.ceil(math.log10(ratio)) + 2, _MOST_DIGITS) if 0 < ratio < math.inf else _MOST_DIGITS
    digits = max(digits, _LEAST_DIGITS) if math.isfinite(std) else _LEAST_DIGITS
    return [f"{mean:.{digits}g}", f"{std:.{_LEAST_DIGITS}g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]
