"""What a posterior predicts: the outputs at each draw, each datum from all the others, and another model's outputs."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.arguments import as_count, describe, listed
from torchlis.conventions.contexts import autograd, evaluating
from torchlis.conventions.labels import Labels, Mismatch, arrange, names_at
from torchlis.conventions.seeds import next_seed, seeded_globals
from torchlis.emulation.predictions import jacobians
from torchlis.emulation.training import LEAST_RUNS
from torchlis.files.messages import nearest
from torchlis.linalg.bases import reject
from torchlis.linalg.memory import require_memory
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.sizes import blocks
from torchlis.prediction.forecaster import Forecaster
from torchlis.problem.observations import OutputWhitening
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitening import Blocks, Diagonal, LowRank, Whitening
from torchlis.running.results import read_result
from torchlis.running.simulator import Simulator
from torchlis.sampling.draws import Draws
from torchlis.surrogate.ledger import leading_modes

_SLOPES = 32  # draws over which the emulator's slopes are averaged. Those of a linear model are exact from one
_ROUNDING = 1e-14  # of the noise's precision: the least that is left of it in a difference of float64
_FALSE_ALARMS = 0.02  # the share of jobs with clean data that name one, which leaves room for errors of the slopes
_MOST_NAMED = 10  # with more blunders than this, it is the model or the noise that is wrong
_QUARTILE = 0.6745  # the median of |N(0, 1)|
_MEDIAN_ERROR = 2.3  # two standard errors of an sd that comes from that median, times the root of the number of values
_MOST_FEATURES = 1024  # of one kind, which is far more than a few runs can tell apart
_POOL = 2000  # draws to choose the runs from, whose kernel takes 32 MB
_MOST_BENT = 32  # inputs whose products are features too, of which there are then 528
_BEND = 0.3  # the size of those products beside the inputs, since a model is nearly linear over its posterior
_MOST_ERROR = 0.15  # the standard error of a later answer's mean, in its sd: that of 44 runs which nothing predicts


def predict_blocks(
    draws: Draws, forecaster: Forecaster, columns: Tensor | None, noise: bool, generator: Generator
) -> Iterator[Tensor]:
    """Some columns of the outputs, or all, in the order of the draws and in blocks of rows."""
    observations, done = draws.problem.observations, 0
    chosen = slice(None) if columns is None else columns
    width = len(forecaster.centre) if noise or columns is None else len(columns)
    for z in draws.whitened():
        for block in blocks(len(z), width):
            outputs = forecaster.draw(z[block], observations, slice(None) if noise else chosen, generator)
            unknowns = draws.unknowns[done:][block] if draws.unknowns.numel() else outputs[:, :0]
            yield observations.sample(outputs, unknowns, generator)[:, chosen] if noise else outputs
        done += len(z)


def read_outputs(outputs: Any, labels: Labels | None, size: int, argument: str = "outputs") -> Tensor:
    """The columns that the user chose by index or by label. The label of an array stands for all its entries."""
    outputs = outputs.tolist() if hasattr(outputs, "tolist") else outputs
    places: dict[str, list[int]] = {}
    for place, name in enumerate([] if labels is None else labels.names):
        for key in {name, name.partition("[")[0]}:
            places.setdefault(key, []).append(place)
    columns = []
    for output in outputs if isinstance(outputs, Iterable) and not isinstance(outputs, str) else [outputs]:
        if not isinstance(output, str):
            columns.append(as_count(output, argument, least=0, most=size - 1, limit="the last index"))
        elif output in places:
            columns += places[output]
        else:
            advice = nearest(output, list(places)[:10_000]) if places else "The outputs have no labels: use indices."
            raise ValueError(f"there is no output {output!r}. {advice}")
    if not columns:
        raise ValueError(f"{argument} is empty. Name one or more.")
    return torch.tensor(columns)


def output_groups(whitening: OutputWhitening) -> list[str]:
    """The group of each output: `well` for the label `well[3]`, and empty text for one that is in no array."""
    if whitening.labels is None:
        return [""] * whitening.size
    return [name.partition("[")[0] if "[" in name else "" for name in whitening.labels.names]


class LeftOut(NamedTuple):
    """Each observation beside its prediction from all the others, with the model taken as linear about the posterior.

    The data then have the covariance S = Γ + FᵀF before they are seen, where F holds the slopes along the prior's sd
    and the emulator's errors. They differ from the outputs at the prior's centre by d. All tensors run over the
    observed outputs, and P = S⁻¹ is kept as Q − BᵀB, for the noise's precision Q = Γ⁻¹.

    Attributes:
        fit: The posterior mean of the outputs, in the user's units. It is NaN for one that most runs lack, which the
            others take for a perfect fit.
        misfit: The data less that, in noise sd.
        prior_conflict: d / √diag(S).
        pulls: P d.
        precisions: diag(P).
        noise_precisions: diag(Q).
        explained: B, shape (r, observed).
        noise: The map whose covariance is Γ.
    """

    fit: Tensor
    misfit: Tensor
    prior_conflict: Tensor
    pulls: Tensor
    precisions: Tensor
    noise_precisions: Tensor
    explained: Tensor
    noise: Whitening

    @property
    def residuals(self) -> Tensor:
        """The datum less its prediction, in the sd of that difference. With a right model each is N(0, 1)."""
        return self.pulls / self.precisions.sqrt()

    @property
    def influence(self) -> Tensor:
        """How far leaving each out would move the posterior's mean, in posterior sd along the way that it moves."""
        return self.residuals.abs() * (self.noise_precisions / self.precisions - 1).clamp_min(0).sqrt()

    def beyond_chance(self) -> dict[int, float]:
        """The places and residuals of those that are too large for their number, worst first.

        A blunder also spoils the predictions of its neighbours, so each is set aside before the next is judged.
        """
        found: dict[int, float] = {}
        limit = -float(torch.special.ndtri(torch.tensor(_FALSE_ALARMS / (2 * len(self.pulls)), dtype=torch.float64)))
        rest, is_kept = self, torch.ones_like(self.pulls, dtype=torch.bool)
        while len(found) < min(_MOST_NAMED, len(is_kept)):
            place = int((rest.residuals.abs() * is_kept).argmax())
            residual = float(rest.residuals[place])
            rest = rest._without(place)
            is_kept[place] = False
            if not abs(residual) > limit * _clear_spread(rest.residuals[is_kept]):
                break
            found[place] = residual
        return found

    def _without(self, place: int) -> "LeftOut":
        """With the `pulls` and the `precisions` that the others have if one datum is dropped."""
        unit = torch.zeros_like(self.pulls).index_fill(0, torch.tensor(place), 1.0)
        column = times_precision(self.noise, unit) - self.explained[:, place] @ self.explained
        column = column / self.precisions[place].sqrt()
        return self._replace(
            pulls=self.pulls - column * self.residuals[place],
            precisions=(self.precisions - column.square()).maximum(_ROUNDING * self.noise_precisions),
            explained=torch.cat([self.explained, column[None]]),
        )


