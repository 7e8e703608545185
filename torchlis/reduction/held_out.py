"""α-LIS from a pilot emulator's gradients, with the level, the sizes and the bases judged on held-out runs."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlis.linalg.bases import principal_axes
from torchlis.reduction.bound import Bound
from torchlis.reduction.informed import count_needed, informed_inputs, output_spectrum
from torchlis.reduction.levels import LEVELS, auto_choices, weigh_levels, weigh_terms
from torchlis.reduction.reduction import PilotFit, Reduction, assemble, sketch
from torchlis.reduction.solvers import WarmStarts, descend, solve_jointly, stretch_for
from torchlis.surrogate.pilot import Pilot
from torchlis.surrogate.predictions import jacobians

_LEAST_JACOBIANS, _PRODUCTS = 24, 4096  # Jacobians are taken at more runs while they have so few rows in all
_LOST = 0.01  # nats of the bound that the inputs may leave out, where held-out runs are too few to tell
_OUTPUT_SHARE = 0.25  # of the tolerance. Fewer outputs teach the emulator nothing, so they should cost next to nothing
_COARSE, _FINE = 0.6, 0.95  # ratios between the sizes at which levels are compared, and among which one is chosen
_TRAINING_STEPS = 75  # that a network gets, for each step of Riemannian Adam: 20 steps in a final fit
_TEACHERS = 256  # runs that the input basis is trained on
_GAIN = 0.9  # a refined basis is kept if it leaves less than this share of the loss, which chance seldom does


def reduce_by_pilot(pilot: Pilot, alpha: Any, quadrature: str, dims: list[int | None]) -> Reduction:
    """The reduction at this level, range or "auto", with these sizes of the inputs and the outputs or `None`."""
    # The pull of the data at α > 0 comes from the runs' residuals, so a level needs other runs to judge it.
    can_judge = alpha == "auto" and not pilot.held.all()
    choices = auto_choices(LEVELS) if can_judge else [(0.0, 1.0) if alpha in ("auto", "all") else alpha]
    bound_at = _bounds(pilot, quadrature)
    full = pilot.inputs.shape[1]
    bounds = {choice: bound_at(choice) for choice in choices}
    nested = {choice: informed_inputs(bound, full, 0.0, pilot.generator) for choice, bound in bounds.items()}
    alpha = best_level(pilot, {choice: axes for choice, (axes, _) in nested.items()}, dims[0])
    bound = bounds[alpha]
    axes, spectrum = nested[alpha]
    dim = dims[0] or _input_dim(pilot, axes, bounds.get((0.0, 1.0)) or bound_at((0.0, 1.0)))
    steps = pilot.training.effort.steps // _TRAINING_STEPS
    inputs = _refine_inputs(pilot, bound, axes[:, :dim], steps)
    outputs = _choose_outputs(pilot, bound, inputs, dims[1], steps)
    reduction = assemble(
        pilot.training.table.problem,
        (pilot.input_basis @ inputs, spectrum),
        (pilot.output_basis @ outputs, output_spectrum(bound, outputs)),
        alpha,
    )
    reduction.pilot = PilotFit(pilot.restrict(inputs, outputs), sketch(reduction, pilot.training))
    return reduction


@torch.no_grad()
def best_level(pilot: Pilot, nested: Mapping[Any, Tensor], dim: int | None) -> Any:
    """The key of the axes (k, r) that predict held-out runs best: with `dim` columns, or else over all sizes."""
    sizes = [dim] if dim else _sizes(pilot.inputs.shape[1], _COARSE)

    def loss(key: Any) -> float:
        scores = [_input_loss(pilot, pilot.held, nested[key][:, :size]) for size in sizes]
        return float((torch.stack(scores) + pilot.tolerance).log().sum())

    return min(nested, key=loss)


def _bounds(pilot: Pilot, quadrature: str) -> Callable[[Any], Bound]:
    """The bound at any level or range. Runs stand for a level as far as their misfit suits it."""
    dim = pilot.inputs.shape[1]
    width = len(pilot.data)
    taken = min(max(_LEAST_JACOBIANS, _PRODUCTS // width), int((~pilot.spare).sum()))
    rows = torch.multinomial((pilot.weights + pilot.weights.mean()) * ~pilot.spare, taken, generator=pilot.generator)
    slopes = jacobians(pilot.predict, pilot.inputs[rows], width)

    def bound(alpha: Any) -> Bound:
        ends = torch.tensor(alpha, dtype=torch.float64).flatten()
        spreads = pulls = torch.zeros(taken, dtype=torch.float64)
        levels = weigh_levels(torch.cat([ends, ends.new_tensor(LEVELS)]), alpha, "alpha", quadrature)
        for level, (spread, pull) in weigh_terms(levels).items():
            weights = pilot.training.weights(dim, level)[rows]
            spreads = spreads + spread * weights / weights.sum()
            pulls = pulls + pull * weights / weights.sum()
        return Bound(
            slopes, spreads, (pulls.sqrt()[:, None] * pilot.residuals[rows])[:, None], spreads + pulls
        ).merged()

    return bound


def _sizes(full: int, ratio: float) -> list[int]:
    sizes = [full]
    while sizes[-1] > 1:
        sizes.append(int(sizes[-1] * ratio))
    return sizes[::-1]


def _input_loss(pilot: Pilot, rows: Tensor, axes: Tensor) -> Tensor:
    return pilot.score(pilot.errors(axes, rows), rows)


@torch.no_grad()
def _input_dim(pilot: Pilot, axes: Tensor, accumulated: Bound) -> int:
    """The least number of these axes that predicts held-out runs as well as any."""
    scores = {size: float(_input_loss(pilot, pilot.held, axes[:, :size])) for size in _sizes(len(axes), _FINE)}
    dim = next(size for size, score in scores.items() if not score > min(scores.values()) + pilot.tolerance)
    if pilot.is_sparse:
        dim = max(dim, count_needed((accumulated.input_factor @ axes).square().sum(0) / 2, None, _LOST))
    return dim


def _refine_inputs(pilot: Pilot, bound: Bound, start: Tensor, steps: int) -> Tensor:
    """The eigenvectors minimise the bound, but not the errors of prediction. Riemannian Adam lowers those."""
    if start.shape[1] == len(start):  # all bases of the whole space predict alike
        return start
    teachers = pilot.weights.masked_fill(pilot.spare, -1).topk(min(_TEACHERS, int((~pilot.spare).sum()))).indices
    stretch = stretch_for(bound.input_factor, principal_axes(bound.input_factor)[0], start.shape[1])
    refined = descend(partial(_input_loss, pilot, teachers), start, stretch, steps)
    return _better(partial(_input_loss, pilot, pilot.spare), start, refined, pilot.tolerance)


def _choose_outputs(pilot: Pilot, bound: Bound, inputs: Tensor, dim: int | None, steps: int) -> Tensor:
    """The fewest outputs that give the likelihood of them all, refined by Riemannian Adam on the bound."""
    starts = WarmStarts(bound, pilot.generator)
    full = len(pilot.data)
    tolerance = _OUTPUT_SHARE * pilot.tolerance
    whole = pilot.restrict(inputs, torch.eye(full, dtype=torch.float64))
    noise = whole.scatter_axes * (1 + pilot.problem.observations.beyond_noise(whole.variances)).sqrt()
    with torch.no_grad():
        residuals = pilot.data - whole(pilot.inputs @ inputs).mean

    def misfits(axes: Tensor) -> Tensor:
        root = torch.linalg.qr(noise.T @ axes, mode="r").R
        return torch.linalg.solve_triangular(root, residuals @ axes, upper=True, left=False).square().sum(1)

    def loss(rows: Tensor, axes: Tensor) -> Tensor:
        """The variance over some runs of what the log-likelihood loses with the other outputs."""
        gaps = (complete - misfits(axes))[rows] / 2
        shares = pilot.weights[rows] ** 2 / (pilot.weights[rows] ** 2).sum()
        return shares @ (gaps - shares @ gaps).square()

    def is_enough(size: int) -> bool:
        return bool(min(map(overall, starts.candidates(size))) <= tolerance)

    complete = misfits(whole.output_axes)
    overall = partial(loss, torch.ones_like(pilot.held))
    dim = dim or 1 + bisect_left(range(1, full), True, key=is_enough)
    start = min(starts.candidates(dim), key=overall)
    held = partial(loss, pilot.held)
    if dim == full or tolerance >= _GAIN * (held(start) + tolerance):  # not even a perfect basis would be kept
        return start
    return _better(held, start, solve_jointly(starts, dim, steps, every_start=False), tolerance)


@torch.no_grad()
def _better(loss: Callable[[Tensor], Tensor], start: Tensor, refined: Tensor, tolerance: float) -> Tensor:
    return refined if loss(refined) + tolerance < _GAIN * (loss(start) + tolerance) else start
