"""The likelihood of the reduced data, as a function of the reduced inputs."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_count, as_tensor, as_vectors, check_choice, check_type, describe
from torchlis.conventions.contexts import autograd
from torchlis.conventions.labels import is_labelled, read_labelled
from torchlis.conventions.seeds import borrowed_globals, make_generator, normal
from torchlis.likelihood.emulated import AVERAGES, EmulatedModel, ProjectedModel, cast, whiten_data
from torchlis.likelihood.modelled import EmulatedDensity, crossed_limits, unspanned_variance
from torchlis.linalg.bases import reject
from torchlis.linalg.sizes import in_blocks
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction, as_reduced, check_sizes, checked_bases, sketch
from torchlis.runs.model import Model
from torchlis.runs.results import match_outputs
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable, succeeded
from torchlis.surrogate.basins import Basins
from torchlis.surrogate.linear import LinearEmulator
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.relevance import weigh_runs
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.sensitivities import Lesson, Sensitivities
from torchlis.surrogate.sobolev import fit_network
from torchlis.surrogate.sobolev_pilot import pilot_of, sensitivities_of, training_of
from torchlis.surrogate.training import Training

_DRIFT = 1e-5  # in a sketch of the bases: more than float32 rounds them by


class Fit(NamedTuple):
    """What a likelihood keeps of its runs.

    Attributes:
        bases: A sketch of those that the emulator was fitted in.
        offset: As in `EmulatedModel`.
        cover: If the emulator knows only the basins of a search, the mean (r,) and covariance (r, r) that hold them.
        basins: If there are several, a Gaussian on each.
        crossed: As in `EmulatedDensity`.
        unspanned: Likewise.
        peak: With a `cover`, the highest log-likelihood that the emulator gives one of the runs.
    """

    bases: Tensor | None = None
    offset: Tensor | float = 0.0
    cover: list[Tensor] | None = None
    basins: Basins | None = None
    crossed: Tensor | None = None
    unspanned: float = 0.0
    peak: float = math.inf


class ReducedLikelihood(nn.Module):
    """x_r ↦ log N(y_s; G_s(x_r), C), of shape (..., r) -> (...), and differentiable.

    G_s is the model or its emulator, in the whitened output directions of the reduction. C is I for the
    model, and for an emulator that returns a tensor. If it returns a distribution with covariance S, C is S + I,
    or for a stochastic problem S floored at I.

    Under an `ObservationModel` it is the log-density of all the data, with the emulator's error allowed for. The
    directions of the outputs that the reduction leaves out are held where the runs that fit best have them.

    Args:
        problem: The inverse problem.
        reduction: Its subspaces.
        emulator: An `nn.Module` with `fit(x_r, y_s, *, weights=None)`. With "auto", `fit` takes the best on held-out
            runs of a linear fit, a Gaussian process and a neural network, and S is the covariance of its errors there.
            With `None` the model is called.
        complement_samples: Without an emulator, the number m of fixed prior draws of the discarded
            directions to call the model at. With 0 they are held at their mean.
        average: How the likelihoods L at those draws are combined: "likelihood" (E L), "sqrt" ((E √L)²),
            "log" (exp E log L) or "output" (L at the mean of the outputs).
        seed: Fixes those draws, and the global generators while the emulator is fitted.
        device: Torch's usual argument. As `.to` does, it converts the reduction and the emulator in place.
        dtype: Likewise.

    Attributes:
        runs: The runs that the emulator was fitted to, or `None`.
    """

    complement: Tensor

    @autograd()
    def __init__(
        self,
        problem: InverseProblem,
        reduction: Reduction,
        emulator: nn.Module | str | None = None,
        *,
        complement_samples: int = 0,
        average: str = "likelihood",
        seed: int | None = 0,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__()
        check_type(problem, "problem", InverseProblem)
        check_sizes(problem, reduction)
        self.model = Model(problem := as_reduced(problem, reduction), make_generator(seed, "complement"))
        check_choice(average, "average", AVERAGES)
        count = as_count(complement_samples, "complement_samples", least=0)
        if emulator is not None and (count or average != "likelihood"):
            raise ValueError(
                "complement_samples and average apply to the model itself: an emulator learns the effect of "
                "the discarded directions from its runs. Leave them out, or pass emulator=None."
            )
        self.problem = problem
        self.reduction = reduction
        self.emulator = read_emulator(emulator)
        self.average = average
        self.seed = seed
        self.fitted = Fit()
        self.runs: Runs | None = None
        self.register_buffer(
            "complement", normal(self.model.generator, max(count, 1), problem.whitened.input_dim) * (count > 0)
        )
        self.register_load_state_dict_post_hook(_follow_reduction)
        self.to(device=device, dtype=dtype)

    @autograd()
    def fit(self, runs: Runs | Training, *, weights: Any = None) -> Self:
        """Train the emulator on the runs that succeeded, with `weights` (n,) on their squared errors.

        With `weights="auto"` runs count by how well they fit the data, and a search's designed runs are left out. The
        emulator "auto" always weighs them so, and takes its linear trend from the designed ones. If `reduce` has
        already fitted it to these runs, it is not trained again.

        "auto" and a `NeuralEmulator` also learn from the derivatives that the runs carry. Any other emulator warns.
        """
        bases = [basis.detach().cpu() for basis in checked_bases(self.reduction)]
        cover = None
        basins = None
        trend = None
        if isinstance(weights, str):
            check_choice(weights, "weights", ("auto",))
        elif weights is not None and isinstance(self.emulator, Restricted):
            raise ValueError('the emulator "auto" weighs the runs itself. Leave weights out, or name an emulator.')
        if isinstance(weights, str) or isinstance(self.emulator, Restricted) or isinstance(runs, Training):
            training = training_of(self.problem, runs)
            table = training.table
            weights = training.weights(self.reduction.input.dim)
            cover, basins = training.cover(bases[0], weights)
            trend = training.trend
            sensitivities = sensitivities_of(training)
        else:
            table = RunTable(self.problem, runs)
            weights = _read_weights(self.problem, runs, weights)
            sensitivities = Sensitivities.of(self.problem, runs, table)
        if isinstance(self.emulator, Restricted):
            self.emulator = self._choose(training, bases).to(self.reduction.input.basis.device, self.complement.dtype)
        elif self.emulator is not None:
            with borrowed_globals(make_generator(self.seed, "fit")):
                _fit_emulator(self.emulator, table, bases, weights, sensitivities)
        shares = torch.ones_like(table.alphas) if weights is None else weights
        is_modelled = self.problem.whitened.observations.is_modelled
        if is_modelled:  # the unknowns depend on what is left outside V
            shares = weigh_runs(table.residuals.span().coordinates, self.reduction.input.dim).square()
        typical = self.problem.whitened.data - table.residuals.combine(shares[None] / shares.sum())[0]
        self.fitted = Fit(sketch(self.reduction), reject(typical, bases[1]), cover, basins)
        if is_modelled and self.emulator is not None:
            self.fitted = self.fitted._replace(
                crossed=crossed_limits(table), unspanned=unspanned_variance(table, trend)
            )
        if cover is not None and self.emulator is not None:
            self.fitted = self.fitted._replace(peak=self._peak(table.inputs @ bases[0]))
        self.runs = runs if isinstance(runs, Runs) else None
        return self

    def forward(self, reduced: Any, unknowns: Mapping[str, Any] | None = None, *, observation: Any = None) -> Tensor:
        """Log-likelihoods of reduced inputs, (..., r) -> (...), which are differentiable in all the arguments.

        Args:
            reduced: x_r, shape (..., r).
            unknowns: Those of an `ObservationModel`: for each name, one value or one for each row, in the user's units.
            observation: Other data than the problem's, in the user's units; shape (..., d_y), which broadcasts against
                `reduced`. Entries that the problem's own data lack are ignored, and NaN in any other gives NaN.
        """
        reduced = as_vectors(reduced, "reduced", self.reduction.input.dim)
        if observation is not None:
            reduced, observation = _paired(reduced, read_data(self.problem, observation, "observation"))
        u = self.problem.whitened.observations.unknowns.whiten(unknowns, reduced.shape[:-1])
        positions = torch.cat([reduced.double(), u.to(reduced.device)], dim=-1)
        surrogate = self.surrogate(detach=False, observation=observation)
        values = surrogate.log_likelihood(positions.reshape(-1, positions.shape[-1]).to(surrogate.data))
        return values.reshape(reduced.shape[:-1]).to(reduced)

    def surrogate(self, *, detach: bool = True, observation: Tensor | None = None) -> Any:
        # The `EmulatedModel`, or the `ProjectedModel`, in the bases as they now are; for the data (n, d_y), if given.
        problem = self.problem.whitened
        bases = [side.basis.double() for side in (self.reduction.input, self.reduction.output)]
        if self.emulator is None or problem.observations.is_modelled:  # the problem's own parts are on the CPU
            bases = [basis.cpu() for basis in bases]
        inputs, outputs = [basis.detach() for basis in bases] if detach else bases
        observation = None if observation is None else observation.to(outputs)
        data = problem.data.to(outputs) if observation is None else whiten_data(problem.observations, observation)
        data = data @ outputs
        if self.emulator is None:
            complement = self.complement.to(inputs)
            return ProjectedModel(self.model, inputs, outputs, data, complement, self.average, observation)
        parts = problem, inputs, outputs, data, self.emulator, self.fitted.offset
        if problem.observations.is_modelled:
            return EmulatedDensity(*parts, self.fitted.crossed, self.fitted.unspanned, observation)
        return EmulatedModel(*parts)

    def extra_repr(self) -> str:
        draws = f", complement_samples={len(self.complement)}, average={self.average!r}" * bool(self.complement.any())
        return f"{self.problem}{draws}"

    @torch.no_grad()
    def _peak(self, reduced: Tensor) -> float:
        problem = self.problem.whitened
        width = problem.output_dim if problem.observations.is_modelled else 0
        return float(in_blocks(self.surrogate().log_likelihood, problem.with_estimate(reduced), width).max())

    def _choose(self, training: Training, bases: list[Tensor]) -> nn.Module:
        known = self.reduction.pilot
        now = sketch(self.reduction, training)
        if known is not None and known.sketch.shape == now.shape and torch.allclose(known.sketch, now):
            return copy.deepcopy(known.emulator)
        pilot = pilot_of(training, make_generator(self.seed, "fit"), bases)
        return pilot.restrict(*(torch.eye(basis.shape[1], dtype=torch.float64) for basis in bases))

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.problem.whitened.observations.is_modelled and isinstance(self.fitted.offset, Tensor):
            state[f"{prefix}offset"] = self.fitted.offset
            state[f"{prefix}unspanned"] = torch.tensor(self.fitted.unspanned, dtype=torch.float64)
            if self.fitted.crossed is not None:
                state[f"{prefix}crossed"] = self.fitted.crossed

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        self.fitted = self.fitted._replace(bases=None)  # the emulator arrives with the bases that it belongs to
        if f"{prefix}offset" in state:
            crossed = state.pop(f"{prefix}crossed", None)
            self.fitted = self.fitted._replace(
                offset=state.pop(f"{prefix}offset").to("cpu", torch.float64, copy=True),
                unspanned=float(state.pop(f"{prefix}unspanned")),
                crossed=None if crossed is None else crossed.cpu(),
            )
        super()._load_from_state_dict(state, prefix, *rest)


def _follow_reduction(likelihood: ReducedLikelihood, _: Any) -> None:
    """A reduction that was loaded may belong to another working Gaussian."""
    likelihood.problem = likelihood.model.problem = as_reduced(likelihood.problem, likelihood.reduction)


def read_data(problem: InverseProblem, data: Any, name: str) -> Tensor:
    """Other data for a problem as (..., d_y), with their autograd history. Labels are matched to the problem's."""
    if is_labelled(data):
        values, labels = read_labelled(data, name, rows=getattr(data, "ndim", 1) > 1)
        data = match_outputs(problem, values, labels, name)
    return as_vectors(data, name, problem.output_dim)


