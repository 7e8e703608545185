"""What the report says, as plain text, tables and pictures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchlis import plot
from torchlis.analysis.conflicts import residuals
from torchlis.analysis.learned import chance_narrowing, information
from torchlis.analysis.pictures import Picture, field_pictures, picture, residual_picture
from torchlis.conventions.arguments import printable
from torchlis.plot.outputs import draw_predictions
from torchlis.problem.problem import data_by_output
from torchlis.runs.table import aligned
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.summary import MEANINGS, Part, conflicts_of, costs_of, fit_by_group, output_names, table_of
from torchlis.surrogate.forecasting import NoRuns

_MOST_ROWS = 50  # of a table that is still read
_MOST_WORST = 10  # residuals, which is as many as can be named
_MOST_MARGINALS = 8  # two rows of panels


class Table(NamedTuple):
    """Rows of text under a header. A row with one cell is a remark across the table."""

    header: list[str]
    rows: list[list[str]]


class Section(NamedTuple):
    """A heading with what follows it."""

    title: str
    paragraphs: Sequence[str]
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()


def sections_of(posterior: Posterior, groups: Sequence[str], stated: Part | None) -> list[Section]:
    """All that apply to a posterior, in the order in which they are read."""
    try:
        conflicts = conflicts_of(posterior)
        data = [_fit(posterior, groups)]
        if posterior.problem.whitened.observations.is_paired:
            data.append(_conflicts(posterior, conflicts))
        forecasts = _forecasts(posterior, groups)
    except (NoRuns, MemoryError) as error:
        conflicts = []
        forecasts = []
        data = [Section("The fit to the data", [f"The fit and the forecasts cannot be shown: {error}"])]
    learned = information(posterior)
    return [
        _verdict(posterior, len(conflicts)),
        *data,
        *_parameters(posterior, learned[learned["size"] == 1], stated),
        *_unknowns(posterior),
        *_fields(posterior, learned[learned["size"] > 1]),
        *forecasts,
        _runs(posterior),
    ]


def _verdict(posterior: Posterior, conflicts: int) -> Section:
    facts = posterior.diagnostics
    subject = "One observation conflicts" if conflicts == 1 else f"{conflicts} observations conflict"
    warning = f"{subject} with the rest, which may bias the results. Read the conflicts below before you use them."
    scope = "The verdict is about the computation. It takes the model, the prior and the noise as they were stated."
    lines = [MEANINGS[facts.verdict], *[warning] * bool(conflicts), *facts.reasons, scope]
    return Section(f"Verdict: {facts.verdict}", lines)


def _fit(posterior: Posterior, groups: Sequence[str]) -> Section:
    fits = fit_by_group(posterior, groups)
    blank = "(no group)" if len(fits) > 1 else "all"
    rows = [[printable(fit.name) or blank, str(fit.size), f"{fit.misfit:.2f}"] for fit in fits]
    text = (
        "The misfit is the typical gap between the data and the calibrated model, in standard deviations (sd) of the "
        "measurement noise. About 1 or less is a good fit."
    )
    figure = draw_predictions(posterior, posterior.problem.whitened.observations.whitening.observed, groups)
    table = Table(["group", "observations", "misfit"], _cut(rows))
    return Section("The fit to the data", [text], [table], [picture(figure, "The data and the calibrated model.")])


def _conflicts(posterior: Posterior, conflicts: list[str]) -> Section:
    rows = [
        [
            printable(row.Index) if isinstance(row.Index, str) else f"y[{row.Index}]",
            *(f"{value:.6g}" for value in (row.datum, row.fit)),
            *(f"{value:z.1f}" for value in (row.residual, row.prior_conflict, row.influence)),
        ]
        for row in residuals(posterior).head(_MOST_WORST).itertuples()
    ]
    advice = "Check each for a mistake in its value or its stated noise, and check the model at that place."
    advice += " Each was judged with the worse ones set aside, which the table does not do." * (len(conflicts) > 1)
    findings = [*conflicts, advice] if conflicts else ["No single observation conflicts with the rest beyond chance."]
    key = (
        "The table has the observations that agree least. It gives how many sd each lies from what the other data "
        "predict and from what the prior expects, and by how many sd it can move the results."
    )
    header = ["observation", "datum", "fit", "from the others", "from the prior", "influence"]
    return Section("Conflicts", [*findings, key], [Table(header, rows)], [residual_picture(posterior)])


def _parameters(posterior: Posterior, learned: Any, stated: Part | None) -> list[Section]:
    """The single numbers, given their rows of `information`."""
    if not len(learned):
        return []
    chance = chance_narrowing(posterior, len(learned))
    text = [
        "Each parameter lies between its 5% and 95% values with a probability of 90%. The last column says how much "
        "the data narrowed that range from the prior's. Near 0%, the value is still the prior's assumption, and up to "
        f"about {_percent(chance)} can be chance."
    ]
    shown = learned
    if len(learned) > _MOST_ROWS:
        narrowed = learned[learned["narrowing"] > chance]
        shown = narrowed.nlargest(_MOST_ROWS, "narrowing")
        text.append(f"The data narrowed {len(narrowed):,} of the {len(learned):,} parameters by more than that.")
        if not len(shown):
            return [Section("Parameters", text)]
        text[-1] += " The table has those that were narrowed most."
    places = {name: place for place, name in enumerate(posterior.problem.whitened.names())}
    columns = torch.tensor([places[name] for name in shown.index])
    if stated is None:
        part = Part("", shown.index, posterior.draws.columns(columns), len(columns))
    else:
        names = list(stated.names)
        part = Part("", [names[column] for column in columns], stated.values[:, columns], len(columns))
    (_, *header), *rows = table_of([part])
    rows = [[*row, _percent(share)] for row, share in zip(rows, shown["narrowing"], strict=True)]
    table = Table(["parameter", *header, "narrowed"], rows)
    figure = plot.marginals(posterior, list(shown.index[:_MOST_MARGINALS]))
    caption = "The first of these, before and after the data, on the scale on which their narrowing is measured."
    return [Section("Parameters", text, [table], [picture(figure, caption)])]


def _unknowns(posterior: Posterior) -> list[Section]:
    names, values = posterior.draws.unknown_columns()
    if not names:
        return []
    header, *rows = table_of([Part("", names, values[:, :_MOST_ROWS], len(names))])
    title = "Unknowns" if posterior.draws.variograms else "Unknowns of the noise"
    return [Section(title, ["These were estimated with the parameters."], [Table(header, rows)])]


def _fields(posterior: Posterior, learned: Any) -> list[Section]:
    """The long arrays, given their rows of `information`."""
    if not len(learned):
        return []
    rows = [
        [printable(row.Index), f"{row.size:,}", _percent(row.narrowing), f"{row.directions:.1f}"]
        for row in learned.itertuples()
    ]
    text = (
        "The data determine only so many patterns of a field, and the rest is as the prior has it. The mean is "
        "smoother than the real field, and the sd shows where that is least known."
    )
    table = Table(["field", "cells", "narrowed", "patterns determined"], _cut(rows))
    return [Section("Fields", [text], [table], field_pictures(posterior, list(learned.index)))]


def _forecasts(posterior: Posterior, groups: Sequence[str]) -> list[Section]:
    is_unseen = data_by_output(posterior.problem).isnan().cpu()
    if not is_unseen.any():
        return []
    text = ["These outputs were not measured. Each lies between its 5% and 95% values with a probability of 90%."]
    runs = aligned(posterior.problem, posterior.runs)
    outputs = runs.outputs[~runs.failed]
    is_constant = is_unseen & (outputs == outputs[:1]).all(0) & (len(outputs) > 1)
    if is_constant.any():
        text.append(f"Outputs that had the same value in every run are left out: {int(is_constant.sum()):,} in all.")
    if not len(unseen := (is_unseen & ~is_constant).nonzero()[:, 0]):
        return [Section("Forecasts", text)]
    listed = unseen[:_MOST_ROWS]
    values = posterior.predict(outputs=listed, seed=0).cpu().double()
    (_, *header), *rows = table_of([Part("", output_names(posterior, listed), values, len(unseen))])
    continued = {groups[column] for column in unseen.tolist()} - {""}
    is_drawn = torch.tensor([group in continued for group in groups])
    figure = draw_predictions(posterior, is_drawn.index_fill(0, unseen, True).nonzero()[:, 0], groups)
    caption = "The forecasts, without measurement noise, beside any data of the same group."
    return [Section("Forecasts", text, [Table(["forecast", *header], rows)], [picture(figure, caption)])]


def _runs(posterior: Posterior) -> Section:
    runs = posterior.runs
    text = ["The rest of this report is for a modeller who wants to check or repeat the job.", *costs_of(posterior)]
    if runs.failed.all():
        return Section("Where the runs went", text)
    kinds = {
        "to search for a fit, and to measure slopes": runs.designed | (runs.alphas < 1),
        "to train the emulator": ~runs.designed & runs.alphas.isnan(),
        "at draws of the result": ~runs.designed & (runs.alphas == 1),
    }
    rows = [[kind, f"{marked.sum():,}", f"{runs.failed[marked].sum():,}"] for kind, marked in kinds.items()]
    figure = picture(plot.progress(posterior), "The misfit of each run, in the order in which they were made.")
    return Section("Where the runs went", text, [Table(["runs", "made", "failed"], rows)], [figure])


def _cut(rows: list[list[str]]) -> list[list[str]]:
    return rows[:_MOST_ROWS] + [[f"... and {len(rows) - _MOST_ROWS} more"]] * (len(rows) > _MOST_ROWS)


def _percent(share: float) -> str:
    return f"{round(100 * share)}%"
