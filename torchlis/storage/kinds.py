"""How runs, layers, likelihoods and posteriors are stored. A change to a name here is a new format."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.seeds import probes
from torchlis.likelihood.reduced import Fit, ReducedLikelihood
from torchlis.reduction.reduction import Reduction
from torchlis.reduction.subspace import Subspace, subspace_of
from torchlis.runs.derivatives import Derivatives
from torchlis.runs.runs import Runs, from_columns
from torchlis.sampling.diagnostics import Diagnostics
from torchlis.sampling.draws import Draws
from torchlis.sampling.posterior import Posterior
from torchlis.storage.maps import MAPS, write_map
from torchlis.storage.tree import Kind, OwnCode, Reader, Refusal, Writer, Written, plain
from torchlis.surrogate.basins import Basins
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.gp import GPEmulator
from torchlis.surrogate.linear import LinearEmulator
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.random_features import RandomFeatureEmulator
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.shapes import Shape

THINGS = (Runs, Subspace, Reduction, LinearEmulator, Restricted, ReducedLikelihood, Posterior)
_COLUMNS = ("inputs", "outputs", "alphas", "ids", "failed", "designed")
_LIKELIHOOD = ("problem", "reduction", "average", "seed")


def _as_they_are(_: Reader, **fields: Any) -> dict[str, Any]:
    return fields


def _runs(_: Reader, labels: Any = (None, None), derivatives: Any = None, **columns: Tensor) -> Runs:
    columns.setdefault("designed", torch.zeros_like(columns["failed"]))  # format 1 has none
    return from_columns(
        {name: columns[name] for name in _COLUMNS} | {"labels": tuple(labels), "derivatives": derivatives}
    )


def _derivatives(_: Reader, labels: Any, **columns: Tensor) -> Derivatives:
    return Derivatives(labels=tuple(labels), **columns)


def _subspace_fields(writer: Writer, layer: Subspace) -> dict[str, Any]:
    spectrum = torch.cat([layer.spectrum, layer.tail.to(layer.spectrum)])
    return {"basis": layer.basis, "spectrum": spectrum, "transform": write_map(writer, layer.transform)}


def _emulator(cls: type[LinearEmulator], settings: str) -> Kind:
    def fields(writer: Writer, emulator: LinearEmulator) -> dict[str, Any]:
        return plain(cls, settings).fields(writer, emulator) | {"state": emulator.state_dict()}

    def build(_: Reader, state: dict[str, Tensor], **options: Any) -> LinearEmulator:
        emulator = cls(**options).to(state["slope"].dtype)
        emulator.load_state_dict(state)
        return emulator.eval()

    return Kind(cls, fields, build)


def _own_emulator(reader: Reader, name: str, state: dict[str, Tensor]) -> nn.Module:
    if reader.emulator is None:
        raise Refusal(f"its emulator, a {name}, is code of your own. Pass emulator=, an instance to load it into.")
    try:
        reader.emulator.load_state_dict(state)
    except RuntimeError as error:
        raise Refusal(f"emulator= does not take the state of the {name} that was saved. {error}") from None
    return reader.emulator.eval()


@torch.no_grad()
def _predictions(likelihood: ReducedLikelihood) -> Tensor:
    return likelihood.surrogate().predict(probes(4, likelihood.reduction.input.dim))


def _fit_fields(writer: Writer, likelihood: ReducedLikelihood) -> dict[str, Any]:
    """What a likelihood has beside its problem, its reduction and its runs."""
    emulator, fitted = likelihood.emulator, likelihood.fitted
    is_own = emulator is not None and type(emulator) not in writer.names
    return plain(ReducedLikelihood, "average seed").fields(writer, likelihood) | {
        "complement": likelihood.complement if emulator is None else None,
        "emulator": writer.write_as("own emulator", emulator) if is_own else emulator,
        "fitted_bases": fitted.bases,
        "offset": fitted.offset,
        "cover": fitted.cover,
        "basins": fitted.basins and list(fitted.basins),
        "peak": fitted.peak,
        "crossed": fitted.crossed,
        "unspanned": fitted.unspanned,
        "predictions": _predictions(likelihood) if is_own else None,
    }


def _likelihood_fields(writer: Writer, likelihood: ReducedLikelihood) -> dict[str, Any]:
    return plain(ReducedLikelihood, "problem reduction runs").fields(writer, likelihood) | _fit_fields(
        writer, likelihood
    )


def _likelihood(reader: Reader, emulator: Any, predictions: Tensor | None, **fields: Any) -> ReducedLikelihood:
    if emulator is None and fields["problem"].forward is None:
        raise Refusal("this likelihood calls the model. Pass problem= to supply it.")
    emulator = _own_emulator(reader, **emulator) if isinstance(emulator, dict) else emulator
    likelihood = ReducedLikelihood(emulator=emulator, **{key: fields[key] for key in _LIKELIHOOD})
    likelihood.complement = likelihood.complement if fields["complement"] is None else fields["complement"]
    likelihood.runs = fields["runs"]
    fields["basins"] = Basins(*fields["basins"]) if fields.get("basins") else None  # not before format 4
    likelihood.fitted = Fit(fields["fitted_bases"], **{key: fields[key] for key in Fit._fields if key in fields})
    if predictions is not None and not torch.allclose(_predictions(likelihood), predictions, rtol=1e-3, atol=1e-3):
        raise Refusal("emulator= predicts otherwise than the one that was saved. Keep all it learns in its state_dict.")
    return likelihood


def _posterior_fields(writer: Writer, posterior: Posterior) -> dict[str, Any]:
    fields = plain(Posterior, "reduction runs problem draws record forecaster realizations").fields(writer, posterior)
    fit = None
    with suppress(OwnCode):  # an emulator's state that cannot be stored must not cost the draws
        fit = posterior.likelihood and Written(writer.write(_fit_fields(writer, posterior.likelihood)))
    return fields | asdict(posterior.diagnostics) | {"chains": posterior.draws.chains, "likelihood": fit}


def _posterior(reader: Reader, draws: dict[str, Any], chains: int, reasons: list[str], **facts: Any) -> Posterior:
    parts = {name: facts.pop(name) for name in ("problem", "reduction", "runs")}
    fit, record, forecaster = facts.pop("likelihood", None), facts.pop("record"), facts.pop("forecaster", None)
    realizations = facts.pop("realizations", None)  # not before format 5
    lacks_code = fit is not None and isinstance(fit["emulator"], dict) and reader.emulator is None
    return Posterior(
        likelihood=None if fit is None or lacks_code else _likelihood(reader, **parts, **fit),
        draws=Draws(parts["problem"].whitened, chains, **draws),
        diagnostics=Diagnostics(reasons=tuple(reasons), **facts),
        record=record,
        forecaster=forecaster,
        realizations=realizations,
        **parts,
    )


def _reduction(_: Reader, input: Subspace, output: Subspace, alpha: Any = None) -> Reduction:
    reduction = Reduction(input, output)
    reduction.alpha = tuple(alpha) if isinstance(alpha, list) else alpha
    return reduction


KINDS = MAPS | {
    "runs": Kind(Runs, plain(Runs, " ".join([*_COLUMNS, "labels", "derivatives"])).fields, _runs),
    "derivatives": Kind(Derivatives, plain(Derivatives, "counts cotangents products labels").fields, _derivatives),
    "subspace": Kind(Subspace, _subspace_fields, lambda _, **fields: subspace_of(**fields)),
    "reduction": Kind(Reduction, plain(Reduction, "input output alpha").fields, _reduction),
    "linear emulator": _emulator(LinearEmulator, "seed"),
    "gp emulator": _emulator(GPEmulator, "inducing steps seed"),
    "neural emulator": _emulator(NeuralEmulator, "width steps coordinates seed"),
    "random feature emulator": _emulator(RandomFeatureEmulator, "features steps seed"),
    "restricted emulator": plain(Restricted, "emulator input_axes output_axes trend variances scatter_axes"),
    "own emulator": Kind(None, lambda _, own: {"name": type(own).__name__, "state": own.state_dict()}, _as_they_are),
    "likelihood": Kind(ReducedLikelihood, _likelihood_fields, _likelihood),
    "forecaster": plain(
        Forecaster,
        "emulator centre input_basis trend output_basis errors shares error_axes gain rests log_scales shapes",
    ),
    "shape": plain(Shape, "columns knots values bounds is_stepped is_whole"),
    "draws": Kind(Draws, plain(Draws, "rows basis seed unknowns variograms").fields, _as_they_are),
    "posterior": Kind(Posterior, _posterior_fields, _posterior),
}
