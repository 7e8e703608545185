"""Posterior samples, and what is known about their quality."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count, describe
from torchlis.conventions.seeds import make_generator
from torchlis.files.messages import nearest
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import blocks
from torchlis.mcmc.bridge import Estimate
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction
from torchlis.runs.runs import Runs
from torchlis.sampling.diagnostics import Diagnostics
from torchlis.sampling.draws import Draws
from torchlis.sampling.export import as_arviz
from torchlis.sampling.left_out import LeftOut, leave_one_out
from torchlis.sampling.predictions import predict_blocks, read_outputs
from torchlis.sampling.scenario import predict_scenario
from torchlis.sampling.summary import as_html, as_text, head_of, parts_of
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.forecasting import NoRuns, fit_forecaster
from torchlis.surrogate.training import LEAST_RUNS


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
        realizations: Draws at which the model itself was run, with all its outputs; `None` if there are none. Where
            the emulator is good they are the check's fresh draws. Otherwise each has been iterated until it fits.
    """

    problem: InverseProblem
    reduction: Reduction
    likelihood: ReducedLikelihood | None
    runs: Runs
    draws: Draws
    diagnostics: Diagnostics
    record: dict[str, Tensor] = field(default_factory=dict)  # what `solve` saw on its way, for the plots
    forecaster: Forecaster | None = None
    realizations: Runs | None = None

    @cached_property
    def samples(self) -> Tensor:
        """All draws, in the user's units and dtype, shape (n, d_x)."""
        problem = self.problem
        rows = self.draws.rows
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
        """Draws (n, ...) of what the model never sees, row for row with `samples`; empty if there is nothing.

        That is each unknown of an `ObservationModel`, and a field's unknown "k.std" and "k.length_scale".
        """
        named = self.draws.named_unknowns()
        return {name: rows.to(self.problem.device, self.problem.dtype, copy=True) for name, rows in named.items()}

    @property
    def log_evidence(self) -> Estimate:
        """ln p(y) in the user's units, and its standard error, as the pair (`estimate`, `error`).

        The error includes the emulator's. Both are NaN where the estimate cannot be trusted: if the parameters are
        unchecked or unreliable, the model is stochastic, or the error would be over 0.5.
        """
        return Estimate(*self.record.get("log_evidence", torch.empty(0)).tolist())

    def predict(
        self,
        *,
        model: Callable | None = None,
        budget: int | None = None,
        noise: bool = False,
        outputs: Any = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draws (n, d_y) of every output, observed or not, row for row with `samples`. Only `model` is ever run.

        They come from an emulator of the posterior's runs, and what that cannot predict is drawn as error. An output
        that most runs lack is NaN, unless it was added to the model later and the new runs have it.

        Args:
            model: Another model of the same parameters, such as a scenario, in any form that `InverseProblem` takes.
                The result then has its outputs, in its own order. It is run at some of the draws, and the other rows
                are learned from those, with a warning if they are too few.
            budget: The most runs of that model, at least 6.
            noise: Add the observation noise, with each row's own unknowns. An output whose noise was not given is NaN.
                If an `ObservationModel` states its own `outputs`, the columns are then those of the data.
            outputs: Labels or indices, to get only those columns.
            seed: Fixes the errors, the noise, and the draws at which `model` is run.
        """
        problem = self.problem
        generator = make_generator(seed, "predict")
        if model is not None or budget is not None:
            runs = _read_budget(model, budget, noise)
            answers = predict_scenario(self, model, runs, outputs, self._any_forecaster(), generator)
            return answers.to(problem.device, problem.dtype)
        observations = problem.whitened.observations
        labels = observations.labels if noise else observations.whitening.labels
        size = len(problem.observation) if noise else problem.output_dim
        columns = None if outputs is None else read_outputs(outputs, labels, size)
        count = len(self.draws.rows)
        width = size if columns is None else len(columns)
        needed = None if noise and not observations.is_paired else columns
        advice = "Take some at a time with predict(outputs=...), or lower num_samples."
        require_memory(count * width * problem.dtype.itemsize, f"{count:,} predictions of {width:,} outputs", advice)
        result = torch.empty(count, width, dtype=problem.dtype)
        done = 0
        for block in predict_blocks(self.draws, self._forecaster_for(needed), columns, bool(noise), generator):
            result[done : (done := done + len(block))] = block
        return result.to(problem.device)

    def iter_samples(self) -> Iterator[Tensor]:
        """The rows of `samples` in order, in blocks (b, d_x) of about 64 MB."""
        return (block.to(self.problem.device) for block in self.draws.lifted())

    def summary(self, *, rows: int = 10) -> str:
        """The verdict, the costs, and a table of the first `rows` parameters, unknowns and forecasts, as text.

        Each `FieldPrior` gets one line, and beside a field up to 50 scalars are listed, whatever `rows` is.
        It also gives the misfit of each group of observations, and names those that conflict with the rest.
        """
        return as_text(head_of(self), parts_of(self, as_count(rows, "rows", least=0)))

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with a variable for each named part of the prior and for each unknown.

        The sampler's many short chains are laid end to end into about four long ones, for which R-hat's usual limit
        holds. Chains need equal lengths, so a few draws may be left out. A `/` in a name becomes `∕`, for NetCDF.

        The data are `y` in the group `observed_data`. The group `log_likelihood`, which `arviz.loo` needs, has the
        density of each datum given the others. It is there if `predict` works, unless an `ObservationModel` couples
        the data or has lost its function in a file.

        If there are forecasts, they are in `predictions`, and noisy draws of the data in `posterior_predictive`. Either
        is left out with a warning if `predict` cannot give it.
        """
        return as_arviz(self)

    def __getitem__(self, name: str) -> Tensor:
        """The draws (n, ...) of a named parameter in its own shape, row for row with `samples`.

        A prior with no names is the one parameter "x".
        """
        problem = self.problem
        shapes = self.problem.whitened.shapes
        if not isinstance(name, str):
            raise TypeError(f"a posterior takes a parameter's name; got {describe(name)}. For rows, index its samples.")
        if name in self.draws.named_unknowns():
            raise KeyError(f"{name!r} is no parameter of the model. Use posterior.unknowns[{name!r}].")
        if name not in shapes:
            raise KeyError(f"there is no parameter {name!r}. {nearest(name, list(shapes)[:10_000])}")
        count = len(self.draws.rows)
        place = places_of(shapes)[name]
        require_memory(
            count * shapes[name].numel() * problem.dtype.itemsize,
            f"{count:,} samples of {name!r}",
            "Use mean and std, or take the draws a block at a time from iter_samples().",
        )
        values = torch.empty(count, shapes[name].numel(), dtype=problem.dtype, device=problem.device)
        for rows, block in zip(blocks(count, problem.input_dim), self.iter_samples(), strict=True):
            values[rows] = block[:, place]
        return values.reshape(count, *shapes[name])

    __iter__ = None  # Python would otherwise try to iterate by asking for the names 0, 1, ...

    def __repr__(self) -> str:
        count = len(self.draws.rows)
        dim = self.problem.input_dim
        return f"Posterior({count} samples of {dim} parameters, verdict={self.diagnostics.verdict!r})"

    def _repr_html_(self) -> str:
        return as_html(head_of(self), parts_of(self, 10), self.diagnostics.verdict)

    @cached_property
    def _left_out(self) -> LeftOut:
        observed = self.problem.whitened.observations.whitening.observed
        return leave_one_out(self.draws, self._forecaster_for(observed))

    def _any_forecaster(self) -> Forecaster | None:
        try:
            return self._forecaster_for(None)
        except (NoRuns, MemoryError):
            return None

    def _forecaster_for(self, columns: Tensor | None) -> Forecaster:
        """`solve` has fitted it if there are forecasts. Else it is fitted now, and kept."""
        fit = partial(fit_forecaster, self.problem, self.runs, self.reduction.input.basis.detach().cpu().double())
        try:
            vars(self)["forecaster"] = forecaster = self.forecaster or fit()
        except MemoryError:
            if columns is None:
                raise
            return fit(torch.zeros(self.problem.output_dim, dtype=torch.bool).index_fill(0, columns, True))
        return forecaster


def _read_budget(model: Callable | None, budget: int | None, noise: bool) -> int:
    """The number of runs for a later question."""
    if model is None:
        raise ValueError("budget counts the runs of another model. Give that as model=, or leave budget out.")
    if budget is None:
        raise ValueError("model needs a budget, the most runs that may be made of it. Try budget=40.")
    if noise:
        raise ValueError("the noise of another model's outputs is not known. Leave noise out, and add your own.")
    return as_count(budget, "budget", least=LEAST_RUNS)


def places_of(shapes: dict[str, torch.Size]) -> dict[str, slice]:
    """The columns that each named part has in a row of parameters."""
    edges = accumulate((shape.numel() for shape in shapes.values()), initial=0)
    return {name: slice(*ends) for name, ends in zip(shapes, pairwise(edges), strict=True)}


def announce(posterior: Posterior, stacklevel: int) -> Posterior:
    """Hand a posterior over, with a warning if it is unreliable."""
    if posterior.diagnostics.verdict == "unreliable":
        warnings.warn("The posterior is unreliable. " + " ".join(posterior.diagnostics.reasons), stacklevel=stacklevel)
    return posterior
