"""A pair of subspaces, and the way back to the full space."""

from typing import Any

from torch import Tensor, nn

from torchlis.conventions.arguments import as_vectors, check_type
from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.bases import reject
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import round_inside
from torchlis.problem.whitening import Whitening
from torchlis.reduction.subspace import Subspace, checked_basis, subspace_of


class Reduction(nn.Module):
    """The reduced inputs x_r = Uᵀ z(x) and outputs y_s = Vᵀ Γ^−½ y of a problem, as made by `reduce`.

    Attributes:
        input: The `Subspace` with basis U.
        output: The `Subspace` with basis V.
    """

    def __init__(self, input: Subspace, output: Subspace) -> None:
        super().__init__()
        check_type(input, "input", Subspace)
        check_type(output, "output", Subspace)
        self.input, self.output = input, output

    def forward(self, x: Any) -> Tensor:
        """Reduce inputs, (..., d_x) -> (..., r)."""
        return self.input(x)

    def lift(self, reduced: Any, *, seed: int | None = None) -> Tensor:
        """Draw the rest of x from the prior given x_r; (..., r) -> (..., d_x), in the user's units."""
        reduced, transform = as_vectors(reduced, "reduced", self.input.dim), self.input.transform
        if not getattr(transform, "is_exact", True):
            raise ValueError(
                "this prior is known only by its density, so it has no conditional to lift from. "
                "Use `sample`, which then works in the full space, or `input.decode`."
            )
        basis = checked_basis(self.input, "reduction.input")
        rest = normal(make_generator(seed, "lift"), *reduced.shape[:-1], len(basis))
        z = (reduced.double() @ basis.T + reject(rest, basis)).to(self.input.basis.dtype)
        x = z if transform is None else transform.inv(z)
        return round_inside(x, transform.bounds(), reduced.dtype) if isinstance(transform, Whitening) else x.to(reduced)


def assemble(problem: InverseProblem, inputs: tuple[Tensor, Tensor], outputs: tuple[Tensor, Tensor]) -> Reduction:
    """Make a problem's reduction from the whitened basis and the spectrum of each side."""
    whitened = problem.whitened
    return Reduction(subspace_of(*inputs, whitened.prior), subspace_of(*outputs, whitened.observations.whitening))


def check_sizes(problem: InverseProblem, reduction: Reduction) -> None:
    """Refuse a reduction that was made for a problem of another size."""
    check_type(reduction, "reduction", Reduction)
    given = reduction.input.full_dim, reduction.output.full_dim
    needed = problem.input_dim, problem.whitened.output_dim
    if given != needed:
        raise ValueError(
            f"reduction is for {given[0]} inputs and {given[1]} outputs, but the problem has {needed[0]} inputs "
            f"and {needed[1]} observed outputs. Make it with reduce(problem, runs)."
        )
