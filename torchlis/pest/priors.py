"""The prior of a case's transformed adjustable parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import MultivariateNormal

from torchlis.conventions.arguments import listed
from torchlis.files.paths import find_path
from torchlis.files.text import name_key, parse_number
from torchlis.pest.control import ControlFile
from torchlis.pest.covariance import read_covariance
from torchlis.pest.parameters import Parameters
from torchlis.pest.support import COVARIANCE
from torchlis.problem.priors import Named

_RANGE = "4"  # sd between the bounds, by default
_WIDEST = 1e6  # no prior is wider, relative to its initial value: the search is reliable up to 1e7
_MOST_GROUPS = 200  # each costs a call to SciPy for every batch


def case_prior(control: ControlFile, parameters: Parameters, given: Any) -> Any:
    """The user's prior under the case's names, or else the one that the file implies."""
    if isinstance(given, Mapping):
        return _in_order(given, parameters)
    return Named(parameters.labels, _implied(control, parameters) if given is None else given)


def _in_order(prior: Mapping, parameters: Parameters) -> dict[str, Any]:
    parts, ordered = {name_key(str(key)): part for key, part in prior.items()}, {}
    for label, place in zip(parameters.labels, parameters.adjustable, strict=True):
        ordered[label] = parts.pop(label if label in parts else parameters.names[place], None)
    if wrong := [*(label for label, part in ordered.items() if part is None), *parts]:
        raise ValueError(
            f"prior must have an entry for each adjustable parameter and no other, unlike {listed(wrong)}."
        )
    return ordered


def _implied(control: ControlFile, parameters: Parameters) -> Any:
    """Gaussians about the initial values. If they are independent, they are cut at the bounds."""
    from scipy import stats

    (low, high), mean, option = parameters.bounds, parameters.initial, control.options.get("par_sigma_range")
    if not (width := parse_number(option.text if option else _RANGE)) or not width > 0:
        raise ValueError(f"{control.path}: par_sigma_range must be a number above 0.")
    stated = control.parameters.get("standard_deviation")
    stds = np.full(len(mean), np.nan) if stated is None else stated.to_numpy(float)[parameters.adjustable]
    variances, correlated = np.where(np.isnan(stds), _not_endless(parameters, (high - low) / width), stds) ** 2, []
    places = {parameters.names[place]: index for index, place in enumerate(parameters.adjustable)}
    for line in [control.options[key] for key in COVARIANCE if key in control.options and control.options[key].text][
        :1
    ]:
        blocks = read_covariance(find_path(control.folder, line.text), parameters.names)
        named = [name for block in blocks for name in block.names if name in places]
        if not named or len(set(named)) < len(named):
            raise control.error(line, f"{line.text} must name some adjustable parameters, and each of them once")
        for names, matrix in blocks:
            rows = [row for row, name in enumerate(names) if name in places]
            index, matrix = [places[names[row]] for row in rows], matrix[np.ix_(*[rows] * matrix.ndim)]
            variances[index] = matrix if matrix.ndim == 1 else matrix.diagonal()
            correlated += [(index, matrix)] if np.count_nonzero(matrix) > len(rows) else []
    if flat := [
        label for label, variance in zip(parameters.labels, variances, strict=True) if not 0 < variance < np.inf
    ]:
        raise ValueError(f"{control.path}: the prior variance of {listed(flat)} must be finite and above 0.")
    if not correlated:
        stds, groups = variances**0.5, control.parameters.pargp.to_numpy(str)[parameters.adjustable]
        arguments, edges = np.stack([(low - mean) / stds, (high - mean) / stds, mean, stds]), _edges(groups)
        return [stats.truncnorm(*part) for part in np.split(arguments, edges, axis=1)]
    covariance = np.diag(variances)
    for index, matrix in correlated:
        covariance[np.ix_(index, index)] = matrix
    tril, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariance))
    if failed:
        raise control.error(line, f"{line.text} is not positive definite. Write it with more digits, or add a nugget")
    return MultivariateNormal(torch.from_numpy(mean), scale_tril=tril, validate_args=False)


def _not_endless(parameters: Parameters, stds: np.ndarray) -> np.ndarray:
    """Bounds such as ±1e10 mean that there are none. Within so wide a prior, the posterior is lost to rounding."""
    most = _WIDEST * np.maximum(np.abs(parameters.initial), 1)
    if names := np.array(parameters.labels)[stds > most].tolist():
        warnings.warn(
            f"The bounds of {listed(names)} are all but infinite, so their prior's sd is held at {_WIDEST:g} times the "
            "initial value, or times 1. The bounds are the prior here: realistic ones make the search more reliable.",
            stacklevel=2,
        )
    return np.minimum(stds, most)


def _edges(groups: np.ndarray) -> np.ndarray:
    """Where the group changes. The search probes the members of a small group before the cells of a large field."""
    edges = (groups[1:] != groups[:-1]).nonzero()[0] + 1
    return edges if len(edges) < _MOST_GROUPS else edges[:0]
