"""The inverse problem."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.conventions.contexts import autograd
from torchlis.problem.noise import read_noise
from torchlis.problem.observations import Observations
from torchlis.problem.priors import read_prior
from torchlis.problem.whitened import WhitenedProblem
from torchlis.problem.whitening import Whitening


class InverseProblem:
    """Find x from y = forward(x) + η, with x ~ prior and η ~ noise.

    Args:
        forward: An `nn.Module` or callable on tensors, (n, d_x) -> (n, d_y); a `Simulator`; or `None`
            when the runs are made elsewhere. It is called in the dtype of its parameters and
            buffers, else in that of the prior.
        prior: A torch or Pyro distribution, a frozen continuous SciPy one, or a dict of named ones laid
            end to end. SciPy's count as float64.
        noise: A `Normal` (one scale, or one per output), `MultivariateNormal` or
            `LowRankMultivariateNormal`, or a list of them as diagonal blocks.
        observation: The data y, shape (d_y,). NaN marks a missing value.
        stochastic: The model's own runs already scatter by `noise`.

    Attributes:
        input_dim: d_x.
        output_dim: d_y.
        dtype: The dtype in which the model is called and results are returned.
        device: Likewise.
        truth: The parameters that made the data of a simulated example, else `None`.
    """

    @autograd()
    def __init__(
        self,
        forward: Callable[[Tensor], Any] | None,
        prior: Any,
        noise: Any,
        observation: Any,
        *,
        stochastic: bool = False,
    ) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be an nn.Module, a callable, a Simulator or None; got {describe(forward)}.")
        self.forward, self.prior, self.noise, observation = forward, prior, noise, _read_observation(observation)
        self._adopt(observation, *read_prior(prior), read_noise(noise, observation.double(), bool(stochastic)))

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
        self.whitened.observations.stochastic = bool(value)

    def __repr__(self) -> str:
        return f"InverseProblem({self.input_dim} inputs, {self.output_dim} outputs, stochastic={self.stochastic})"

    def _adopt(
        self, observation: Tensor, prior: Whitening, shapes: dict[str, torch.Size], like: Tensor, data: Observations
    ) -> None:
        self.observation, self._prior_like = observation, like
        self.whitened = WhitenedProblem(prior, shapes, data, self._dtype)
        self.input_dim, self.output_dim = prior.size, len(observation)
        self.truth: Tensor | None = None

    def _dtype(self) -> torch.dtype:
        return self._like().dtype

    def _like(self) -> Tensor:
        """A tensor of the model's, else one like the prior's draws."""
        model = self.forward
        tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        return next((tensor for tensor in tensors if tensor.is_floating_point()), self._prior_like)


def _read_observation(observation: Any) -> Tensor:
    values = torch.atleast_1d(as_tensor(observation, "observation").cpu())
    if values.ndim != 1:
        raise ValueError(f"observation has shape {tuple(values.shape)}; expected (d_y,). Flatten it.")
    if values.isinf().any():
        raise ValueError("observation holds Inf. Mark a missing value with NaN.")
    if values.isnan().all():
        raise ValueError("observation is empty or all NaN. Give at least one value.")
    return values
