"""The outputs of another model of the same parameters, from a few runs of it at a posterior's draws."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.arguments import describe, listed
from torchlis.conventions.contexts import evaluating
from torchlis.conventions.labels import Labels, Mismatch, arrange, names_at
from torchlis.conventions.seeds import next_seed, seeded_globals
from torchlis.linalg.memory import require_memory
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.sizes import blocks
from torchlis.problem.problem import InverseProblem
from torchlis.runs.ledger import leading_modes
from torchlis.runs.results import read_result
from torchlis.runs.simulator import Simulator
from torchlis.sampling.draws import Draws
from torchlis.sampling.predictions import read_outputs
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.training import LEAST_RUNS

_MOST_FEATURES = 1024  # of one kind, which is far more than a few runs can tell apart
_POOL = 2000  # draws to choose the runs from, whose kernel takes 32 MB
_MOST_BENT = 32  # inputs whose products are features too, of which there are then 528
_BEND = 0.3  # the size of those products beside the inputs, since a model is nearly linear over its posterior
_MOST_ERROR = 0.15  # the standard error of a later answer's mean, in its sd: that of 44 runs which nothing predicts


def predict_scenario(
    posterior: Any, model: Any, budget: int, outputs: Any, forecaster: Forecaster | None, generator: Generator
) -> Tensor:
    """Another model's outputs (n, ·) at the draws of a `Posterior`: run at some of them, and learned at the rest."""
    draws = posterior.draws
    count = len(posterior.draws.rows)
    tables = list(_features(posterior.problem, draws, forecaster))
    is_run = _representatives(torch.cat([tables[0], tables[-1]], dim=1), budget, generator)
    marks = (is_run[block] for block in blocks(count, posterior.problem.input_dim))
    x = torch.cat([block[marked] for block, marked in zip(draws.lifted(), marks, strict=True)])
    values, labels = _run_scenario(posterior.problem, model, x, next_seed(generator))
    columns = read_outputs(range(values.shape[1]) if outputs is None else outputs, labels, values.shape[1])
    advice = "Have the model return fewer, or lower num_samples."
    require_memory(8 * count * len(columns), f"{count:,} predictions of {len(columns):,} outputs", advice)
    is_given = values[:, columns].isfinite().any(0)
    values = values[:, columns[is_given]]
    is_good = values.isfinite().all(1) & is_given.any()
    _judge_failures(is_good, model)
    rows = is_run.nonzero()[is_good, 0]
    values = values[is_good]

    means, errors = _regress(tables, rows, values)
    errors = errors - errors.mean(0)
    answers = (means + errors[torch.randint(len(rows), (count,), generator=generator)]).index_copy(0, rows, values)
    doubts = errors.std(0) * ((1 - len(rows) / count) / len(rows)) ** 0.5 / answers.std(0)
    if (is_unsure := (doubts > _MOST_ERROR) & (values != values[0]).any(0)).any():
        warnings.warn(
            f"{len(rows)} runs are too few for the output {listed(names_at(labels, columns[is_given][is_unsure]))}: "
            f"its mean has a standard error of up to {doubts[is_unsure].max():.2f} of its sd. Raise the budget.",
            stacklevel=3,
        )
    return answers.new_full((count, len(columns)), torch.nan).index_copy(1, is_given.nonzero()[:, 0], answers)


def _representatives(table: Tensor, count: int, generator: Generator) -> Tensor:
    """Mark `count` rows that are spread as all are, by kernel herding. Their mean errs less than a random choice's."""
    pool = torch.randperm(len(table), generator=generator)[:_POOL]
    is_chosen = torch.zeros(len(table), dtype=torch.bool)
    if 2 * count > len(pool):  # there is little left to choose
        return torch.randperm(len(table), generator=generator) < count
    points = _of_unit_size(table[pool])
    kernel = torch.cdist(points, points).square_().mul_(-0.5).exp_()
    typical = kernel.mean(0)
    place = 0
    excess = torch.zeros_like(typical)
    for _ in range(count):
        is_chosen[pool[place]] = True
        excess += kernel[place] - typical
        place = int((excess - typical).masked_fill(is_chosen[pool], torch.inf).argmin())
    return is_chosen


def _run_scenario(problem: InverseProblem, model: Callable, x: Tensor, seed: int) -> tuple[Tensor, Labels | None]:
    """The outputs (n, ·) of a model that need not fit the problem's observation, and their labels."""
    if not callable(model):
        raise TypeError(f"model must be an nn.Module, a callable or a Simulator; got {describe(model)}.")
    whitening = copy.copy(problem.whitened.observations.whitening)
    whitening.labels = None
    view = problem.with_observations(replace(problem.whitened.observations, whitening=whitening))
    view.forward = model
    if isinstance(model, Simulator) and not model.batched:
        outcomes = dict(model.stream(((row[None], seed + place) for place, row in enumerate(x)), view))
        return _stacked([outcomes[place] for place in range(len(x))])
    blocks = enumerate(x.split(problem.batch_size or len(x)))
    return _stacked([outcome for place, rows in blocks for outcome in _run_block(view, model, rows, seed + place)])


