"""How runs, layers, likelihoods and posteriors are stored. A change to a name here is a new format."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.seeds import probes
from torchlis.emulation.gp import GPEmulator
from torchlis.emulation.linear import LinearEmulator
from torchlis.emulation.neural import NeuralEmulator
from torchlis.emulation.random_features import RandomFeatureEmulator
from torchlis.emulation.restricted import Trimmed
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.reduction.reduction import Reduction
from torchlis.reduction.subspace import Subspace, subspace_of
from torchlis.running.runs import Runs, from_columns
from torchlis.sampling.draws import Draws
from torchlis.sampling.posterior import Diagnostics, Posterior
from torchlis.storage.maps import MAPS, write_map
from torchlis.storage.tree import Kind, Reader, Refusal, Writer, plain

THINGS = (Runs, Subspace, Reduction, LinearEmulator, Trimmed, ReducedLikelihood, Posterior)
_COLUMNS = ("inputs", "outputs", "alphas", "ids", "failed", "designed")


def _runs(_: Reader, **columns: Tensor) -> Runs:
    columns.setdefault("designed", torch.zeros_like(columns["failed"]))  # format 1 has none
    return from_columns({name: columns[name] for name in _COLUMNS})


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
    return likelihood._predict(probes(4, likelihood.reduction.input.dim))


def _likelihood_fields(writer: Writer, likelihood: ReducedLikelihood) -> dict[str, Any]:
    emulator = likelihood.emulator
    is_own = emulator is not None and type(emulator) not in writer.names
    return plain(ReducedLikelihood, "problem reduction average complement runs").fields(writer, likelihood) | {
        "emulator": writer.write_as("own emulator", emulator) if is_own else emulator,
        "seed": likelihood._seed,
        "fitted_bases": likelihood._fitted_bases,
        "predictions": _predictions(likelihood) if is_own else None,
    }


def _likelihood(
    _: Reader,
    complement: Tensor,
    runs: Runs | None,
    fitted_bases: Tensor | None,
    predictions: Tensor | None,
    **parts: Any,
) -> ReducedLikelihood:
    if parts["emulator"] is None and parts["problem"].forward is None:
        raise Refusal("this likelihood calls the model. Pass problem= to supply it.")
    likelihood = ReducedLikelihood(**parts)
    likelihood.complement, likelihood.runs, likelihood._fitted_bases = complement, runs, fitted_bases
    if predictions is not None and not torch.allclose(_predictions(likelihood), predictions, rtol=1e-3, atol=1e-3):
        raise Refusal("emulator= predicts otherwise than the one that was saved. Keep all it learns in its state_dict.")
    return likelihood


def _posterior_fields(writer: Writer, posterior: Posterior) -> dict[str, Any]:
    fields = plain(Posterior, "reduction runs problem draws record").fields(writer, posterior)
    return fields | asdict(posterior.diagnostics) | {"chains": posterior.draws.chains}


def _posterior(_: Reader, draws: dict[str, Any], chains: int, reasons: list[str], **facts: Any) -> Posterior:
    parts = {name: facts.pop(name) for name in ("reduction", "runs", "problem", "record")}
    diagnostics = Diagnostics(reasons=tuple(reasons), **facts)
    return Posterior(diagnostics=diagnostics, draws=Draws(parts["problem"].whitened, chains, **draws), **parts)


KINDS = MAPS | {
    "runs": Kind(Runs, plain(Runs, " ".join(_COLUMNS)).fields, _runs),
    "subspace": Kind(Subspace, _subspace_fields, lambda _, **fields: subspace_of(**fields)),
    "reduction": plain(Reduction, "input output"),
    "linear emulator": _emulator(LinearEmulator, "seed"),
    "gp emulator": _emulator(GPEmulator, "inducing steps seed"),
    "neural emulator": _emulator(NeuralEmulator, "width steps coordinates seed"),
    "random feature emulator": _emulator(RandomFeatureEmulator, "features steps seed"),
    "trimmed emulator": plain(Trimmed, "emulator axes variances scatter_axes trend"),
    "own emulator": Kind(None, lambda _, own: {"name": type(own).__name__, "state": own.state_dict()}, _own_emulator),
    "likelihood": Kind(ReducedLikelihood, _likelihood_fields, _likelihood),
    "draws": Kind(Draws, plain(Draws, "rows basis seed").fields, lambda _, **fields: fields),
    "posterior": Kind(Posterior, _posterior_fields, _posterior),
}