def leave_one_out(draws: Draws, forecaster: Forecaster) -> LeftOut:
    """Predict each datum from the others, by the mean slopes of the forecaster at some of the draws."""
    observations = draws.problem.observations
    noise, observed = observations.whitening.noise, observations.whitening.observed
    z = next(draws.whitened())[:_SLOPES]
    inputs = z @ forecaster.input_basis
    reduced = jacobians(forecaster.emulator.predict, inputs, len(forecaster.output_basis)).mean(0).T + forecaster.trend
    slopes = reduced @ forecaster.output_basis
    expected = forecaster.mean(z).mean(0) - inputs.mean(0) @ slopes
    is_lacking, perfect = expected.isnan(), observations.outputs(0 * observations.data)
    surprise = observations.residuals(perfect.where(is_lacking, expected))
    factor = torch.cat([slopes, forecaster.shares.sqrt()[:, None] * forecaster.errors])[:, observed]
    noise_mean = noise.inv(torch.zeros_like(surprise))
    _, singular, axes = torch.linalg.svd(noise(factor + noise_mean), full_matrices=False)
    gains = singular.square() / (1 + singular.square())
    outside = reject(reject(surprise[None], axes.T), axes.T)[0]  # twice, since precise data magnify the rounding
    left = outside + (axes @ surprise / (1 + singular.square())) @ axes
    explained = gains.sqrt()[:, None] * _transposed(noise, axes)
    variances, precisions = noise_diagonals(noise)
    return LeftOut(
        fit=observations.outputs(left).masked_fill(is_lacking, torch.nan)[observed],
        misfit=(noise.inv(left) - noise_mean) / variances.sqrt(),
        prior_conflict=(noise.inv(surprise) - noise_mean) / (variances + factor.square().sum(0)).sqrt(),
        pulls=_transposed(noise, left),
        precisions=(precisions - explained.square().sum(0)).maximum(_ROUNDING * precisions),
        noise_precisions=precisions,
        explained=explained,
        noise=noise,
    )


