"""Trying out the function of an `ObservationModel`, so that its faults show before any model run."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchlis.conventions.arguments import listed
from torchlis.conventions.labels import Labels, names_at
from torchlis.conventions.seeds import probes
from torchlis.noise.density import JOINT_GAUSSIANS, Density, Misdefined, unvalidated
from torchlis.noise.interleaved import censored_entries
from torchlis.noise.observation_model import ObservationModel

_NUDGE = 1e-3  # relative, of the anchor: enough for a slope, and too little to reach a wall
_FAR = 300.0  # times that, for a row that would show in others if it leaked into them
_INSIDE = 1e-6  # relative, from a wall: so near that the data's density is nil there, unless they are at the wall too


def examine(model: ObservationModel, observation: Tensor, labels: Labels | None) -> Density:
    """The density of these data (d_y,), or an error that says what is wrong with the function."""
    density = Density(model.function, model.whitened_unknowns, observation)

    def entries(marked: Tensor) -> str:
        return listed(names_at(labels, marked.nonzero()[:, 0]))

    try:
        _find_anchor(density, entries)
    except RuntimeError as error:
        density.dtype = torch.float32  # torch's matrix products do not mix dtypes
        try:
            _find_anchor(density, entries)
        except RuntimeError:
            error.add_note(
                f"torchlis called the function of the ObservationModel with outputs of shape (..., {len(observation)}) "
                "and scalar unknowns of shape (..., 1), all torch tensors that carry gradients."
            )
            raise error from None
    _check_rows(density, entries)
    _find_limits(density)
    return density


def trial_points(density: Density, count: int) -> tuple[Tensor, Tensor]:
    """Outputs (count, d_y) near the anchor, and whitened unknowns (count, k). Stored files rely on them."""
    size = len(density.anchor)
    rows = probes(count + 1, size + density.unknowns.dim)[1:]
    return density.anchor * (1 + _NUDGE * rows[:, :size]) + _NUDGE * (density.anchor == 0), rows[:, size:]


def _find_anchor(density: Density, entries: Callable[[Tensor], str]) -> None:
    """Outputs are mostly the data's mean. But they may be its logarithm, a rate above a count of 0, or a chance."""
    y, centre, refusal = density.data, density.unknowns.centre, None
    whole = _without_gaps(density)  # the stand-ins for what is not observed must be in range too
    guesses = torch.stack([y, y + 0.5, (y.abs() + 0.5).log(), 0 * y + 0.5, 0 * y - 1, y.clamp(-700, 700).exp()])
    scores = torch.full_like(guesses, -torch.inf)
    for guess, score in zip(guesses, scores, strict=True):
        try:
            terms, slopes = _slopes(whole, guess, centre)
            score.copy_(terms.where(terms.isfinite() & slopes.isfinite(), -torch.inf))
            density.terms(guess, centre)  # a joint distribution may have no marginal
        except (ValueError, torch.linalg.LinAlgError) as error:
            if isinstance(error, Misdefined):
                raise
            refusal = refusal or error
    if refusal is not None and not scores.isfinite().any():
        raise refusal
    if (impossible := ~scores.isfinite().any(0) & density.observed).any():
        with unvalidated():
            family = type(density.distribution(y, density.unknowns.prior.inv(centre))).__name__
        raise ValueError(
            f"the observation {entries(impossible)} has no density under the ObservationModel's {family}, at any "
            "outputs that were tried. Check that the data are in its support (counts are whole numbers of 0 or more), "
            "that its scales are above zero at the median of the unknowns' prior, and that the function makes no NaN."
        )
    scores = _favouring_limits(density, guesses, scores)
    density.anchor, density.is_examined = guesses.gather(0, scores.argmax(0, keepdim=True))[0], True
    if not density.log_prob(density.anchor, centre).isfinite():  # coupled entries cannot each have their own guess
        density.anchor = guesses[scores[:, density.observed].sum(1).argmax()]


def _favouring_limits(density: Density, guesses: Tensor, scores: Tensor) -> Tensor:
    """A censored datum grows more likely without end. Its anchor is at the limit, where the odds are even."""
    with unvalidated():
        values = density.unknowns.prior.inv(density.unknowns.centre)
        distribution = density.distribution(guesses[scores.isfinite().sum(1).argmax()], values)
    return torch.where(censored_entries(distribution, density.data), -(scores + math.log(2)).abs(), scores)


