"""Draws as a table of text, as HTML, and for ArviZ."""

import math
import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.libraries import arviz_data, is_arviz_0
from torchlis.problem.whitened import entry_names
from torchlis.sampling.draws import Draws

_LEAST_DIGITS, _MOST_DIGITS = 5, 15  # the most are all that float64 holds
_LEAST_ROOM = 12  # characters of a column, enough for the least digits with a sign and an exponent


def as_text(head: list[str], draws: Draws, rows: int) -> str:
    """The lines of `head`, and a table of the first `rows` parameters."""
    table = _table(draws, rows)
    width = max((len(name) for name, *cells in table if cells), default=0)
    room = max([_LEAST_ROOM, *(len(cell) + 1 for _, *cells in table for cell in cells)])
    lines = [name.ljust(width) + "".join(cell.rjust(room) for cell in cells) for name, *cells in table]
    return "\n".join([*head, "", *map(str.rstrip, lines)] if table else head)


def as_html(head: list[str], draws: Draws, rows: int) -> str:
    """The same for a notebook, with the first line in bold."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    (header, *body), (title, *lines) = _table(draws, rows), (escape(line.strip()) for line in head)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{"<br>".join(lines)}</p>'
        f"<table><thead>{row(header, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table></div>"
    )


def as_arviz(samples: Tensor, draws: Draws, *, slashes: bool = True) -> Any:
    """All `samples` (n, d_x) of these draws, by chain and by named part of the prior."""
    shapes, chains = draws.problem.shapes | draws.problem.observations.unknowns.shapes, min(draws.chains, len(samples))
    samples = torch.cat([samples, draws.unknowns.to(samples)], dim=1) if draws.unknowns.numel() else samples
    values = samples[: len(samples) // chains * chains].unflatten(0, (-1, chains)).transpose(0, 1)
    named = zip(shapes.items(), values.split([shape.numel() for shape in shapes.values()], dim=2), strict=True)
    parts = {name: part.reshape(*values.shape[:2], *shape).numpy() for (name, shape), part in named}
    with warnings.catch_warnings(action="ignore"):  # it takes many short chains for transposed ones
        return arviz_data({"posterior": {_variable(name, slashes): part for name, part in parts.items()}})


def _variable(name: str, slashes: bool) -> str:
    """NetCDF and ArviZ 1 take a slash for a folder, and two names belong to ArviZ's own axes."""
    name = name if slashes and is_arviz_0() else name.replace("/", "∕")
    return name + "_" * (name in ("chain", "draw"))


def _table(draws: Draws, rows: int) -> list[list[str]]:
    """A header, the first parameters, and the first unknowns."""
    if not rows:
        return []
    problem = draws.problem
    table = [["", "mean", "sd", "5%", "95%"]]
    table += _part(problem.names(), draws.columns(torch.arange(min(rows, problem.prior.size))), problem.prior.size)
    if size := draws.unknowns.shape[1]:
        table += [["Unknowns of the noise:"]]
        table += _part(entry_names(problem.observations.unknowns.shapes), draws.unknowns[:, :rows], size)
    return table


def _part(names: Iterable[str], values: Tensor, size: int) -> list[list[str]]:
    """A row for each column of `values`, which are the first of `size`, and how many more there are."""
    columns = (
        values[0] + (values - values[0]).mean(0),
        (values - values[0]).std(0),
        *values.quantile(values.new_tensor([0.05, 0.95]), dim=0),
    )
    printable = (name if name.isprintable() else repr(name) for name in names)
    body = [[name, *_cells(*map(float, row))] for name, *row in zip(printable, *columns, strict=False)]
    return body + [[f"... and {size - len(body)} more"]] * (size > len(body))


def _cells(mean: float, std: float, low: float, high: float) -> list[str]:
    """The mean and the quantiles go on to the second digit of the sd."""
    ratio = max(abs(low), abs(high)) / std if std else math.inf
    digits = min(math.ceil(math.log10(ratio)) + 2, _MOST_DIGITS) if 0 < ratio < math.inf else _MOST_DIGITS
    digits = max(digits, _LEAST_DIGITS) if math.isfinite(std) else _LEAST_DIGITS
    return [f"{mean:.{digits}g}", f"{std:.{_LEAST_DIGITS}g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]
