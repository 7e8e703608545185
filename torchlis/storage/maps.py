"""How whitening maps, torch's transforms and problems are stored."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import transforms

from torchlis.conventions.labels import Labels
from torchlis.conventions.seeds import probes
from torchlis.noise.modelled import ModelledObservations
from torchlis.noise.observations import Observations, OutputWhitening
from torchlis.noise.unknowns import Unknowns
from torchlis.priors.chained import Chained
from torchlis.priors.conditioned import Conditioned
from torchlis.priors.empirical import Empirical
from torchlis.priors.fixed import PartlyFixed
from torchlis.priors.grids import CosineField, OnGrid
from torchlis.priors.marginals import Marginals
from torchlis.priors.points import AtPoints, PointField
from torchlis.priors.priors import Transformed
from torchlis.priors.tabulated import Tabulated
from torchlis.priors.uncertain import UncertainField
from torchlis.priors.vecchia import Vecchia
from torchlis.priors.whitening import Blocks, Diagonal, Groups, LowRank, Triangular, Whitening
from torchlis.problem.fingerprint import differences, fingerprint, is_same
from torchlis.problem.problem import InverseProblem, restore_problem
from torchlis.storage.tree import Kind, OwnCode, Reader, Refusal, Writer, Written, plain


def write_map(writer: Writer, transform: Any) -> Written:
    """A transform with its labels; or, for a prior with the user's own code in it, what will identify that prior."""
    try:
        is_labelled = isinstance(transform, Whitening) and transform.labels is not None
        return writer.write_as("labelled", transform) if is_labelled else Written(writer.write(transform))
    except OwnCode:
        if not isinstance(transform, Whitening):
            raise
        return writer.write_as("own prior", transform)


def _labelled(_: Reader, map: Whitening, labels: Labels) -> Whitening:
    map.labels = labels
    return map


def _labels(_: Reader, is_default: bool, **fields: list) -> Labels:
    return Labels(**{name: tuple(items) for name, items in fields.items()}, is_default=is_default)


def _images(prior: Whitening) -> Tensor:
    return prior.inv(probes(4, prior.dim).to(next(buffer for buffer in prior.buffers() if buffer.is_floating_point())))


def _own_prior(reader: Reader, images: Tensor) -> Whitening:
    if reader.problem is None:
        raise Refusal("its prior is known only by its density, or has code of its own. Pass problem= to supply it.")
    if not is_same(images, _images(reader.problem.whitened.prior), rounding=torch.finfo(images.dtype).eps):
        raise Refusal("problem= has another prior than the one that was saved. Pass the problem that it was made for.")
    return reader.problem.whitened.prior


def _problem_fields(writer: Writer, problem: InverseProblem) -> dict[str, Any]:
    return {
        "input_map": write_map(writer, problem.whitened.prior),
        "output_map": write_map(writer, problem.whitened.observations.whitening),
        "observation": problem.observation,
        "target": problem.whitened.data,
        "shapes": problem.whitened.shapes,
        "stochastic": problem.stochastic,
        "like": torch.empty(0, dtype=problem.dtype),
        "whole_noise": problem.whitened.observations.whole_noise,
        "observation_model": _model_fields(writer, problem.whitened.observations),
    }


def _model_fields(writer: Writer, observations: Observations) -> dict[str, Any] | None:
    """All but the function. A prior of the unknowns that has code of its own is left out too."""
    if not observations.is_modelled:
        return None
    prior, unknowns = None, observations.unknowns
    with suppress(OwnCode):
        prior = Written(writer.write(unknowns.prior)) if unknowns.is_whole else None
    fields = {"prior": prior, "shapes": unknowns.shapes, "estimate": observations.estimate}
    pairing = {} if observations.is_paired else {"is_paired": False, "own_labels": observations.own_labels}
    return fields | {"marks": observations.marks()} | pairing


