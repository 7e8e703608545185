"""The likelihood of the reduced data, as a function of the reduced inputs."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_count, as_tensor, as_vectors, check_choice, describe
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals, make_generator, normal
from torchlis.emulation.laws import log_likelihood
from torchlis.linalg.bases import reject
from torchlis.problem.problem import InverseProblem, succeeded, whiten_runs
from torchlis.problem.runner import Runner
from torchlis.problem.runs import Runs
from torchlis.reduction.reduction import Reduction, check_sizes
from torchlis.reduction.subspace import checked_basis

# Each takes the log-likelihoods (n, m) at m draws of the discarded directions.
_AVERAGES: dict[str, Callable[[Tensor], Tensor]] = {
    "likelihood": lambda values: values.logsumexp(1) - math.log(values.shape[1]),
    "sqrt": lambda values: 2 * ((values / 2).logsumexp(1) - math.log(values.shape[1])),
    "log": lambda values: values.mean(1),
    "output": lambda values: values[:, 0],
}


class ReducedLikelihood(nn.Module):
    """x_r ↦ log N(y_s; G_s(x_r), C), of shape (..., r) -> (...), and differentiable.

    G_s is the model or its emulator, in the whitened output directions of the reduction. C is I for the
    model, and for an emulator that returns a tensor. If it returns a law with covariance S, C is S + I,
    or for a stochastic problem S floored at I.

    Args:
        problem: The inverse problem.
        reduction: Its subspaces.
        emulator: An `nn.Module` with `fit(x_r, y_s, *, weights=None)`. With `None` the model is called.
        complement_samples: Without an emulator, the number m of fixed prior draws of the discarded
            directions to call the model at. With 0 they are held at their mean.
        average: How the likelihoods L at those draws are combined: "likelihood" (E L), "sqrt" ((E √L)²),
            "log" (exp E log L) or "output" (L at the mean of the outputs).
        seed: Fixes those draws, and the global generators while the emulator is fitted.

    Attributes:
        runs: The runs that the emulator was fitted to, or `None`.
    """

    complement: Tensor

    @autograd()
    def __init__(
        self,
        problem: InverseProblem,
        reduction: Reduction,
        emulator: nn.Module | None = None,
        *,
        complement_samples: int = 0,
        average: str = "likelihood",
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        generator = make_generator(seed, "complement")
        self._runner = Runner(problem, generator)
        check_sizes(problem, reduction)
        check_choice(average, "average", _AVERAGES)
        count = as_count(complement_samples, "complement_samples", least=0)
        if emulator is not None:
            check_emulator(emulator)
        if emulator is not None and (count or average != "likelihood"):
            raise ValueError(
                "complement_samples and average apply to the model itself: an emulator learns the effect of "
                "the discarded directions from its runs. Leave them out, or pass emulator=None."
            )
        self.problem, self.reduction, self.emulator, self.average = problem, reduction, emulator, average
        self.runs: Runs | None = None
        self._seed, self._fitted_bases = seed, [torch.empty(0), torch.empty(0)]
        self.register_buffer("complement", normal(generator, max(count, 1), problem.input_dim) * (count > 0))

    @autograd()
    def fit(self, runs: Runs, *, weights: Any = None) -> Self:
        """Train the emulator on the runs that succeeded, with `weights` (n,) on their squared errors."""
        inputs, outputs, _ = whiten_runs(self.problem, runs)
        bases = [basis.detach() for basis in self._checked_bases()]
        if weights is not None:
            weights = as_tensor(weights, "weights").double()
            if weights.shape != (len(runs),):
                raise ValueError(f"weights has shape {tuple(weights.shape)}; expected ({len(runs)},), one per run.")
            weights = weights[succeeded(self.problem, runs.outputs)]
        if self.emulator is not None:
            emulator: Any = self.emulator
            with borrowed_globals(make_generator(self._seed, "fit")):
                emulator.train()
                emulator.fit(self._cast(inputs @ bases[0]), self._cast(outputs @ bases[1]), weights=weights)
                emulator.eval()
        self._remember(runs)
        return self

    def forward(self, reduced: Any) -> Tensor:
        """Log-likelihoods of reduced inputs, (..., r) -> (...)."""
        reduced = as_vectors(reduced, "reduced", self.reduction.input.dim)
        rows = reduced.reshape(-1, reduced.shape[-1]).double()
        inputs, outputs = self.reduction.input.basis.double(), self.reduction.output.basis.double()
        target = self.problem._target @ outputs
        if self.emulator is not None:
            values = log_likelihood(self.emulator(self._cast(rows)), target, len(rows), self.problem.stochastic)
        else:
            inputs = inputs if rows.requires_grad else inputs.detach()  # so that values alone need no gradients
            z = (rows @ inputs.T)[:, None] + reject(self.complement.double(), inputs)
            predicted = (self._runner.evaluate(z.flatten(0, 1)) @ outputs).unflatten(0, z.shape[:2])
            if self.average == "output":
                predicted = predicted.mean(1, keepdim=True)
            each = log_likelihood(predicted.flatten(0, 1), target, predicted.shape[:2].numel(), False)
            values = _AVERAGES[self.average](each.reshape(predicted.shape[:2]))
        return values.reshape(reduced.shape[:-1]).to(reduced.dtype)

    def _remember(self, runs: Runs) -> None:
        """Note what the emulator was fitted to."""
        self.runs, self._fitted_bases = runs, [basis.detach().clone() for basis in self._checked_bases()]

    def _check_ready(self) -> None:
        """Refuse a likelihood that MCMC would turn into a wrong posterior."""
        bases = self._checked_bases()
        if self.emulator is None:
            self._runner.require_gradients("Give ReducedLikelihood an emulator, such as GPEmulator(), and fit it.")
        elif self.runs is not None and any(
            (basis - fitted).abs().max() > 1e-6 for basis, fitted in zip(bases, self._fitted_bases, strict=True)
        ):
            raise ValueError("the bases have changed since the emulator was fitted. Call likelihood.fit(runs) again.")

    def _checked_bases(self) -> list[Tensor]:
        return [checked_basis(getattr(self.reduction, side), f"reduction.{side}") for side in ("input", "output")]

    def _cast(self, rows: Tensor) -> Tensor:
        """Into the dtype of the emulator's parameters, if it has any."""
        return rows.to(next(self.emulator.parameters(), rows).dtype) if self.emulator is not None else rows


def check_emulator(emulator: Any) -> None:
    """Refuse anything but a module that can be fitted."""
    if not isinstance(emulator, nn.Module) or not callable(getattr(emulator, "fit", None)):
        raise TypeError(
            f"emulator must be an nn.Module with a method fit(x_r, y_s, *, weights=None), such as GPEmulator(); "
            f"got {describe(emulator)}."
        )
