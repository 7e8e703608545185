"""The bound as a loss, for training bases in one's own loop."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import check_choice
from torchlis.conventions.contexts import autograd
from torchlis.linalg.rows import Span
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.bound import Bound
from torchlis.reduction.gradients import Gradients
from torchlis.reduction.informed import count_needed
from torchlis.reduction.levels import QUADRATURES, weigh_levels, weigh_terms
from torchlis.reduction.live import LiveModel
from torchlis.reduction.reduction import Reduction, check_sizes
from torchlis.reduction.subspace import Subspace
from torchlis.runs.renewal import working_problem
from torchlis.runs.runs import Runs


class SubspaceLoss(nn.Module):
    """The α-LIS bound on the expected KL divergence: loss(reduction) = ½ (tr U⊥ᵀ H U⊥ + J(V)).

    In whitened units, with A = ∇G, r = y − G, M = (1 − α) I + α² r rᵀ and P = I − VVᵀ:
    H = E[Aᵀ M A] and J(V) = E[tr Aᵀ P M P A], over the runs at level α, then over the levels.

    Do not train V by maximising the reduced likelihood instead: that only picks directions with
    no residual. The other arguments are those of `reduce`.

    Args:
        differentiable: Run the model and its Jacobian at the runs' inputs in every call, so that gradients reach the
            model's own parameters too, such as the places of sensors. The runs' outputs are then not used. By default
            the Jacobians are taken once, and are constants.
        device: Where the loss is returned, which `.to` changes. It is computed on the CPU in float64, with the runs.
        dtype: Likewise.
    """

    _like: Tensor

    @autograd()
    def __init__(
        self,
        problem: InverseProblem,
        runs: Runs,
        *,
        alpha: Any = "all",
        gradients: Any = "auto",
        quadrature: str = "trapezoid",
        pool: bool | None = None,
        ridge: str | float = "cv",
        differentiable: bool = False,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__()
        check_choice(quadrature, "quadrature", QUADRATURES)
        if isinstance(gradients, str) and gradients == "emulator":
            raise ValueError('gradients="emulator" is for reduce alone. Use "linearized" or "local".')
        source = Gradients(working_problem(problem, runs), runs, gradients, pool, ridge)
        self.problem = problem
        terms = weigh_terms(weigh_levels(source.alphas, alpha, "alpha", quadrature))
        self._live = LiveModel(source, terms) if differentiable else None
        wanted = partial(count_needed, dim=None, tail=1e-3)
        self._stored = [] if differentiable else [source.bound(side, terms, [None, None], wanted) for side in (0, 1)]
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)
        self.to(device=device, dtype=dtype)

    def forward(self, reduction: Reduction) -> Tensor:
        """The bound, a scalar that is differentiable in both bases."""
        check_sizes(self.problem, reduction)
        (first, input_span), (second, output_span) = self._sides()
        inputs = _within(input_span, reduction.input)
        outputs = _within(output_span, reduction.output)
        total = first.input_loss(inputs) + second.output_loss(outputs)
        total = total + _outside(first.input_factor, inputs) + _outside(second.spread_factor, outputs)
        return 0.5 * total.to(self._like)

    def information(self, reduction: Reduction) -> Tensor:
        """½ ln det(I + Uᵀ H U), a scalar that is differentiable as the bound is. Maximise it to design an experiment.

        At α = 0 and for a linear model, it is the information in nats that the data are expected to give about the
        reduced inputs. Unlike the trace of H, it gains little from measuring one direction twice.
        """
        check_sizes(self.problem, reduction)
        bound, span = self._sides()[0]
        seen = bound.input_factor @ _within(span, reduction.input)
        return 0.5 * torch.logdet(torch.eye(seen.shape[1]).to(seen) + seen.T @ seen).to(self._like)

    def _sides(self) -> list[tuple[Bound, Span]]:
        """The bound of the inputs and that of the outputs, each with the axes of its coordinates."""
        return self._stored if self._live is None else 2 * [(self._live.bound(), Span.of(None))]


def _within(span: Span, subspace: Subspace) -> Tensor:
    """A basis in the coordinates of a span, and on the CPU with it."""
    return span.project(subspace.basis.to("cpu", torch.float64).T).T


def _outside(factor: Tensor, inside: Tensor) -> Tensor:
    """What ‖F (I − UUᵀ)‖² has beyond the span that F lies in, for the part of U that is inside it."""
    seen = factor @ inside
    return (seen * (seen - seen @ (inside.T @ inside))).sum()
