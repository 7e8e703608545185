"""Reading what a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.labels import (
    Labels,
    Mismatch,
    arrange,
    flatten_alike,
    in_row_order,
    is_labelled,
    read_labelled,
    row_labels,
)
from torchlis.problem.problem import InverseProblem, data_by_output


def match_outputs(problem: InverseProblem, values: Tensor, labels: Labels | None, what: str) -> Tensor:
    """Outputs (..., k) in the order of the observation, if both have labels. Unobserved ones may be lacking."""
    whitening = problem.whitened.observations.whitening
    if labels is None or labels == whitening.labels:
        return values
    return arrange(values, labels, whitening.labels, what, _namer(problem), ~data_by_output(problem).isnan())


def _namer(problem: InverseProblem) -> str:
    """What says which outputs the model must have."""
    return "the observation" if problem.whitened.observations.is_paired else "the ObservationModel's outputs="


def read_result(result: Any, *, rows: bool) -> tuple[Tensor, Labels | None]:
    """The outputs of one run (1, ...), or with `rows` those of a block as they came; and their labels."""
    if result is None:
        raise Mismatch("the model returned None", is_short=True)
    if isinstance(result, Tensor) and result.is_floating_point():
        values = result
        labels = None
    else:
        values, labels = _read_shaped(result, "the model's result", rows=rows)
    return (values if rows else torch.atleast_1d(values.squeeze())[None]).cpu(), labels


def read_told(problem: InverseProblem, outputs: Any, ids: Tensor) -> Tensor:
    """The outputs of the runs with these ids (n,): a table, or a list with an entry for each, or one run's alone."""
    if isinstance(outputs, list | tuple) and any(row is None or is_labelled(row) for row in outputs):
        return torch.cat([_told_alone(problem, row) for row in outputs])
    if len(ids) == 1 and (outputs is None or _is_one_run(problem, outputs)):
        return _told_alone(problem, outputs)
    values, labels = _read_shaped(outputs, "outputs", rows=is_labelled(outputs))
    if len(ids) == 1 and labels is None and values.ndim > 1 and values.shape == problem._shape:
        values = values[None]
    values = in_row_order(
        _as_rows(problem, values, labels, "outputs"),
        row_labels(outputs),
        Labels(tuple(f"{id:.0f}" for id in ids.tolist())),
    )
    return match_outputs(problem, values, labels, "outputs").detach().cpu()


def _is_one_run(problem: InverseProblem, outputs: Any) -> bool:
    """Whether labelled outputs have no axis for the runs."""
    if isinstance(outputs, Mapping):
        return any(np.shape(part)[:1] != (1,) for part in outputs.values())
    return is_labelled(outputs) and outputs.ndim == 1 and problem.output_dim > 1


def _told_alone(problem: InverseProblem, outputs: Any) -> Tensor:
    if outputs is None:
        return failed_outputs(1, problem.output_dim)
    return checked_outputs(problem, *read_result(outputs, rows=False), 1).detach()


def checked_outputs(problem: InverseProblem, values: Tensor, labels: Labels | None, count: int) -> Tensor:
    """The outputs of `count` runs, shape (count, d_y)."""
    values = _as_rows(problem, values, labels, "the model's result")
    outputs = match_outputs(problem, values, labels, "the model's result")
    expected = (count, problem.output_dim)
    if outputs.shape == expected[:1] and expected[1] == 1:
        return outputs[:, None]
    if outputs.shape == (count, 1) and not outputs.isfinite().any():  # failed runs that never showed a width
        return outputs.expand(expected)
    if outputs.shape != expected:
        hint = "Transpose it?" if outputs.shape == expected[::-1] else f"Does it match {_namer(problem)}?"
        raise Mismatch(
            f"the model (forward) returned shape {tuple(outputs.shape)} for {count} inputs; "
            f"expected {expected}, one row per input. {hint}",
            is_short=count == 1 and outputs.numel() < expected[1],
        )
    return outputs


def _read_shaped(value: Any, name: str, *, rows: bool) -> tuple[Tensor, Labels | None]:
    """A table keeps its axes, which may be all that there is to match it by."""
    values, labels = read_labelled(value, name, rows=rows)
    is_table = labels is not None and getattr(value, "ndim", 0) > 1 + rows
    return values.reshape(value.shape) if is_table else values, labels


def _as_rows(problem: InverseProblem, values: Tensor, labels: Labels | None, what: str) -> Tensor:
    """Outputs (n, ...) that are an array for each run, flattened as the observation was."""
    if values.ndim <= 2:
        return values
    shape = tuple(values.shape[1:])
    is_positional = labels is None or problem.whitened.observations.whitening.labels is None
    if is_positional and values.shape[1:].numel() == problem.output_dim and not flatten_alike(shape, problem._shape):
        raise Mismatch(
            f"{what} has shape {shape} for each run, but {_namer(problem)} has {problem._shape}. Give them one shape. "
            "Transpose it?"
        )
    return values.flatten(1)


def failed_outputs(count: int, width: int) -> Tensor:
    """What stands for the outputs of runs that failed."""
    return torch.full((count, width), torch.nan, dtype=torch.float64)
