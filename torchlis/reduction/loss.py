"""The bound as a loss, for training bases in one's own loop."""

from typing import Any

from torch import Tensor, nn

from torchlis.conventions.arguments import check_choice
from torchlis.conventions.contexts import autograd
from torchlis.problem.problem import InverseProblem
from torchlis.problem.runs import Runs
from torchlis.reduction.gradients import Gradients
from torchlis.reduction.levels import QUADRATURES, build_bound, weigh_levels
from torchlis.reduction.reduction import Reduction, check_sizes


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
        source = Gradients(problem, runs, gradients, pool, ridge)
        self.problem = problem
        self._bound = build_bound(source, weigh_levels(source, alpha, "alpha", quadrature))

    def forward(self, reduction: Reduction) -> Tensor:
        """The bound, a scalar that is differentiable in both bases."""
        check_sizes(self.problem, reduction)
        inputs, outputs = reduction.input.basis.double(), reduction.output.basis.double()
        return 0.5 * (self._bound.input_loss(inputs) + self._bound.output_loss(outputs))
