"""A posterior for ArviZ."""

import math
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import printable
from torchlis.conventions.labels import names_at
from torchlis.conventions.libraries import arviz_data, is_arviz_0
from torchlis.linalg.sizes import in_blocks
from torchlis.noise.modelled import ModelledObservations
from torchlis.sampling.left_out import noise_diagonals, times_precision

_MOST_VARIABLES = 200  # NetCDF takes tens of milliseconds for each
_CHAINS = 4  # as many as R-hat's usual limit of 1.01 was meant for. Many short ones exceed it by chance


def as_arviz(posterior: Any, *, table: tuple[list[str], Tensor] | None = None) -> Any:
    """All draws of a `Posterior`, by chain and by named part, with its data, their likelihood and its forecasts.

    A `table` of names and their draws takes the place of the parameters. A wide one is the single variable `x`.
    """
    problem = posterior.problem.whitened
    observation = posterior.problem.observation
    count = len(posterior.draws.rows)
    order = _rows_by_chain(len(posterior.draws.rows), posterior.draws.chains)
    pieces = posterior.samples.split([shape.numel() for shape in problem.shapes.values()], dim=1)
    named = {
        name: piece.reshape(count, *shape) for (name, shape), piece in zip(problem.shapes.items(), pieces, strict=True)
    }
    is_wide = table is not None and len(table[0]) > _MOST_VARIABLES
    if table is not None:
        named = {"x": table[1]} if is_wide else dict(zip(table[0], table[1].T, strict=True))
    axes = {"dims": {"x": ["parameter"]}, "coords": {"parameter": _labels(table[0])}} if table and is_wide else {}
    named |= posterior.unknowns
    parts = {name: rows.cpu()[order].numpy() for name, rows in zip(_variables(named), named.values(), strict=True)}
    with warnings.catch_warnings(action="ignore"):  # it takes short chains for transposed ones
        result = arviz_data({"posterior": parts}, **axes)

    whitening = problem.observations.whitening
    seen = observation.isfinite().nonzero()[:, 0]
    names = names_at(problem.observations.labels, seen)
    _add(result, "observed_data", observation[seen], names)
    if (terms := _pointwise_log_likelihood(posterior)) is not None:
        _add(result, "log_likelihood", terms[order], names)
    if not len(unseen := whitening.unobserved):
        return result
    for group, places, labels in (
        ("predictions", unseen, whitening.names(unseen)),
        ("posterior_predictive", seen, names),
    ):
        try:
            values = posterior.predict(noise=group != "predictions", outputs=places, seed=0)
        except (ValueError, MemoryError) as error:
            warnings.warn(f"ArviZ's group {group} is left out: {error}", stacklevel=3)
        else:
            _add(result, group, values.cpu()[order], labels)
    return result


def _rows_by_chain(count: int, chains: int) -> Tensor:
    """The rows (chain, draw) of a few long chains, each of which is some of the sampler's own, end to end."""
    chains = min(chains, count)
    longer = next((number for number in range(_CHAINS, chains) if chains % number == 0), chains)
    return torch.arange(count // chains * chains).reshape(-1, chains).T.reshape(longer, -1)


def _pointwise_log_likelihood(posterior: Any) -> Tensor | None:
    """ln p(y_i | the other data, draw), shape (n, observed); `None` if it cannot be had.

    For Gaussian noise with the precision Q and the residuals r, it is (ln(Q_ii / 2π) − (Q r)_i² / Q_ii) / 2.
    """
    observations = posterior.problem.whitened.observations
    whitening = observations.whitening
    if isinstance(observations, ModelledObservations):
        source = observations.source
        if source is None or (source.is_paired and source.is_coupled):  # each term may be given earlier data
            return None
    try:
        outputs = posterior.predict(outputs=whitening.observed, seed=0).cpu().double()
    except (ValueError, MemoryError):
        return None
    if isinstance(observations, ModelledObservations):
        density = observations.density
        u = observations.unknowns.prior(posterior.draws.unknowns)
        whole = density.anchor.repeat(len(outputs), 1).index_copy(1, whitening.observed, outputs)
        terms = density.terms(density.clamp(whole), u).detach()
        return terms[:, density.observed] if terms.shape[1] == len(density.data) else None
    noise = whitening.noise
    precisions = noise_diagonals(whitening.noise)[1]
    centre = posterior.problem.observation.double()[whitening.observed] - noise.inv(0 * precisions)
    pulls = in_blocks(lambda rows: times_precision(noise, centre - rows), outputs)
    return ((precisions / (2 * math.pi)).log() - pulls.square() / precisions) / 2


def _add(result: Any, group: str, values: Tensor, names: list[Any]) -> None:
    dims = ("chain", "draw", "output")[-values.ndim :]
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)} | {"output": _labels(names)}
    with warnings.catch_warnings(action="ignore"):
        data = import_module("xarray").Dataset({"y": (dims, values.numpy())}, coords)
        if is_arviz_0():
            result.add_groups({group: data})
        else:
            result[group] = data


def _labels(names: Iterable[Any]) -> list[Any]:
    """NetCDF holds UTF-8 with no NUL, so a name with anything else is spelt out."""
    is_bad = {"\0", *map(chr, range(0xD800, 0xE000))}.intersection
    return [printable(name) if isinstance(name, str) and is_bad(name) else name for name in names]


def _variables(named: dict[str, Tensor]) -> list[str]:
    """Different names that NetCDF can hold. It takes a slash for a folder, and some names belong to ArviZ's axes."""
    wanted = [name.replace("/", "∕") for name in _labels(named)]
    axes = {f"{name}_dim_{i}" for name, rows in zip(wanted, named.values(), strict=True) for i in range(rows.ndim - 1)}
    taken = {"", ".", "chain", "draw", *axes}
    names = []
    for name in wanted:
        while name in taken:
            name += "_"
        taken.add(name)
        names.append(name)
    return names
