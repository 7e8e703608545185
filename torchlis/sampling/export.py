"""A posterior for ArviZ."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from torch import Tensor

from torchlis.conventions.libraries import arviz_data, is_arviz_0

_MOST_VARIABLES = 200  # NetCDF takes tens of milliseconds for each


def as_arviz(posterior: Any, *, slashes: bool = True, table: tuple[list[str], Tensor] | None = None) -> Any:
    """All draws of a `Posterior`, by chain and by named part; and its forecasts, if it has any.

    A `table` of names and their draws takes the place of the parameters. A wide one is the single variable `x`.
    """
    problem, observation = posterior.problem.whitened, posterior.problem.observation
    count = len(posterior.draws.rows)
    chains = min(posterior.draws.chains, count)

    def by_chain(rows: Tensor) -> np.ndarray:
        return rows[: count // chains * chains].cpu().unflatten(0, (-1, chains)).transpose(0, 1).numpy()

    pieces = posterior.samples.split([shape.numel() for shape in problem.shapes.values()], dim=1)
    named = {
        name: piece.reshape(count, *shape) for (name, shape), piece in zip(problem.shapes.items(), pieces, strict=True)
    }
    is_wide = table is not None and len(table[0]) > _MOST_VARIABLES
    if table is not None:
        named = {"x": table[1]} if is_wide else dict(zip(table[0], table[1].T, strict=True))
    axes = {"dims": {"x": ["parameter"]}, "coords": {"parameter": table[0]}} if table and is_wide else {}
    parts = {_variable(name, slashes): by_chain(rows) for name, rows in (named | posterior.unknowns).items()}
    with warnings.catch_warnings(action="ignore"):  # it takes many short chains for transposed ones
        result = arviz_data({"posterior": parts}, **axes)
    unseen = observation.isnan()
    for group, marked in {"predictions": unseen, "posterior_predictive": ~unseen}.items() if unseen.any() else ():
        places, is_data = marked.nonzero()[:, 0], group != "predictions"
        try:
            groups = {group: {"y": by_chain(posterior.predict(noise=is_data, outputs=places, seed=0))}}
        except (ValueError, MemoryError) as error:
            warnings.warn(f"ArviZ's group {group} is left out: {error}", stacklevel=3)
            continue
        groups |= {"observed_data": {"y": observation[places].numpy()}} if is_data else {}
        _add(result, groups, problem.observations.whitening.names(places))
    return result


def _add(result: Any, groups: dict[str, dict[str, np.ndarray]], names: list[Any]) -> None:
    with warnings.catch_warnings(action="ignore"):
        for group in groups:
            values = groups[group]["y"]
            dims = ("chain", "draw", "output")[-values.ndim :]
            coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)} | {"output": names}
            data = import_module("xarray").Dataset({"y": (dims, values)}, coords)
            if is_arviz_0():
                result.add_groups({group: data})
            else:
                result[group] = data


def _variable(name: str, slashes: bool) -> str:
    """NetCDF and ArviZ 1 take a slash for a folder, and two names belong to ArviZ's own axes."""
    name = name if slashes and is_arviz_0() else name.replace("/", "∕")
    return name + "_" * (name in ("chain", "draw"))
