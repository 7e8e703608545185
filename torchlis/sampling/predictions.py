"""Outputs for each draw of a posterior."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.arguments import as_count
from torchlis.conventions.labels import Labels
from torchlis.files.messages import nearest
from torchlis.linalg.sizes import blocks
from torchlis.noise.observations import OutputWhitening
from torchlis.sampling.draws import Draws
from torchlis.surrogate.forecaster import Forecaster


def predict_blocks(
    draws: Draws, forecaster: Forecaster, columns: Tensor | None, noise: bool, generator: Generator
) -> Iterator[Tensor]:
    """Some columns of the outputs, or all, in the order of the draws and in blocks of rows."""
    observations = draws.problem.observations
    done = 0
    chosen = slice(None) if columns is None else columns
    width = len(forecaster.centre) if noise or columns is None else len(columns)
    for z in draws.whitened():
        for block in blocks(len(z), width):
            outputs = forecaster.draw(z[block], observations, slice(None) if noise else chosen, generator)
            unknowns = draws.unknowns[done:][block] if draws.unknowns.numel() else outputs[:, :0]
            yield observations.sample(outputs, unknowns, generator)[:, chosen] if noise else outputs
        done += len(z)


def read_outputs(outputs: Any, labels: Labels | None, size: int, argument: str = "outputs") -> Tensor:
    """The columns that the user chose by index or by label. The label of an array stands for all its entries."""
    outputs = outputs.tolist() if hasattr(outputs, "tolist") else outputs
    places: dict[str, list[int]] = {}
    for place, name in enumerate([] if labels is None else labels.names):
        for key in {name, name.partition("[")[0]}:
            places.setdefault(key, []).append(place)
    columns = []
    for output in outputs if isinstance(outputs, Iterable) and not isinstance(outputs, str) else [outputs]:
        if not isinstance(output, str):
            columns.append(as_count(output, argument, least=0, most=size - 1, limit="the last index"))
        elif output in places:
            columns += places[output]
        else:
            advice = nearest(output, list(places)[:10_000]) if places else "The outputs have no labels: use indices."
            raise ValueError(f"there is no output {output!r}. {advice}")
    if not columns:
        raise ValueError(f"{argument} is empty. Name one or more.")
    return torch.tensor(columns)


def output_groups(whitening: OutputWhitening) -> list[str]:
    """The group of each output: `well` for the label `well[3]`, and empty text for one that is in no array."""
    if whitening.labels is None:
        return [""] * whitening.size
    return [name.partition("[")[0] if "[" in name else "" for name in whitening.labels.names]
