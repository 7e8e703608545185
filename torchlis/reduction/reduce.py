"""`reduce`: from runs to a pair of subspaces."""

from functools import partial
from typing import Any

from torch import Generator, Tensor

from torchlis.conventions.arguments import as_count, as_positive, check_choice, describe
from torchlis.conventions.contexts import autograd, progress_bar
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.rows import Span
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.classical import canonical_axes, principal_inputs, principal_outputs
from torchlis.reduction.gradients import Gradients
from torchlis.reduction.held_out import best_level, reduce_by_pilot
from torchlis.reduction.informed import SOLVERS, count_needed, informed_inputs, informed_outputs, truncate
from torchlis.reduction.levels import QUADRATURES, auto_choices, read_alpha, weigh_levels, weigh_terms
from torchlis.reduction.reduction import Reduction, assemble
from torchlis.runs.renewal import working_problem
from torchlis.runs.runs import Runs
from torchlis.surrogate.sobolev_pilot import pilot_of, training_of
from torchlis.surrogate.training import Training

_METHODS = ("lis", "pca", "cca")
_INPUT_ONLY = ("gauss-newton", "prior-score")


@autograd()
def reduce(
    problem: InverseProblem,
    runs: Runs | Training,
    *,
    input_dim: int | None = None,
    output_dim: int | None = None,
    method: str = "lis",
    alpha: Any = "all",
    output_method: str = "same",
    output_alpha: Any = "same",
    quadrature: str = "trapezoid",
    gradients: Any = "auto",
    solver: str = "auto",
    tolerance: float = 0.05,
    pool: bool | None = None,
    ridge: str | float = "cv",
    pca_dims: tuple[int | None, int | None] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> Reduction:
    """Find the directions of input and output that the data inform.

    α-LIS minimises the bound ½ (tr U⊥ᵀ H U⊥ + J(V)) of `SubspaceLoss`.

    Args:
        problem: The inverse problem.
        runs: Runs at one or more levels. Runs with no levels at all count as level 0.
        input_dim: r. With `None` it is the least that meets `tolerance`.
        output_dim: s, likewise.
        method: "lis"; "pca" (of Cov(X) and Cov(G) + Γ in the user's units); "cca"; and for inputs
            "gauss-newton" (E[∇Gᵀ∇G] at the highest level chosen) or "prior-score" (the second moment
            of the likelihood's score). "pca", "cca" and "prior-score" use the lowest level chosen.
        alpha: One level, a pair (low, high) to accumulate over, "all", or "auto": whichever of the lowest level, the
            highest, the one nearest ½ and all of them gives inputs that predict held-out runs best.
        output_method: The method for the outputs. "same" follows `method`, with "lis" in place of
            an input-only one.
        output_alpha: The levels for the outputs; "same" follows `alpha`.
        quadrature: Weights of the levels: "trapezoid" in α, or "equal".
        gradients: "exact" (autograd), "linearized" (one slope for each level, by regression or from the secants of
            designed runs), "local" (a weighted regression at each run), "emulator", or the Jacobians ∂G/∂x in the
            user's units, shape (n, d_y, d_x) or (d_y, d_x). "auto" is "emulator" under `alpha="auto"`, and for "lis" if
            the runs carry derivatives; else it is exact for a differentiable, deterministic model, and linearized for
            any other. At large sizes "exact" takes products at every run, and "auto" at about a dozen.
            "emulator" is what `solve` uses. It fits the best of our emulators to the runs, whatever their levels, and
            takes its gradients. Held-out runs then choose the sizes that are not given, and decide whether to keep the
            bases as Riemannian Adam refines them. Of the other settings, only `quadrature` applies. It alone learns
            from the runs' derivatives, and then trains the input basis together with its network.
        solver: For the output basis: "adam" (all columns at once), "greedy" (nested), "scf" (nested, by
            eigenproblems) or "auto" (the best warm start and a short Riemannian Adam polish).
        tolerance: Each side may leave half of this in the bound: a guide, not a guarantee. For "pca"
            and "cca", the share of the spectrum that may be left out.
        pool: Whether a level's regression also uses the runs of all lower levels. `None` takes
            whichever has the lower leave-one-out error at that level.
        ridge: The regression's penalty: "cv" (cross-validated), "nugget" (tr Γ / n, added to the covariance
            of x in the user's units), or a number added to the covariance of z.
        pca_dims: Numbers of principal components of the inputs and of the outputs to search within;
            `None` for no such step on that side.
        seed: Fixes random restarts, and the columns beyond the rank of a diagnostic.
        progress: Show a bar; by default only on a terminal or in a notebook.
    """
    generator = make_generator(seed, "reduce")
    check_choice(method, "method", _METHODS + _INPUT_ONLY)
    if output_method in _INPUT_ONLY:
        raise ValueError(f'output_method={output_method!r} is for inputs only. Use "lis", "pca" or "cca".')
    check_choice(output_method, "output_method", (*_METHODS, "same"))
    check_choice(quadrature, "quadrature", QUADRATURES)
    check_choice(solver, "solver", SOLVERS)
    tolerance = as_positive(tolerance, "tolerance")
    alpha = read_alpha(alpha)
    problem = problem if isinstance(runs, Training) else working_problem(problem, runs)
    if output_method == "same":
        output_method = "lis" if method in _INPUT_ONLY else method
    follows = isinstance(output_alpha, str) and output_alpha == "same"
    kind = isinstance(gradients, str) and gradients
    is_plain = method == output_method == "lis" and follows and pca_dims is None
    suits_emulator = is_plain and (alpha == "auto" or getattr(runs, "derivatives", None))
    if kind == "emulator" or (kind == "auto" and suits_emulator) or isinstance(runs, Training):
        if not is_plain:
            raise ValueError(
                'gradients="emulator" takes no method, output_method, output_alpha or pca_dims. Drop them.'
            )
        training = training_of(problem, runs)
        dims = _read_dims(problem, (input_dim, output_dim), [None, None])
        return reduce_by_pilot(pilot_of(training, generator, dims=dims), alpha, quadrature, dims)
    source = Gradients(problem, runs, gradients, pool, ridge)
    spaces = _search_spaces(source, pca_dims, {method, output_method}, generator)
    dims = _read_dims(problem, (input_dim, output_dim), spaces)

    def find(side: int, method: str, alpha: Any, name: str) -> tuple[Tensor, Tensor]:
        """The basis and the spectrum of the inputs (side 0) or of the outputs (side 1)."""
        dim = dims[side]
        levels = weigh_levels(source.alphas, alpha, name, quadrature)
        if method in ("pca", "cca"):
            return _classical(source, method, min(levels), side, dim, tolerance, generator)
        if method in _INPUT_ONLY:
            levels = {max(levels) if method == "gauss-newton" else min(levels): 1.0}
        bound, span = source.bound(
            side, weigh_terms(levels, method), spaces, partial(count_needed, dim=dim, tail=tolerance)
        )
        within = dim and min(dim, bound.jacobians.shape[2 - side])
        if side == 0:
            basis, spectrum = informed_inputs(bound, within, tolerance / 2, generator)
        else:
            basis, spectrum = informed_outputs(bound, within, tolerance / 2, solver, generator)
        return truncate(spectrum, span.basis(basis), dim or basis.shape[1], 0, generator)

    levels = source.alphas[~source.alphas.isnan()].unique().tolist()
    choices = auto_choices(levels) if alpha == "auto" else [(levels[0], levels[-1]) if alpha == "all" else alpha]
    with progress_bar(progress, "reducing", 2, "basis") as bar:
        found = {choice: find(0, method, choice, "alpha") for choice in choices}
        alpha = choices[0]
        if len(choices) > 1:
            pilot = pilot_of(training_of(problem, runs), generator)
            alpha = best_level(pilot, {choice: pilot.input_basis.T @ found[choice][0] for choice in found}, dims[0])
        bar.update()
        outputs = find(1, output_method, alpha if follows else output_alpha, "output_alpha")
    return assemble(problem, found[alpha], outputs, alpha)


def _classical(
    source: Gradients, method: str, level: float, side: int, dim: int | None, share: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """`dim` axes, or else those that leave out this share of the spectrum; and their values."""
    rows = source.alphas == level
    span = Span.of(None)
    if rows.sum() < 2 and (method, side) != ("pca", 0):
        raise ValueError(f"{method!r} needs two or more runs at level {level:g}; got one. Give more runs.")

    def wanted(values: Tensor) -> int:
        return count_needed(values, dim, share * float(values.sum()))

    if method == "cca":
        values, *both = canonical_axes(*(span.coordinates[rows] for span in source.spans))
        axes = both[side]
        span = source.spans[side]
    elif side == 0:
        values, axes = principal_inputs(source.problem, wanted, generator)
    else:
        values, axes = principal_outputs(source.problem, source.table.residuals.take(rows), wanted, generator)
    return truncate(values, span.basis(axes[:, : wanted(values)]), wanted(values), 0, generator)


def _search_spaces(source: Gradients, pca_dims: Any, methods: set[str], generator: Generator) -> list[Tensor | None]:
    """The principal axes of each side that the search is kept within, if any."""
    if pca_dims is None:
        return [None, None]
    if not isinstance(pca_dims, tuple | list) or len(pca_dims) != 2:
        raise TypeError(f"pca_dims must be a pair (inputs, outputs) of numbers or None; got {describe(pca_dims)}.")
    if "cca" in methods:
        raise ValueError('pca_dims does not apply to "cca". Use method="lis", or leave pca_dims out.')
    level = min(weigh_levels(source.alphas, "all", "alpha", "equal"))
    dims = _read_dims(source.problem, pca_dims, [None, None], ("pca_dims[0]", "pca_dims[1]"))
    return [
        _classical(source, "pca", level, side, dim, 0, generator)[0] if dim else None for side, dim in enumerate(dims)
    ]


def _read_dims(
    problem: InverseProblem, dims: Any, spaces: list[Any], names: tuple[str, str] = ("input_dim", "output_dim")
) -> list[int | None]:
    read = []
    for dim, name, size, space in zip(
        dims, names, (problem.whitened.input_dim, problem.whitened.output_dim), spaces, strict=True
    ):
        size, words = (size, "its space") if space is None else (space.shape[1], "the space of pca_dims")
        read.append(None if dim is None else as_count(dim, name, most=size, limit=f"{words}, of dimension {size}"))
    return read
