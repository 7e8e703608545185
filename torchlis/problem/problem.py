"""The inverse problem."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor, check_type, describe
from torchlis.conventions.contexts import autograd
from torchlis.problem.noise import read_noise
from torchlis.problem.priors import read_prior
from torchlis.problem.runs import Runs
from torchlis.problem.whitening import standard_log_density


class InverseProblem:
    """Find x from y = forward(x) + η, with x ~ prior and η ~ noise.

    Args:
        forward: An `nn.Module` or callable on tensors, (n, d_x) -> (n, d_y); a `Simulator`; or `None`
            when the runs are made elsewhere. It is called in the dtype of its parameters and
            buffers, else in that of the prior.
        prior: A torch or Pyro distribution, or a dict of named ones laid end to end.
        noise: A `Normal` (one scale, or one per output), `MultivariateNormal` or
            `LowRankMultivariateNormal`, or a list of them as diagonal blocks.
        observation: The data y, shape (d_y,). NaN marks a missing value.
        stochastic: The model's own runs already scatter by `noise`.

    Attributes:
        input_dim: d_x.
        output_dim: d_y.
        dtype: The dtype in which the model is called and results are returned.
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
        self.observation = _read_observation(observation)
        self.truth: Tensor | None = None
        self._input_map, self._shapes, self._prior_dtype = read_prior(prior)
        self._output_map, self._target = read_noise(noise, self.observation.double())
        self._bounds = self._input_map.bounds()
        self.input_dim, self.output_dim = self._input_map.size, len(self.observation)

    @property
    def dtype(self) -> torch.dtype:
        model = self.forward
        tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), self._prior_dtype)

    def __repr__(self) -> str:
        return f"InverseProblem({self.input_dim} inputs, {self.output_dim} outputs, stochastic={self.stochastic})"

    def _log_likelihood(self, outputs: Tensor) -> Tensor:
        """Of whitened outputs, up to a constant; (..., d_y) -> (...)."""
        return standard_log_density(self._target - outputs)

    def _to_user(self, z: Tensor) -> Tensor:
        """Whitened inputs in the user's units and dtype."""
        return round_inside(self._input_map.inv(z), self._bounds, self.dtype)


class WhitenedRuns(NamedTuple):
    """The runs that succeeded, in float64: z (n, d_x), outputs with unit noise (n, d_y), levels (n,)."""

    inputs: Tensor
    outputs: Tensor
    alphas: Tensor


def whiten_runs(problem: InverseProblem, runs: Runs, *, least: int = 2) -> WhitenedRuns:
    """Check that runs belong to the problem, leave out the failed ones and whiten the rest."""
    check_type(problem, "problem", InverseProblem)
    check_type(runs, "runs", Runs)
    if (runs.inputs.shape[1], runs.outputs.shape[1]) != (problem.input_dim, problem.output_dim):
        raise ValueError(
            f"runs has inputs {tuple(runs.inputs.shape)} and outputs {tuple(runs.outputs.shape)}; this problem "
            f"needs (n, {problem.input_dim}) and (n, {problem.output_dim}), one row per run."
        )
    x, (low, high) = runs.inputs.double(), problem._bounds
    inputs = problem._input_map(round_inside(x, problem._bounds, torch.float64))
    rounding = torch.finfo(runs.inputs.dtype).eps * x.abs()
    if (outside := ((x + rounding < low) | (x - rounding > high) | ~inputs.isfinite()).any(1)).any():
        raise ValueError(
            f"runs has {int(outside.sum())} rows with inputs outside the prior's support, the first at row "
            f"{int(outside.nonzero()[0])}. Remove them, or widen the prior."
        )
    good = succeeded(problem, runs.outputs)
    if good.sum() < least:
        raise ValueError(f"runs has {int(good.sum())} successful rows of {len(runs)}. Give at least {least}.")
    return WhitenedRuns(inputs[good], problem._output_map(runs.outputs[good].double()), runs.alphas[good])


def succeeded(problem: InverseProblem, outputs: Tensor) -> Tensor:
    """Mark the rows of model outputs that are finite wherever there is an observation."""
    return outputs[:, problem._output_map.observed].isfinite().all(1)


def round_inside(x: Tensor, bounds: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to `dtype`, and keep strictly within bounds (2, d) that rounding would reach or cross."""
    low, high = bounds.to(dtype)
    tiny = torch.finfo(dtype).tiny
    return x.to(dtype).clamp(low.nextafter(high).maximum(low + tiny), high.nextafter(low).minimum(high - tiny))


def _read_observation(observation: Any) -> Tensor:
    values = torch.atleast_1d(as_tensor(observation, "observation"))
    if values.ndim != 1:
        raise ValueError(f"observation has shape {tuple(values.shape)}; expected (d_y,). Flatten it.")
    if values.isinf().any():
        raise ValueError("observation holds Inf. Mark a missing value with NaN.")
    if values.isnan().all():
        raise ValueError("observation is empty or all NaN. Give at least one value.")
    return values
