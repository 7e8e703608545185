"""The bound as a loss, for training bases in one's own loop."""

from functools import partial
from typing import Any

from torch import Tensor, nn

from torchlis.conventions.arguments import check_choice
from torchlis.conventions.contexts import autograd
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.gradients import Gradients
from torchlis.reduction.informed import count_needed
from torchlis.reduction.levels import QUADRATURES, weigh_levels, weigh_terms
from torchlis.reduction.reduction import Reduction, check_sizes
from torchlis.runs.renewal import working_problem
from torchlis.runs.runs import Runs


class SubspaceLoss(nn.Module):
    """The α-LIS bound on the expected KL divergence: loss(reduction) = ½ (tr U⊥ᵀ H U⊥ + J(V)).

    In whitened units, with A = ∇G, r = y − G, M = (1 − α) I + α² r rᵀ and P = I − VVᵀ:
    H = E[Aᵀ M A] and J(V) = E[tr Aᵀ P M P A], over the runs at level α, then over the levels.

    Do not train V by maximising the reduced likelihood instead: that only picks directions with
    no residual. The arguments are those of `reduce`.
    """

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
    ) -> None:
        super().__init__()
        check_choice(quadrature, "quadrature", QUADRATURES)
        if isinstance(gradients, str) and gradients == "emulator":
            raise ValueError('gradients="emulator" is for reduce alone. Use "linearized" or "local".')
        source = Gradients(working_problem(problem, runs), runs, gradients, pool, ridge)
        self.problem = problem
        terms = weigh_terms(weigh_levels(source.alphas, alpha, "alpha", quadrature))
        self._sides = [
            source.bound(side, terms, [None, None], partial(count_needed, dim=None, tail=1e-3)) for side in (0, 1)
        ]

    def forward(self, reduction: Reduction) -> Tensor:
        """The bound, a scalar that is differentiable in both bases."""
        check_sizes(self.problem, reduction)
        (first, input_span), (second, output_span) = self._sides
        inputs = input_span.project(reduction.input.basis.double().T).T
        outputs = output_span.project(reduction.output.basis.double().T).T
        total = first.input_loss(inputs) + second.output_loss(outputs)
        return 0.5 * (total + _outside(first.input_factor, inputs) + _outside(second.spread_factor, outputs))


def _outside(factor: Tensor, inside: Tensor) -> Tensor:
    """What ‖F (I − UUᵀ)‖² has beyond the span that F lies in, for the part of U that is inside it."""
    seen = factor @ inside
    return (seen * (seen - seen @ (inside.T @ inside))).sum()
