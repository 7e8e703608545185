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
from torchlis.linalg.sizes import in_blocks
from torchlis.noise.density import JOINT_GAUSSIANS, Density, Misdefined, unvalidated
from torchlis.noise.interleaved import censored_entries
from torchlis.noise.observation_model import ObservationModel

_NUDGE = 1e-3  # relative, of the anchor: enough for a slope, and too little to reach a wall
_FAR = 300.0  # times that, for a row that would show in others if it leaked into them
_INSIDE = 1e-6  # relative, from a wall: so near that the data's density is nil there, unless they are at the wall too


def examine(model: ObservationModel, observation: Tensor, labels: Labels | None) -> Density:
    """The density of these data (d_y,), or an error that says what is wrong with the function."""
    density = Density(model.function, model.whitened_unknowns, observation, model.size)
    find_anchor = _find_anchor if density.is_paired else _find_shared_anchor

    def entries(marked: Tensor) -> str:
        return listed(names_at(labels, marked.nonzero()[:, 0]))

    try:
        find_anchor(density, entries)
    except (RuntimeError, IndexError) as error:
        density.dtype = torch.float32  # torch's matrix products do not mix dtypes
        try:
            find_anchor(density, entries)
        except (RuntimeError, IndexError):
            error.add_note(
                f"torchlis called the function of the ObservationModel with outputs of shape (..., {len(density.used)})"
                " and scalar unknowns of shape (..., 1), all torch tensors that carry gradients."
            )
            raise error from None
    if not density.is_paired:
        density.used = _find_used(density)
    _check_rows(density, entries)
    _find_limits(density)
    return density


def trial_points(density: Density, count: int) -> tuple[Tensor, Tensor]:
    """Outputs (count, m) near the anchor, and whitened unknowns (count, k). Stored files rely on them."""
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


def _find_shared_anchor(density: Density, entries: Callable[[Tensor], str]) -> None:
    """Outputs that are not paired with data may be anything. Levels, slopes and sizes of the data's own are tried."""
    y = density.data[density.observed]
    ramp = torch.linspace(1, 2, len(density.used), dtype=torch.float64)
    sizes = torch.stack([y.mean(), y.abs().max(), y.std(correction=0), (y.abs().mean() + 0.5).log()])
    levels = [0.5, 1 / len(ramp), 2.0, -1.0, *sizes.tolist()]
    guesses = torch.stack([level * shape for shape in (ramp**0, ramp / 2, ramp.flip(0) ** 4) for level in levels])
    scores = torch.full((len(guesses),), -torch.inf, dtype=torch.float64)
    is_possible = ~density.observed
    refusal = None
    for place, guess in enumerate(guesses):
        try:
            terms, slopes = _slopes(density, guess, density.unknowns.centre)
        except Misdefined:
            raise
        except (ValueError, torch.linalg.LinAlgError) as error:
            refusal = refusal or error
            continue
        is_possible |= terms.isfinite()
        if terms.isfinite().all() and slopes.isfinite().all():
            scores[place] = terms.sum()
    if not scores.isfinite().any():
        which = "" if is_possible.all() else f" {entries(~is_possible)}"
        raise ValueError(
            f"the observation{which} has no density under the ObservationModel, at any outputs that were tried. Check "
            "that the data are in its support, and that its scales are above zero at the median of the unknowns' prior."
            " Write the function so that it is defined when all outputs are 0.5."
        ) from refusal
    density.anchor = guesses[scores.argmax()]
    density.is_examined = True


