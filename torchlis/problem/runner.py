"""The one place where the user's model is called."""

import warnings
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.arguments import as_tensor, check_type
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals
from torchlis.problem.problem import InverseProblem, succeeded
from torchlis.problem.runs import Runs
from torchlis.problem.simulator import Simulator

_JACOBIAN_ROWS = 128  # rows whose autograd graph is held at once


class NoGradients(ValueError):
    """The model cannot be differentiated."""


class Runner:
    """Calls a problem's model on whitened inputs, checks what it returns, and keeps count.

    Attributes:
        runs: Every run made through `run`.
        calls: The number of forward rows so far.
        gradients: The number of rows of Jacobian products so far.
    """

    def __init__(self, problem: InverseProblem, generator: Generator) -> None:
        check_type(problem, "problem", InverseProblem)
        self.problem, self.generator = problem, generator
        empty = [torch.empty(0, width, dtype=problem.dtype) for width in (problem.input_dim, problem.output_dim)]
        self.runs = Runs(*empty)
        self.calls = self.gradients = 0

    @property
    def spent(self) -> int:
        """What counts against a budget."""
        return self.calls + self.gradients

    def run(self, z: Tensor, alpha: float, *, least: int = 2) -> Runs:
        """Run the model at z (n, d_x), drawn at level α. Stop if under a tenth succeed, or under `least`."""
        x = self.problem._to_user(z.detach())
        # A few rows go first, so that a wrong shape costs little; never a square block, which would
        # hide a transpose. A pool of workers would only idle meanwhile.
        trial = 3 if self.problem.output_dim == 2 else 2
        whole = self.calls or len(x) < 2 * trial or getattr(self.problem.forward, "executor", None)
        with torch.no_grad(), borrowed_globals(self.generator):
            outputs = torch.cat([self._call(rows) for rows in ([x] if whole else [x[:trial], x[trial:]])])
        batch = Runs(x, outputs, alphas=alpha)
        batch.ids += len(self.runs)
        batch.failed = ~succeeded(self.problem, outputs)
        self.runs += batch
        if (good := int((~batch.failed).sum())) < max(min(least, len(batch)), len(batch) // 10):
            error = getattr(self.problem.forward, "last_error", None)
            cause = f"raised an error (the last: {error!r}) or returned" if error else "returned"
            stop: Any = ValueError(
                f"only {good} of {len(batch)} model runs succeeded, too few to go on; the others {cause} NaN or Inf. "
                "Mend the model, or narrow the prior to where it works. This error's `runs` holds all runs so far."
            )
            stop.runs = self.runs
            raise stop from error
        return batch

    def evaluate(self, z: Tensor) -> Tensor:
        """Whitened outputs at z (n, d_x), with their autograd history. The runs are not kept."""
        x = self.problem._to_user(z)
        if x.requires_grad:
            outputs = self._call_with_gradients(x)
            self.gradients += len(x)
        else:
            outputs = self._call(x)
        return self.problem._output_map(outputs.double())

    @autograd()
    def pull_back(self, z: Tensor, cotangents: Tensor) -> Tensor:
        """Products vᵀ∇G of the whitened model at z (n, d_x), for vectors v (m, n, d_y); shape (m n, d_x)."""
        rows = z.detach().clone().requires_grad_()
        with borrowed_globals(self.generator):
            outputs = self.evaluate(rows)
        self.gradients += len(rows) * (len(cotangents) - 1)
        return torch.cat([torch.autograd.grad(outputs, rows, v, retain_graph=True)[0] for v in cotangents])

    def jacobians(self, z: Tensor) -> Tensor:
        """Jacobians of the whitened model at z (n, d_x), shape (n, d_y, d_x)."""
        units = torch.eye(len(self.problem._target), dtype=torch.float64)[:, None]
        blocks = [self.pull_back(rows, units.expand(-1, len(rows), -1)) for rows in z.split(_JACOBIAN_ROWS)]
        return torch.cat([block.unflatten(0, (len(units), -1)).transpose(0, 1) for block in blocks])

    @autograd()
    def require_gradients(self, mend: str) -> None:
        """Refuse a model that MCMC cannot work on, with `mend` as the way out. Costs one run at most."""
        if self.problem.stochastic:
            raise NoGradients(f"the model is stochastic, so MCMC on it has no fixed target. {mend}")
        try:
            with borrowed_globals(self.generator):
                self.evaluate(self.problem._input_map.draw(1, self.generator).requires_grad_())
        except NoGradients as error:
            raise NoGradients(f"{error}. {mend}") from None

    def has_gradients(self) -> bool:
        """Whether the model is deterministic and differentiable. Costs one run and one gradient at most."""
        try:
            self.require_gradients("")
        except NoGradients:
            return False
        return True

    def warn_of_failures(self) -> None:
        """Say how many runs failed, if any did."""
        if failed := int(self.runs.failed.sum()):
            error = getattr(self.problem.forward, "last_error", None)
            warnings.warn(
                f"{failed} of {len(self.runs)} model runs failed (NaN or Inf); they were left out and replaced."
                + (f" The last error was {error!r}." if error else ""),
                stacklevel=4,
            )

    def _call_with_gradients(self, x: Tensor) -> Tensor:
        if isinstance(self.problem.forward, Simulator):
            raise NoGradients("the model is a Simulator, which has no gradients")
        try:
            outputs = self._call(x)
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise NoGradients("the model leaves torch, so it has no gradients") from error
        if not outputs.requires_grad:
            raise NoGradients("the model's outputs carry no gradients")
        return outputs

    def _call(self, x: Tensor) -> Tensor:
        if self.problem.forward is None:
            raise ValueError(
                "forward is None, so the model cannot be run here. Give the problem a model, or work from "
                "runs made elsewhere with an emulator."
            )
        try:
            result = self.problem.forward(x.clone())  # a model may write into its input
        except RuntimeError as error:
            error.add_note(
                f"torchlis called the model with a {x.dtype} tensor of shape {tuple(x.shape)}. The width is the "
                "prior's; the dtype is that of the model's parameters, else the prior's."
            )
            raise
        self.calls += len(x)
        is_ready = isinstance(result, Tensor) and result.is_floating_point()
        outputs = result if is_ready else as_tensor(result, "the model's result")
        expected = (len(x), self.problem.output_dim)
        if outputs.shape == expected[:1] and expected[1] == 1:
            return outputs[:, None]
        if outputs.shape == (len(x), 1) and outputs.isnan().all():  # failed runs that never showed a width
            return outputs.expand(expected)
        if outputs.shape != expected:
            hint = "Transpose it?" if outputs.shape == expected[::-1] else "Does it match the observation?"
            raise ValueError(
                f"the model (forward) returned shape {tuple(outputs.shape)} for {len(x)} inputs; "
                f"expected {expected}, one row per input. {hint}"
            )
        return outputs