def _paired(reduced: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Inputs (..., r) that are broadcast against data, and the data of each of them as rows (n, d_y)."""
    try:
        batch = torch.broadcast_shapes(reduced.shape[:-1], data.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"reduced has shape {tuple(reduced.shape)} and observation {tuple(data.shape)}, whose leading dimensions "
            "do not broadcast. Give one observation for each row, or use reduced[:, None] to get all pairs."
        ) from None
    return reduced.expand(*batch, -1), data.expand(*batch, -1).reshape(-1, data.shape[-1])


def check_ready(likelihood: ReducedLikelihood) -> None:
    """Refuse a likelihood that MCMC would turn into a wrong posterior."""
    now = sketch(likelihood.reduction)
    then = likelihood.fitted.bases
    if likelihood.emulator is None:
        likelihood.model.require_gradients('Give ReducedLikelihood an emulator, such as "auto", and fit it.')
    elif then is not None and (now - then).abs().max() > _DRIFT:
        raise ValueError("the bases have changed since the emulator was fitted. Call likelihood.fit(runs) again.")
    elif likelihood.problem.whitened.observations.is_modelled and not isinstance(likelihood.fitted.offset, Tensor):
        raise ValueError("an ObservationModel needs all outputs, which only runs show. Call likelihood.fit(runs).")


def read_emulator(emulator: Any) -> nn.Module | None:
    """Refuse anything but `None`, "auto" and a module that can be fitted."""
    if isinstance(emulator, str) and emulator == "auto":
        return Restricted(LinearEmulator())
    can_fit = isinstance(emulator, nn.Module) and callable(getattr(emulator, "fit", None))
    if not (emulator is None or can_fit or isinstance(emulator, Restricted)):
        raise TypeError(
            "emulator must be an nn.Module with a method fit(x_r, y_s, *, weights=None), such as GPEmulator(), or "
            f'"auto"; got {describe(emulator)}.'
        )
    return emulator


def _read_weights(problem: InverseProblem, runs: Runs, weights: Any) -> Tensor | None:
    if weights is None:
        return None
    weights = as_tensor(weights, "weights").double()
    if weights.shape != (len(runs),):
        raise ValueError(f"weights has shape {tuple(weights.shape)}; expected ({len(runs)},), one per run.")
    return weights[succeeded(problem, runs)]


def _fit_emulator(
    emulator: Any, table: RunTable, bases: list[Tensor], weights: Tensor | None, sensitivities: Sensitivities | None
) -> None:
    inputs = table.inputs @ bases[0]
    outputs = table.outputs(bases[1])
    emulator.train()
    if sensitivities and type(emulator) is NeuralEmulator:
        reduced = sensitivities.of_inputs(bases[0]).of_outputs(bases[1])
        fit_network(emulator, Lesson.of(inputs, outputs, reduced, weights))
    else:
        if sensitivities:
            warnings.warn(
                f"A {type(emulator).__name__} learns from the runs' outputs alone, and not from their derivatives. "
                'Use the emulator "auto" or a NeuralEmulator, or make the runs without jacobians=.',
                stacklevel=4,
            )
        emulator.fit(cast(inputs, emulator), cast(outputs, emulator), weights=weights)
    emulator.eval()
