"""The inverse problem."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.conventions.contexts import autograd
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import in_blocks
from torchlis.problem.noise import OutputWhitening, read_noise
from torchlis.problem.priors import read_prior
from torchlis.problem.whitening import Whitening, standard_log_density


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
        self.forward, self.prior, self.noise, self.stochastic = forward, prior, noise, bool(stochastic)
        observation = _read_observation(observation)
        self._adopt(observation, *read_prior(prior), *read_noise(noise, observation.double()))

    @property
    def dtype(self) -> torch.dtype:
        return self._like().dtype

    @property
    def device(self) -> torch.device:
        return self._like().device

    def __repr__(self) -> str:
        return f"InverseProblem({self.input_dim} inputs, {self.output_dim} outputs, stochastic={self.stochastic})"

    def _adopt(
        self,
        observation: Tensor,
        input_map: Whitening,
        shapes: dict[str, torch.Size],
        like: Tensor,
        output_map: OutputWhitening,
        target: Tensor,
    ) -> None:
        """Take on all that the algorithms see of a problem, and that a file keeps of it."""
        self.observation, self._target, self._shapes, self._prior_like = observation, target, shapes, like
        self._input_map, self._output_map, self._bounds = input_map, output_map, input_map.bounds()
        self.input_dim, self.output_dim = input_map.size, len(observation)
        self.truth: Tensor | None = None

    def _like(self) -> Tensor:
        """A tensor of the model's, else one like the prior's draws."""
        model = self.forward
        tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        return next((tensor for tensor in tensors if tensor.is_floating_point()), self._prior_like)

    def _names(self) -> Iterator[str]:
        """That of each parameter."""
        for name, shape in self._shapes.items():
            yield from (f"{name}[{index}]" if shape else name for index in range(shape.numel()))

    def _require_room(self, runs: int, mend: str) -> None:
        """Refuse a number of runs that would not fit in memory beside their whitened copy."""
        size = 2 * runs * (self.input_dim + self.output_dim) * self.dtype.itemsize
        require_memory(size, f"{runs:,} runs of {self.input_dim:,} inputs and {self.output_dim:,} outputs", mend)

    def _log_likelihood(self, outputs: Tensor) -> Tensor:
        """Of whitened outputs, up to a constant; (..., d_y) -> (...)."""
        return standard_log_density(self._target - outputs)

    def _to_user(self, z: Tensor) -> Tensor:
        """Whitened inputs in the user's units and dtype."""
        return in_blocks(lambda rows: round_inside(self._input_map.inv(rows), self._bounds, self.dtype), z)


def round_inside(x: Tensor, bounds: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to `dtype`, and keep strictly within bounds (2, d) that rounding would reach or cross."""
    if not bounds.isfinite().any():
        return x.to(dtype).clamp(torch.finfo(dtype).min, torch.finfo(dtype).max)
    low, high = bounds.to(x.device, dtype)
    tiny = torch.finfo(dtype).tiny
    return x.to(dtype).clamp(low.nextafter(high).maximum(low + tiny), high.nextafter(low).minimum(high - tiny))


def _read_observation(observation: Any) -> Tensor:
    values = torch.atleast_1d(as_tensor(observation, "observation").cpu())
    if values.ndim != 1:
        raise ValueError(f"observation has shape {tuple(values.shape)}; expected (d_y,). Flatten it.")
    if values.isinf().any():
        raise ValueError("observation holds Inf. Mark a missing value with NaN.")
    if values.isnan().all():
        raise ValueError("observation is empty or all NaN. Give at least one value.")
    return values
