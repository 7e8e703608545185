"""The likelihood of the reduced data, as a function of the reduced inputs."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_count, as_tensor, as_vectors, check_choice, describe
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals, make_generator, normal, probes
from torchlis.emulation.predictions import log_likelihood, predicted_mean
from torchlis.linalg.bases import reject
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction, check_sizes
from torchlis.reduction.subspace import checked_basis
from torchlis.running.runner import Runner
from torchlis.running.runs import Runs
from torchlis.running.table import RunTable, succeeded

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
        self._seed = seed
        self._fitted_bases: Tensor | None = None
        self.register_buffer("complement", normal(generator, max(count, 1), problem.input_dim) * (count > 0))

    @autograd()
    def fit(self, runs: Runs, *, weights: Any = None) -> Self:
        """Train the emulator on the runs that succeeded, with `weights` (n,) on their squared errors."""
        table, (inputs, outputs) = RunTable(self.problem, runs), (basis.detach() for basis in self._checked_bases())
        if weights is not None:
            weights = as_tensor(weights, "weights").double()
            if weights.shape != (len(runs),):
                raise ValueError(f"weights has shape {tuple(weights.shape)}; expected ({len(runs)},), one per run.")
            weights = weights[succeeded(self.problem, runs)]
        self._fit_reduced(table.inputs @ inputs, table.outputs(outputs), weights)
        self.runs, self._fitted_bases = runs, self._sketch_bases()
        return self

    def forward(self, reduced: Any) -> Tensor:
        """Log-likelihoods of reduced inputs, (..., r) -> (...)."""
        reduced = as_vectors(reduced, "reduced", self.reduction.input.dim)
        values = self._of_data(reduced.reshape(-1, reduced.shape[-1]).double(), self._reduced_data())
        return values.reshape(reduced.shape[:-1]).to(reduced.dtype)

    def extra_repr(self) -> str:
        draws = f", complement_samples={len(self.complement)}, average={self.average!r}" * bool(self.complement.any())
        return f"{self.problem}{draws}"

    def _reduced_data(self) -> Tensor:
        basis = self.reduction.output.basis.double()
        return self.problem.whitened.data.to(basis) @ basis

    def _of_data(self, rows: Tensor, data: Tensor) -> Tensor:
        """Log-likelihoods (n,) of x_r (n, r), given y_s (s,)."""
        if self.emulator is not None:
            return log_likelihood(self.emulator(self._cast(rows)), data, len(rows), self.problem.stochastic)
        inputs, outputs = self.reduction.input.basis.double(), self.reduction.output.basis.double()
        inputs = inputs if rows.requires_grad else inputs.detach()  # so that values alone need no gradients
        z = (rows @ inputs.T)[:, None] + reject(self.complement.double(), inputs)
        predicted = (self._runner.model.evaluate(z.flatten(0, 1)) @ outputs).unflatten(0, z.shape[:2])
        if self.average == "output":
            predicted = predicted.mean(1, keepdim=True)
        each = log_likelihood(predicted.flatten(0, 1), data, predicted.shape[:2].numel(), False)
        return _AVERAGES[self.average](each.reshape(predicted.shape[:2]))

    def _predict(self, rows: Tensor) -> Tensor:
        """The emulator's mean, (n, r) -> (n, s)."""
        assert self.emulator is not None
        return predicted_mean(self.emulator(self._cast(rows)), (len(rows), self.reduction.output.dim))

    def _fit_reduced(self, inputs: Tensor, outputs: Tensor, weights: Tensor | None) -> None:
        if self.emulator is not None:
            emulator: Any = self.emulator
            with borrowed_globals(make_generator(self._seed, "fit")):
                emulator.train()
                emulator.fit(self._cast(inputs), self._cast(outputs), weights=weights)
                emulator.eval()

    def _sketch_bases(self) -> Tensor:
        """A few numbers that change if a basis does."""
        return torch.cat([(probes(2, len(b)) @ b.detach().cpu()).flatten() for b in self._checked_bases()])

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._fitted_bases = None  # the emulator arrives with the bases that it belongs to
        super()._load_from_state_dict(*arguments)

    def _check_ready(self) -> None:
        """Refuse a likelihood that MCMC would turn into a wrong posterior."""
        sketch = self._sketch_bases()
        if self.emulator is None:
            advice = "Give ReducedLikelihood an emulator, such as GPEmulator(), and fit it."
            self._runner.model.require_gradients(advice)
        elif self._fitted_bases is not None and (sketch - self._fitted_bases).abs().max() > 1e-5:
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
