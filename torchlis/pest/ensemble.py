"""The ensembles of PESTPP-IES."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchlis.conventions.arguments import listed
from torchlis.files.paths import find_path
from torchlis.pest.control import ControlFile
from torchlis.pest.matrices import Matrix, read_matrix
from torchlis.pest.parameters import Parameters
from torchlis.priors.ensemble import EnsemblePrior


class Ensemble(NamedTuple):
    """A file, the names of its columns, and a row for each realization but that named base, which is no draw."""

    path: Path
    columns: list[str]
    draws: np.ndarray


def read_realizations(control: ControlFile, path: Path) -> Matrix:
    """A file of this case, with a row for each realization."""
    rows, columns, values = matrix = read_matrix(path)
    return (
        Matrix(columns, rows, values.T) if path.suffix.lower() == ".csv" and control.has_transposed_tables else matrix
    )


def read_ensemble(control: ControlFile, option: str) -> Ensemble:
    """The one that an option names."""
    path = find_path(control.folder, control.option(option))
    rows, columns, values = read_realizations(control, path)
    return Ensemble(path, columns, values.toarray()[[row != "base" for row in rows]])


def ensemble_prior(control: ControlFile, parameters: Parameters) -> EnsemblePrior | None:
    """That of the transformed adjustable parameters, from `ies_par_en`, if the case has that file."""
    if not control.is_on("ies_par_en"):
        return None
    if not (path := find_path(control.folder, control.option("ies_par_en"))).is_file():
        warnings.warn(
            f"{path}, which ies_par_en names, is not a file. So the prior comes from the control file instead.",
            stacklevel=5,
        )
        return None
    _, columns, draws = read_ensemble(control, "ies_par_en")
    places = {name: place for place, name in enumerate(columns)}
    if lacking := [name for name in parameters.places if name not in places]:
        raise ValueError(f"{path} has no column for {listed(lacking)}. Give it one for each adjustable parameter.")
    if len(places) < len(columns):
        raise ValueError(f"{path} has two columns of one name. Keep one.")
    with np.errstate(all="ignore"):
        members = parameters.transformed_free(draws[:, [places[name] for name in parameters.places]])
    try:
        prior = EnsemblePrior(dict(zip(parameters.labels, members.T, strict=True)))
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be the prior: {error} A log-transformed parameter needs values above 0. To take the prior "
            "from the control file instead, remove ies_par_en."
        ) from None
    fixed = [name for name in parameters.fixed if name in places and np.ptp(draws[:, places[name]]) > 0]
    warnings.warn(
        f"{path}: the prior is estimated from these {len(draws)} realizations, in place of the initial values, parcov "
        f"and prior information. {prior.independent_share:.0%} of its variance is independent between parameters."
        + (f" The fixed {listed(fixed)} vary in it, but keep their value from the control file." if fixed else ""),
        stacklevel=5,
    )
    return prior
