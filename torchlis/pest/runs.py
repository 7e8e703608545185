"""The ensembles that a job of PESTPP-IES ran, as model runs."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from torchlis.conventions.arguments import listed
from torchlis.files.paths import find_path
from torchlis.pest.control import ControlFile
from torchlis.pest.ensemble import read_realizations
from torchlis.pest.parameters import Parameters
from torchlis.runs.runs import Runs

_ENSEMBLE = re.compile(r"(.+)\.par\.(csv|jcb|bin)", re.IGNORECASE)
_ITERATION = re.compile(r"(.+)\.(\d+)\.par\.(?:csv|jcb|bin)", re.IGNORECASE)
_ROUNDING = 2e-5  # relative: PEST++ writes six digits, and a tied value has its parent's rounding too


def read_runs(control: ControlFile, parameters: Parameters, source: Path) -> Runs:
    """Those of a job's folder, or of one parameter ensemble and the observation ensemble beside it."""
    paths = _iterations(source, control.path.stem) if source.is_dir() else [source]
    pairs = [_read_pair(control, parameters, path) for path in paths]
    stated = np.concatenate([values for values, _ in pairs])
    outputs = np.concatenate([values for _, values in pairs])
    with np.errstate(all="ignore"):
        x = parameters.transformed_free(stated[:, parameters.adjustable]).clip(*parameters.bounds)
        differs = ~np.isclose(stated, parameters.values(x), rtol=_ROUNDING, atol=0)
    differs &= ~np.isnan(stated) | np.isin(np.arange(len(parameters.names)), parameters.adjustable)
    is_other = np.asarray(differs.any(1))
    if is_other.any():
        names = np.array(parameters.names)[differs.any(0)].tolist()
        cause = (
            f"{source}: {is_other.sum()} of the {len(x)} realizations have values of {listed(names)} that "
            f"{control.path.name} rules out by a bound, a fixed value or a tie"
        )
        if is_other.all():
            raise ValueError(f"{cause}. Use the control file of that job.")
        warnings.warn(f"{cause}, and are not used.", stacklevel=3)
    firsts = np.sort(np.unique(x, axis=0, return_index=True)[1])  # an iteration that fails repeats the one before
    firsts = firsts[~is_other[firsts]]
    return Runs(
        dict(zip(parameters.labels, x[firsts].T, strict=True)),
        dict(zip(control.observations.names("obsnme"), outputs[firsts].T, strict=True)),
    )


def _iterations(folder: Path, case: str) -> list[Path]:
    """The parameter ensembles that were run, in order. If the folder has several jobs, those named after the case."""
    jobs: dict[str, list[tuple[int, Path]]] = {}
    for path in folder.iterdir():
        if (found := _ITERATION.fullmatch(path.name)) and _partner(path).is_file():
            jobs.setdefault(found[1].lower(), []).append((int(found[2]), path))
    if not jobs:
        raise ValueError(
            f"{folder} holds no finished job: neither posterior.safetensors, nor ensembles of PESTPP-IES such as "
            f"{case}.0.par.csv with {case}.0.obs.csv. Check the path."
        )
    if len(jobs) > 1 and case.lower() not in jobs:
        raise ValueError(f"{folder} has the ensembles of {listed(sorted(jobs))}. Name each file that you want.")
    return [path for _, path in sorted(jobs.get(case.lower()) or jobs.popitem()[1])]


def _partner(path: Path) -> Path:
    if not (found := _ENSEMBLE.fullmatch(path.name)):
        raise ValueError(f"{path} is not named as a parameter ensemble is. Give a file such as case.3.par.csv.")
    return find_path(path.parent, f"{found[1]}.obs.{found[2]}")


def _read_pair(control: ControlFile, parameters: Parameters, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """All parameters and all outputs of the realizations that are in both files. A run that failed is in only one."""
    partner = _partner(path)
    names = control.observations.names("obsnme")
    weighted = np.array(names)[control.observations.numbers("weight") > 0].tolist()
    inputs = _read_rows(control, path, parameters.names, list(parameters.places))
    outputs = _read_rows(control, partner, names, weighted)
    if not (shared := [name for name in inputs if name in outputs]):
        raise ValueError(f"{path} and {partner.name} share no realization. Give the same run the same name in both.")
    return np.stack([inputs[name] for name in shared]), np.stack([outputs[name] for name in shared])


def _read_rows(control: ControlFile, path: Path, names: list[str], needed: list[str]) -> dict[str, np.ndarray]:
    """Each realization's values in the order of `names`, with NaN for those that the file lacks."""
    rows, columns, values = read_realizations(control, path)
    places = {name: place for place, name in enumerate(columns)}
    if lacking := [name for name in needed if name not in places]:
        raise ValueError(f"{path} has no values of {listed(lacking)}. Is it from a job of this case?")
    if twice := [name for labels in (rows, columns) for name, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{path} has {listed(twice)} twice. Keep one.")
    padded = np.column_stack([values.toarray(), np.full(len(rows), np.nan)])
    return dict(zip(rows, padded[:, [places.get(name, -1) for name in names]], strict=True))