def _run_block(view: InverseProblem, model: Callable, x: Tensor, seed: int) -> list[Any]:
    """Each run's outputs and their labels, or its error, from one call."""
    if isinstance(model, Simulator):
        ((_, outcome),) = model.stream([(x, seed)], view)
        if isinstance(outcome, Exception):
            return [outcome] * len(x)
        values, labels = outcome
    else:
        with torch.no_grad(), seeded_globals(seed), evaluating(model.modules() if isinstance(model, nn.Module) else ()):
            values, labels = read_result(model(x.to(view.device, view.dtype)), rows=True)
    if values.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"model returned shape {tuple(values.shape)} for {len(x)} inputs; expected one row per input. If it takes "
            "one run at a time, wrap it in a Simulator."
        )
    return [(row, labels) for row in values.reshape(len(x), -1)]


def _stacked(outcomes: list[Any]) -> tuple[Tensor, Labels | None]:
    """Single runs under the labels of the widest. One that raised an error, or has other outputs, is NaN."""
    results = {row: outcome for row, outcome in enumerate(outcomes) if not isinstance(outcome, Exception)}
    widest, labels = max(results.values(), key=lambda result: result[0].numel(), default=(torch.empty(1), None))
    values = torch.full((len(outcomes), widest.numel()), torch.nan, dtype=torch.float64)
    for row, (own, names) in results.items():
        with suppress(Mismatch):
            if own.numel() == widest.numel():
                values[row] = arrange(own.flatten(), names, labels, "one run's result", "another's")
    return values, labels


def _judge_failures(is_good: Tensor, model: Callable) -> None:
    if is_good.all():
        return
    error = getattr(model, "last_error", None)
    message = f"{int((~is_good).sum())} of the {len(is_good)} runs of model failed or gave NaN"
    message += "." if error is None else f", the last error being {error!r}."
    if is_good.sum() < LEAST_RUNS:
        raise ValueError(f"{message} At least {LEAST_RUNS} must succeed. Fix the model, or raise the budget.")
    warnings.warn(f"{message} The answer is learned from the others, and may miss what happens there.", stacklevel=4)


def _features(problem: InverseProblem, draws: Draws, forecaster: Forecaster | None) -> Iterator[Tensor]:
    """Tables (n, ·) of what a new output may follow: the parameters, their products, the old outputs, and both."""
    modes = leading_modes(problem)
    modes = modes.take(modes.variances.argsort(descending=True, stable=True)[:_MOST_FEATURES])
    known = torch.empty(0, dtype=torch.long) if forecaster is None else forecaster.centre.isfinite().nonzero()[:, 0]
    known = known[:: max(-(-len(known) // _MOST_FEATURES), 1)]
    parts = [
        (modes.project(z), z[:, :0] if forecaster is None else forecaster.mean(z, known)) for z in draws.whitened()
    ]
    inputs, outputs = (torch.cat(column) for column in zip(*parts, strict=True))
    yield (smooth := _of_unit_size(inputs * modes.variances.sqrt()))
    if (dim := inputs.shape[1]) <= _MOST_BENT:
        axes = torch.linalg.svd(_standard(inputs), full_matrices=False).U * len(inputs) ** 0.5
        first, second = torch.triu_indices(*[min(dim, len(inputs))] * 2)
        yield axes
        yield torch.cat([axes, _BEND * axes[:, first] * axes[:, second]], dim=1)
    if len(known):
        yield (outputs := _of_unit_size(_standard(outputs)))
        yield torch.cat([smooth, outputs], dim=1)


def _standard(table: Tensor) -> Tensor:
    return ((table - table.mean(0)) / table.std(0)).nan_to_num(0.0, 0.0, 0.0)


def _of_unit_size(table: Tensor) -> Tensor:
    return table / table.var(0).sum().sqrt().clamp_min(1e-300)


def _regress(tables: Iterable[Tensor], rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Predictions at all draws from `values` at some `rows`, and the leave-one-out errors at those.

    Each output takes the table of features by which a ridge fit predicts it best.
    """
    fits = [(table, fit_ridge(table[rows], values)) for table in tables if table[rows].var(0).any()]
    best = torch.stack([fit.errors.square().sum(0) for _, fit in fits]).argmin(0)
    means = values.new_empty(len(fits[0][0]), values.shape[1])
    errors = torch.empty_like(values)
    for index, (table, fit) in enumerate(fits):
        means[:, best == index] = fit.predict(table)[:, best == index]
        errors[:, best == index] = fit.errors[:, best == index]
    return means, errors
