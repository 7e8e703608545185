"""The inverse problem."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchlis.conventions.arguments import as_count, describe, listed
from torchlis.conventions.attributes import refuse_change
from torchlis.conventions.contexts import autograd
from torchlis.conventions.labels import Labels, read_labelled
from torchlis.conventions.seeds import make_generator
from torchlis.noise.noise import read_noise
from torchlis.noise.observations import Observations
from torchlis.priors.priors import read_prior
from torchlis.priors.whitening import Whitening
from torchlis.problem.whitened import WhitenedProblem

_POSED = "prior", "noise", "observation", "input_dim", "output_dim"
_COARSE = 1e-4  # a dtype's step, over the prior's sd, at which a posterior 1,000 times narrower spans only ten steps
_DRAWS = 8  # enough to tell an sd to within a factor of ten


class InverseProblem:
    """Find x from y = forward(x) + η, with x ~ prior and η ~ noise.

    The prior, the noise and the observation cannot be changed. Pose a new problem instead.

    Args:
        forward: An `nn.Module` or callable on tensors, (n, d_x) -> (n, d_y); a `Simulator`; or `None`
            when the runs are made elsewhere. It is called in the dtype of its parameters and
            buffers, else in that of the prior. A `Simulator` gets float64 wherever that dtype would be too coarse.
        prior: A torch or Pyro distribution, a frozen continuous SciPy one, or a dict of named ones laid
            end to end. SciPy's count as float64. A number in the dict fixes that parameter. Or a Pyro model with no
            arguments, whose sample sites are the parameters and may depend on each other.
        noise: A `Normal` (one scale, or one per output), `MultivariateNormal` or
            `LowRankMultivariateNormal`; a list of them as diagonal blocks; or a dict of them by the data's labels.
            Any other noise, or one with unknown parameters, is an `ObservationModel`.
        observation: The data y, shape (d_y,), or an array of any shape that the outputs have too, which is then
            flattened. NaN marks a missing value. If it is a dict, or an object of pandas or xarray,
            all outputs that have labels too are matched to it by these.
        stochastic: The model's own runs already scatter by `noise`.
        batch_size: The most rows that `forward` gets in one call, for a model that needs much memory. By default
            a call has up to about 8 million inputs and outputs in all.

    Attributes:
        input_dim: d_x, with the fixed parameters.
        output_dim: The number of the model's outputs: d_y, unless an `ObservationModel` states its own `outputs`.
        dtype: The dtype in which the model is called and results are returned.
        device: Likewise.
        truth: The parameters that made the data of a simulated example, else `None`.
    """

    input_dim: int
    output_dim: int
    truth: Tensor | None
    whitened: WhitenedProblem
    _batch_size: int | None = None
    _observation: Tensor
    _prior_like: Tensor
    _shape: tuple[int, ...]  # of one run's outputs, which is that of the observation if they are paired

    @autograd()
    def __init__(
        self,
        forward: Callable[[Tensor], Any] | None,
        prior: Any,
        noise: Any,
        observation: Any,
        *,
        stochastic: bool = False,
        batch_size: int | None = None,
    ) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be an nn.Module, a callable, a Simulator or None; got {describe(forward)}.")
        values, labels, shape = _read_observation(observation)
        self.forward, self.prior, self.noise = forward, prior, noise
        _pose(self, values, *read_prior(prior), read_noise(noise, values.double(), labels, shape))
        self._shape = shape if self.whitened.observations.is_paired else (self.output_dim,)
        self.stochastic = stochastic
        self.batch_size = batch_size
        _warn_of_cut_gradients(prior=prior, noise=noise, observation=observation)
        getattr(forward, "learn_names", lambda _: None)(self)  # a `Simulator` with templates needs them
        if both := [name for name in self.whitened.observations.unknowns.shapes if name in self.whitened.shapes]:
            raise ValueError(
                f"{listed(both)} is both a parameter and an unknown of the ObservationModel. The model gets the "
                "parameters, and the function gets the unknowns, so keep it in one of the two or rename one."
            )

    @property
    def observation(self) -> Tensor:
        return self._observation.clone()

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype()

    @property
    def device(self) -> torch.device:
        return self._like().device

    @property
    def stochastic(self) -> bool:
        return self.whitened.observations.stochastic

    @stochastic.setter
    def stochastic(self, value: bool) -> None:
        if value and self.whitened.observations.is_modelled:
            raise ValueError(
                "stochastic=True says that the runs scatter by a known Gaussian noise, so it cannot go with an "
                "ObservationModel. Give that Gaussian as noise, or make the model return its expected outputs."
            )
        self.whitened.observations.stochastic = bool(value)

    @property
    def batch_size(self) -> int | None:
        return self._batch_size

    @batch_size.setter
    def batch_size(self, value: int | None) -> None:
        self._batch_size = None if value is None else as_count(value, "batch_size")

    def with_observations(self, observations: Observations) -> "InverseProblem":
        # The same problem under another working Gaussian. The user's own is never changed, so jobs repeat.
        if observations is self.whitened.observations:
            return self
        view = copy.copy(self)
        view.whitened = WhitenedProblem(self.whitened.prior, self.whitened.shapes, observations, view._dtype)
        return view

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_change(self, name, _POSED, "Pose a new one: InverseProblem(problem.forward, prior, noise, observation).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"InverseProblem({self.input_dim} inputs, {self.output_dim} outputs, stochastic={self.stochastic})"

    def _dtype(self) -> torch.dtype:
        takes_any = self.forward is None or getattr(self.forward, "is_outside_torch", False)
        return torch.float64 if takes_any and self._needs_float64 else self._like().dtype

    @cached_property
    def _needs_float64(self) -> bool:
        """Whether the prior's own dtype would round a fixed value, or blur a parameter that is large beside its sd."""
        prior = self.whitened.prior
        if self._prior_like.dtype == torch.float64 or prior is not self.whitened.free_prior:
            return True
        x = prior.inv(prior.draw(_DRAWS, make_generator(0, "prior")))
        return bool((torch.finfo(self._prior_like.dtype).eps * x.abs().amin(0) > _COARSE * x.std(0)).any())

    def _like(self) -> Tensor:
        """A tensor of the model's, else one like the prior's draws."""
        model = self.forward
        tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        return next((tensor for tensor in tensors if tensor.is_floating_point()), self._prior_like)


