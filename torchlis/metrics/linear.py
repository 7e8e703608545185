"""The posterior of a linear model with a Gaussian prior, in closed form."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.bases import reject
from torchlis.linalg.memory import require_memory
from torchlis.metrics.gaussian import gaussian_from_root
from torchlis.priors.uncertain import refuse_unknown_variogram
from torchlis.priors.whitening import linear_part
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction, check_sizes, checked_bases
from torchlis.runs.model import Model


@torch.no_grad()
def linear_posterior(problem: InverseProblem, reduction: Reduction | None = None) -> MultivariateNormal:
    """The exact posterior of x, in float64, for a model G(x) = b + A x and a Gaussian prior.

    With a reduction it is the reduced posterior, lifted, with the discarded inputs integrated out. In whitened
    units its likelihood is N(Vᵀ(y − b); VᵀA U x_r, I + VᵀA U⊥ U⊥ᵀ AᵀV).

    The model is run d_x + 3 times, to find A and b and to check that it is linear.
    """
    model = Model(problem, make_generator(0, "linear"))
    if problem.whitened.observations.is_modelled:
        raise ValueError("the noise is an ObservationModel, so the posterior has no closed form. Use solve.")
    if problem.whitened.input_dim < problem.input_dim:
        raise ValueError("the prior fixes a parameter, so the posterior is no MultivariateNormal. Use solve.")
    require_memory(
        80 * problem.input_dim * (problem.input_dim + problem.output_dim), "the dense posterior", "Use solve."
    )
    identity = torch.eye(problem.input_dim, dtype=torch.float64)
    probes = normal(model.generator, 2, problem.input_dim)
    z = torch.cat([0 * identity[:1], identity, probes])
    refuse_unknown_variogram(problem.whitened.prior, "linear_posterior")
    outputs, x = model.evaluate(z), problem.whitened.prior.inv(z)
    if not problem.whitened.prior.is_exact or not _is_affine(x, probes, torch.float64):
        raise ValueError("the prior is not Gaussian, so the posterior has no closed form. Use solve.")
    if not _is_affine(outputs, probes, problem.dtype):
        raise ValueError("the model is not linear, or its runs are noisy, so there is no closed form. Use solve.")
    matrix, residual = (outputs[1:-2] - outputs[0]).T, problem.whitened.data - outputs[0]
    if reduction is not None:
        check_sizes(problem, reduction)
        inputs, kept = checked_bases(reduction)
        lost = reject(kept.T @ matrix, inputs)
        noise = torch.linalg.qr(torch.cat([torch.eye(len(lost)), lost.T]), mode="r").R.T
        matrix, residual = (
            torch.linalg.solve(noise, kept.T @ matrix - lost),
            torch.linalg.solve(noise, kept.T @ residual),
        )
    # The posterior of z is the least-squares problem of [A; I] z = [y; 0].
    orthogonal, triangle = torch.linalg.qr(torch.cat([matrix, identity]))
    root = torch.linalg.solve_triangular(triangle, identity, upper=True)
    mean = problem.whitened.prior.inv(root @ (residual @ orthogonal[: len(matrix)]))
    return gaussian_from_root(mean, linear_part(problem.whitened.prior, problem.input_dim) @ root)


def _is_affine(values: Tensor, probes: Tensor, dtype: torch.dtype) -> bool:
    """Whether values at 0, at the unit vectors and at the probes fit one affine map, to rounding."""
    slopes = values[1 : -len(probes)] - values[0]
    gaps = values[-len(probes) :] - values[0] - probes @ slopes
    return bool(
        (
            gaps.abs()
            <= 1e3
            * torch.finfo(dtype).eps
            * len(slopes) ** 0.5
            * values.abs().max(0).values.clamp_min(1e-3 * values.abs().max())
        ).all()
    )