def _without_gaps(density: Density) -> Density:
    whole = copy.copy(density)
    whole.observed, whole.has_gaps = torch.ones_like(density.observed), False
    return whole


def _slopes(density: Density, outputs: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return density.slopes(outputs, u)
    except RuntimeError as error:
        if "grad" not in str(error) and "not have been used" not in str(error):
            raise
        raise Misdefined(
            "the ObservationModel's distribution cannot be differentiated in the outputs. Compute it from them in "
            "torch alone: no NumPy, no math module and no detach()."
        ) from error


def _check_rows(density: Density, entries: Callable[[Tensor], str]) -> None:
    """Refuse a function that mixes rows or needs what is left out, and see whether it couples the entries."""
    outputs, u = trial_points(density, 4 if len(density.anchor) == 3 else 3)
    outputs[0] = density.anchor.lerp(outputs[0], _FAR)
    u = torch.where(density.unknowns.centre == 0, u, density.unknowns.centre + _NUDGE * u)
    terms, slopes = density.slopes(outputs, u)
    if not _agree(terms[-1], density.terms(outputs[-1], u[-1])):
        raise Misdefined(
            "the function of the ObservationModel gives one row of outputs another density when it comes with other "
            "rows. Work along the last axis alone: outputs[..., i] and sum(-1), not outputs[i] and sum()."
        )
    weights = 2 + probes(1, terms.shape[1])[0]
    density.is_coupled = terms.shape != slopes.shape or not _agree(
        density.slopes(outputs, u, weights)[1] / weights, slopes
    )
    with unvalidated():
        density.shares_unknowns = isinstance(
            density.of_observed(density.anchor, density.unknowns.centre), JOINT_GAUSSIANS
        )
    if density.shares_unknowns:
        density.shares_unknowns = False
        alone, density.shares_unknowns = density.terms(outputs, u[:1]), True
        try:
            density.shares_unknowns = _agree(density.terms(outputs, u[:1]), alone)
        except (RuntimeError, ValueError, IndexError):
            density.shares_unknowns = False
    if density.has_gaps:
        _check_gaps(density, outputs[-1], density.unknowns.centre.clone(), entries)


def _check_gaps(density: Density, outputs: Tensor, u: Tensor, entries: Callable[[Tensor], str]) -> None:
    anchor, density.anchor = density.anchor, outputs.clone().requires_grad_()
    total = density.terms(outputs.clone().requires_grad_(), u.requires_grad_()).sum()
    needed, pull = torch.autograd.grad(total, [density.anchor, u], materialize_grads=True)
    density.anchor = anchor
    if (used := needed.nan_to_num(0.0) != 0).any():
        raise Misdefined(
            f"the ObservationModel needs the output {entries(used)}, whose observation is NaN, for the density of "
            "other entries. Have the model combine its outputs; or for correlated errors, use a MultivariateNormal."
        )
    if total.isfinite() and not pull.isfinite().all():
        raise Misdefined(
            "the function of the ObservationModel makes NaN at entries whose observation is NaN, which spoils its "
            "gradients. Give it a number for those entries too, such as a scale of 1; that number has no effect."
        )


def _find_limits(density: Density) -> None:
    """Rates and logarithms end at 0, and chances at 1 too."""
    anchor, centre = density.anchor, density.unknowns.centre
    with suppress(RuntimeError):
        below, above = (
            _without_gaps(density).terms(torch.stack([0 * anchor - _NUDGE, 0 * anchor + 1 + _NUDGE]), centre).isnan()
        )
        low = torch.where(below & (anchor > 0), _INSIDE * anchor, -torch.inf)
        high = torch.where(above & (anchor < 1), 1 - _INSIDE * (1 - anchor), torch.inf)
        density.limits = torch.stack([low, high]) if low.isfinite().any() or high.isfinite().any() else None


def _agree(first: Tensor, second: Tensor) -> bool:
    both = first.isfinite() & second.isfinite()
    return bool(((first - second).abs() <= 1e-4 * (first.abs() + second.abs()) + 1e-12)[both].all())