def noise_diagonals(noise: Whitening) -> Tensor:
    """The diagonals of the noise's covariance Γ and of Γ⁻¹, shape (2, d). Only a dense Γ costs more than d."""
    if isinstance(noise, Blocks):
        return torch.cat([noise_diagonals(part) for part in noise.parts], dim=1)
    powers = torch.tensor([[2.0], [-2.0]], dtype=torch.float64)
    if isinstance(noise, LowRank):
        return noise.scale**powers * (1 + (noise.stretch**powers - 1) @ noise.axes.square().T)
    if isinstance(noise, Diagonal):
        return noise.scale**powers
    units = torch.eye(noise.size, dtype=torch.float64)
    mean = noise.inv(0 * units[0])
    return torch.stack([(noise.inv(units) - mean).square().sum(0), noise(units + mean).square().sum(1)])


def times_precision(noise: Whitening, rows: Tensor) -> Tensor:
    """Multiply rows (..., d) by Γ⁻¹."""
    return _transposed(noise, noise(rows + noise.inv(rows.new_zeros(noise.size))))


@autograd()
def _transposed(noise: Whitening, rows: Tensor) -> Tensor:
    """Multiply rows (..., d) by the transpose of the matrix that whitens the noise."""
    origin = torch.zeros(rows.shape, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(noise(origin), origin, rows.clone())[0]


def _clear_spread(residuals: Tensor) -> float:
    """Their sd as far as it is clearly above 1. Where all the data fit poorly, no single one is to blame."""
    if not len(residuals):
        return 1.0
    return max(float(residuals.abs().median()) / _QUARTILE / (1 + _MEDIAN_ERROR / len(residuals) ** 0.5), 1.0)


def predict_scenario(
    posterior: Any, model: Any, budget: int, outputs: Any, forecaster: Forecaster | None, generator: Generator
) -> Tensor:
    """Another model's outputs (n, ·) at the draws of a `Posterior`: run at some of them, and learned at the rest."""
    draws, count = posterior.draws, len(posterior.draws.rows)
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
    rows, values = is_run.nonzero()[is_good, 0], values[is_good]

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
    typical, place = kernel.mean(0), 0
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
    if isinstance(model, Simulator):
        ((_, outcome),) = model.stream([(x, seed)], view)
        values, labels = _stacked([outcome] * len(x)) if isinstance(outcome, Exception) else outcome
    else:
        with torch.no_grad(), seeded_globals(seed), evaluating(model.modules() if isinstance(model, nn.Module) else ()):
            values, labels = read_result(model(x.to(view.device, view.dtype)), rows=True)
    if values.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"model returned shape {tuple(values.shape)} for {len(x)} inputs; expected one row per input. If it takes "
            "one run at a time, wrap it in a Simulator."
        )
    return values.reshape(len(x), -1).double(), labels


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
    means, errors = values.new_empty(len(fits[0][0]), values.shape[1]), torch.empty_like(values)
    for index, (table, fit) in enumerate(fits):
        means[:, best == index] = fit.predict(table)[:, best == index]
        errors[:, best == index] = fit.errors[:, best == index]
    return means, errors