def _modelled(
    known: Observations, prior: Whitening | None, shapes: dict, estimate: Tensor, marks: Tensor, **pairing: Any
) -> Observations:
    stand_in = Diagonal(0 * estimate, 1 + 0 * estimate)
    unknowns = Unknowns(
        prior or stand_in, {name: torch.Size(shape) for name, shape in shapes.items()}, prior is not None
    )
    return ModelledObservations(known.whitening, known.data, False, unknowns, estimate, stored_marks=marks, **pairing)


def _problem(reader: Reader, **fields: Any) -> InverseProblem:
    shapes = {name: torch.Size(shape) for name, shape in fields["shapes"].items()}
    observations = Observations(
        fields["output_map"], fields["target"], fields["stochastic"], whole_noise=fields.get("whole_noise")
    )
    if (model := fields.get("observation_model")) is not None:  # not before format 3
        observations = _modelled(observations, **model)
    stored = restore_problem(fields["observation"], fields["input_map"], shapes, fields["like"], observations)
    if reader.problem is not None and (changed := differences(fingerprint(stored), reader.problem)):
        raise Refusal(f"problem= has another {'; '.join(changed)}. Pass the problem that it was made for.")
    if reader.problem is not None and isinstance(given := reader.problem.whitened.observations, ModelledObservations):
        working = replace(given.with_noise(observations.whitening.noise), estimate=observations.estimate)
        return reader.problem.with_observations(working)
    return reader.problem or stored


MAPS = {
    "problem": Kind(InverseProblem, _problem_fields, _problem),
    "own prior": Kind(None, lambda _, prior: {"images": _images(prior)}, _own_prior),
    "labels": Kind(Labels, plain(Labels, "keys sizes tagged is_default").fields, _labels),
    "labelled": Kind(None, lambda _, map: {"map": map, "labels": map.labels}, _labelled),
    "partly fixed": plain(PartlyFixed, "free values"),
    "diagonal": plain(Diagonal, "loc scale"),
    "triangular": plain(Triangular, "loc tril"),
    "low rank": plain(LowRank, "loc scale axes stretch"),
    "field": plain(CosineField, "loc scale amplitudes"),
    "point field": plain(PointField, "loc scale root points"),
    "vecchia": plain(Vecchia, "order starts columns weights scale"),
    "conditioned": plain(Conditioned, "field update scale"),
    "uncertain field": plain(UncertainField, "field layout hyperprior loc scale measured"),
    "on grid": plain(OnGrid, "shape spacing smoothness"),
    "at points": plain(AtPoints, "points angle smoothness nugget"),
    "chained": plain(Chained, "outer inner"),
    "empirical": plain(Empirical, "scores quantiles"),
    "marginals": plain(Marginals, "family arguments"),
    "tabulated": plain(Tabulated, "family arguments"),
    "blocks": plain(Blocks, "parts"),
    "groups": plain(Groups, "parts"),
    "outputs": plain(OutputWhitening, "noise observed size"),
    "transformed": Kind(
        Transformed,
        lambda _, prior: {"base": prior.base, "bijection": prior.bijection.value, "shape": prior.shape},
        lambda _, base, bijection, shape: Transformed(base, bijection, torch.Size(shape)),
    ),
    "inverse": Kind(transforms._InverseTransform, lambda _, inverse: {"of": inverse.inv}, lambda _, of: of.inv),
    "compose": plain(transforms.ComposeTransform, "parts"),
    "independent": plain(transforms.IndependentTransform, "base_transform reinterpreted_batch_ndims"),
    "reshape": plain(transforms.ReshapeTransform, "in_shape out_shape"),
    "affine": plain(transforms.AffineTransform, "loc scale event_dim"),
    "power": plain(transforms.PowerTransform, "exponent"),
    "exp": plain(transforms.ExpTransform, ""),
    "sigmoid": plain(transforms.SigmoidTransform, ""),
    "softplus": plain(transforms.SoftplusTransform, ""),
    "tanh": plain(transforms.TanhTransform, ""),
}