def data_by_output(problem: InverseProblem) -> Tensor:
    """The datum of each output, with NaN for a forecast. If they are not paired, it is where the data pull each."""
    observations = problem.whitened.observations
    return problem.observation if observations.is_paired else observations.outputs(0 * observations.data)


def restore_problem(
    observation: Tensor, prior: Whitening, shapes: dict[str, torch.Size], like: Tensor, data: Observations
) -> InverseProblem:
    """A problem with no model, from what a file keeps of it. It has the dtype of `like`."""
    problem = object.__new__(InverseProblem)
    vars(problem).update(forward=None, prior=None, noise=None, _needs_float64=False, _shape=(data.whitening.size,))
    _pose(problem, observation, prior, shapes, like, data)
    return problem


def with_data(problem: InverseProblem, observation: Tensor) -> InverseProblem:
    """The problem with other data (d_y,), which may have other gaps. Its prior is not read again."""
    other = copy.copy(problem)
    whitened = problem.whitened
    data = read_noise(problem.noise, observation.double(), whitened.observations.whitening.labels, problem._shape)
    other._observation = observation
    other.whitened = WhitenedProblem(whitened.prior, whitened.shapes, data, other._dtype)
    other.stochastic = problem.stochastic
    other.truth = None
    return other


def _pose(
    problem: InverseProblem,
    observation: Tensor,
    prior: Whitening,
    shapes: dict[str, torch.Size],
    like: Tensor,
    data: Observations,
) -> None:
    problem._observation, problem._prior_like, problem.truth = observation, like, None
    problem.whitened = WhitenedProblem(prior, shapes, data, problem._dtype)
    problem.input_dim, problem.output_dim = prior.size, data.whitening.size


def _warn_of_cut_gradients(**arguments: Any) -> None:
    if cut := [name for name, argument in arguments.items() if _requires_grad(argument)]:
        warnings.warn(
            f"A problem keeps only the values of {listed(cut)}, so no gradient will reach them. Detach them if none "
            "is wanted. Gradients do reach the arguments of likelihood(x, unknowns, observation=y).",
            stacklevel=4,
        )


def _requires_grad(value: Any) -> bool:
    if isinstance(value, Distribution):
        return any(_requires_grad(part) for part in vars(value).values() if isinstance(part, Tensor | Distribution))
    if isinstance(value, Mapping | list | tuple):
        return any(map(_requires_grad, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Tensor) and value.requires_grad


def _read_observation(observation: Any) -> tuple[Tensor, Labels | None, tuple[int, ...]]:
    """Its values (d_y,), their labels, and the shape that they came in."""
    values, labels = read_labelled(observation, "observation")
    shape = tuple(getattr(observation, "shape", values.shape))
    values = values.detach().cpu().flatten()
    if values.isinf().any():
        raise ValueError("observation holds Inf. Mark a missing value with NaN.")
    if values.isnan().all():
        raise ValueError("observation is empty or all NaN. Give at least one value.")
    return values, labels, shape
