"""A pair of subspaces, and the way back to the full space."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_vectors, check_type
from torchlis.conventions.seeds import make_generator, normal, probes
from torchlis.linalg.bases import reject
from torchlis.noise.modelled import ModelledObservations
from torchlis.noise.observations import OutputWhitening
from torchlis.priors.uncertain import refuse_unknown_variogram
from torchlis.priors.whitening import Whitening
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import round_inside
from torchlis.reduction.subspace import Subspace, checked_basis, subspace_of
from torchlis.surrogate.sobolev_pilot import sensitivities_of
from torchlis.surrogate.training import Training


class PilotFit(NamedTuple):
    """The emulator that `reduce` fitted on its way, and a sketch of the bases and the runs that it belongs to."""

    emulator: nn.Module
    sketch: Tensor


class Reduction(nn.Module):
    """The reduced inputs x_r = Uᵀ z(x) and outputs y_s = Vᵀ Γ^−½ y of a problem, as made by `reduce`.

    `device` and `dtype` convert both subspaces in place, as `.to` does.

    Attributes:
        input: The `Subspace` with basis U.
        output: The `Subspace` with basis V.
        alpha: The level, or the pair (low, high) of levels, that `reduce` found the inputs at; else `None`.
    """

    def __init__(self, input: Subspace, output: Subspace, *, device: Any = None, dtype: Any = None) -> None:
        super().__init__()
        check_type(input, "input", Subspace)
        check_type(output, "output", Subspace)
        self.input = input
        self.output = output
        self.alpha: Any = None
        self.pilot: PilotFit | None = None
        self.to(device=device, dtype=dtype)

    def forward(self, x: Any) -> Tensor:
        """Reduce inputs, (..., d_x) -> (..., r)."""
        return self.input(x)

    def lift(self, reduced: Any, *, seed: int | None = None) -> Tensor:
        """Draw the rest of x from the prior given x_r; (..., r) -> (..., d_x), in the user's units."""
        reduced = as_vectors(reduced, "reduced", self.input.dim)
        transform = self.input.transform
        if not getattr(transform, "is_exact", True):
            raise ValueError(
                "this prior is known only by its density, so it has no conditional to lift from. "
                "Use `sample`, which then works in the full space, or `input.decode`."
            )
        refuse_unknown_variogram(transform, "lift")
        basis = checked_basis(self.input, "reduction.input")
        rest = normal(make_generator(seed, "lift"), *reduced.shape[:-1], len(basis)).to(basis)
        z = (reduced.to(basis) @ basis.T + reject(rest, basis)).to(self.input.basis.dtype)
        x = z if transform is None else transform.inv(z)
        return round_inside(x, transform.bounds(), reduced.dtype) if isinstance(transform, Whitening) else x.to(reduced)


def assemble(
    problem: InverseProblem, inputs: tuple[Tensor, Tensor], outputs: tuple[Tensor, Tensor], alpha: Any = None
) -> Reduction:
    """Make a problem's reduction from the whitened basis and the spectrum of each side."""
    prior = problem.whitened.prior
    noise = problem.whitened.observations.whitening
    reduction = Reduction(subspace_of(*inputs, prior), subspace_of(*outputs, noise))
    reduction.alpha = alpha
    return reduction


def as_reduced(problem: InverseProblem, reduction: Reduction) -> InverseProblem:
    """The problem under the working Gaussian that a reduction's output basis belongs to."""
    observations = problem.whitened.observations
    transform = reduction.output.transform
    if not isinstance(observations, ModelledObservations) or not isinstance(transform, OutputWhitening):
        return problem
    return problem.with_observations(observations.with_noise(copy.deepcopy(transform.noise).cpu().double()))


def checked_bases(reduction: Reduction) -> list[Tensor]:
    """Both bases in float64, refused if they are off the manifold."""
    return [checked_basis(reduction.input, "reduction.input"), checked_basis(reduction.output, "reduction.output")]


def sketch(reduction: Reduction, training: Training | None = None) -> Tensor:
    """A few numbers that change if a basis does, or one of these runs or of their derivatives."""
    parts = [probes(2, len(basis)) @ basis.detach().cpu() for basis in checked_bases(reduction)]
    if training is not None:
        parts += [rows @ probes(1, rows.width).T for rows in (training.table.inputs, training.table.residuals)]
        if known := sensitivities_of(training):
            parts += [known.products @ probes(1, known.products.shape[1]).T]
    return torch.cat([part.flatten() for part in parts])


def check_sizes(problem: InverseProblem, reduction: Reduction) -> None:
    """Refuse a reduction that was made for a problem of another size, or with other entries."""
    check_type(reduction, "reduction", Reduction)
    given = reduction.input.full_dim, reduction.output.full_dim
    needed = problem.whitened.input_dim, problem.whitened.output_dim
    if given != needed:
        raise ValueError(
            f"reduction is for {given[0]} inputs and {given[1]} outputs, but the problem has {needed[0]} inputs "
            f"and {needed[1]} observed outputs. Make it with reduce(problem, runs)."
        )
    maps = reduction.input.transform, reduction.output.transform
    problem.whitened.refuse_other_maps(*maps, "reduction", "Make it with reduce(problem, runs).")