def _find_used(density: Density) -> Tensor:
    """Mark the outputs that change the density: by their slope near the anchor, or else by a move far from it."""
    anchor = density.anchor
    centre = density.unknowns.centre
    used = (density.slopes(trial_points(density, 2)[0], centre)[1] != 0).any(0)
    sizes = torch.logspace(-9, 9, 7, dtype=torch.float64)[:, None]
    far = torch.cat([sizes, -sizes]) * (2 + probes(1, len(anchor)))
    usual = density.log_prob(anchor, centre)

    def matter(marked: Tensor) -> bool:
        return not torch.allclose(density.log_prob(far.where(marked, anchor), centre), usual, rtol=_INSIDE)

    if matter(~used):
        for place in (~used).nonzero()[:, 0]:
            used[place] = matter(torch.arange(len(used)) == place)
    if not used.any():
        raise Misdefined("the ObservationModel's distribution does not depend on the outputs. Compute it from them.")
    return used


def _favouring_limits(density: Density, guesses: Tensor, scores: Tensor) -> Tensor:
    """A censored datum grows more likely without end. Its anchor is at the limit, where the odds are even."""
    with unvalidated():
        values = density.unknowns.prior.inv(density.unknowns.centre)
        distribution = density.distribution(guesses[scores.isfinite().sum(1).argmax()], values)
    return torch.where(censored_entries(distribution, density.data), -(scores + math.log(2)).abs(), scores)


def _without_gaps(density: Density) -> Density:
    whole = copy.copy(density)
    whole.observed = torch.ones_like(density.observed)
    whole.used = torch.ones_like(density.used)
    whole.has_gaps = False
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
    outputs, u = trial_points(density, min({3, 4, 5} - {len(density.anchor), len(density.data)}))
    outputs[0] = density.anchor.lerp(outputs[0], _FAR)
    u = torch.where(density.unknowns.centre == 0, u, density.unknowns.centre + _NUDGE * u)
    terms, slopes = density.slopes(outputs, u)
    if not _agree(terms[-1], density.terms(outputs[-1], u[-1])):
        raise Misdefined(
            "the function of the ObservationModel gives one row of outputs another density when it comes with other "
            "rows. Work along the last axis alone: outputs[..., i] and sum(-1), not outputs[i] and sum()."
        )
    weights = 2 + probes(1, terms.shape[1])[0]
    is_in_step = density.is_paired and terms.shape == slopes.shape
    density.is_coupled = not (is_in_step and _agree(density.slopes(outputs, u, weights)[1] / weights, slopes))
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
    if density.is_paired and (used := needed.nan_to_num(0.0) != 0).any():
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
    anchor = density.anchor
    inside = _INSIDE**2 if density.is_coupled else _INSIDE  # the anchor of a shared output says little of its size
    with suppress(RuntimeError):
        below = _is_wall(density, _NUDGE * anchor, 0 * anchor - _NUDGE)
        above = _is_wall(density, 1 - _NUDGE * (1 - anchor), 0 * anchor + 1 + _NUDGE)
        low = torch.where(below & (anchor > 0), inside * anchor, -torch.inf)
        high = torch.where(above & (anchor < 1), 1 - inside * (1 - anchor), torch.inf)
        density.limits = torch.stack([low, high]) if low.isfinite().any() or high.isfinite().any() else None


def _is_wall(density: Density, within: Tensor, beyond: Tensor) -> Tensor:
    """Mark the outputs for which the density ends between two values (m,). Coupled ones are moved one at a time."""
    whole = _without_gaps(density)
    centre = density.unknowns.centre
    is_undefined = whole.terms(beyond, centre).isnan()
    if not density.is_coupled:
        return is_undefined
    if not is_undefined.any():
        return torch.zeros_like(density.used)
    places = torch.arange(len(beyond))

    def is_wall(moved: Tensor) -> Tensor:
        rows = torch.stack([within, beyond])[:, None].where(moved[:, None] == places, density.anchor)
        inner, outer = whole.terms(rows, centre).isnan().any(-1)
        return outer & ~inner

    return in_blocks(is_wall, places, 2 * (len(places) + len(density.data) ** (1 + (len(is_undefined) == 1))))


def _agree(first: Tensor, second: Tensor) -> bool:
    both = first.isfinite() & second.isfinite()
    return bool(((first - second).abs() <= 1e-4 * (first.abs() + second.abs()) + 1e-12)[both].all())
