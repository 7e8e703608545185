"""The prior of a case's transformed adjustable parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse, stats
from torch import Tensor
from torch.distributions import Normal

from torchlis.conventions.arguments import listed
from torchlis.files.text import name_key, parse_number
from torchlis.linalg.sizes import is_large
from torchlis.pest.control import ControlFile
from torchlis.pest.covariance import assembled, read_covariance
from torchlis.pest.ensemble import ensemble_prior
from torchlis.pest.equations import Equations, read_equations
from torchlis.pest.parameters import Parameters
from torchlis.pest.spans import Span, find_spans, linked_root, span_gaussian
from torchlis.priors.priors import Named

_RANGE = "4"  # sd between the bounds, by default
_WIDEST = 1e6  # no prior is wider, relative to its initial value: the search is reliable up to 1e7
_FLAT = 1e4  # times the range: a wider Gaussian is as flat between the bounds, and SciPy cannot normalise it
_MOST_GROUPS = 200  # each costs a call to SciPy for every batch


def case_prior(control: ControlFile, parameters: Parameters, given: Any) -> Any:
    """The user's prior under the case's names, or else the one that the file implies."""
    equations = read_equations(control, parameters)
    if given is None:
        return Named(parameters.labels, ensemble_prior(control, parameters) or _implied(control, parameters, equations))
    if len(equations.values):
        warnings.warn(f"{control.path}: the prior that is given replaces its prior information too.", stacklevel=4)
    return _in_order(given, parameters) if isinstance(given, Mapping) else Named(parameters.labels, given)


def _in_order(prior: Mapping, parameters: Parameters) -> dict[str, Any]:
    parts, ordered = {name_key(str(key)): part for key, part in prior.items()}, {}
    for label, place in zip(parameters.labels, parameters.adjustable, strict=True):
        ordered[label] = parts.pop(label if label in parts else parameters.names[place], None)
    if wrong := [*(label for label, part in ordered.items() if part is None), *parts]:
        raise ValueError(
            f"prior must have an entry for each adjustable parameter and no other, unlike {listed(wrong)}."
        )
    return ordered


def _implied(control: ControlFile, parameters: Parameters, equations: Equations) -> list[Any]:
    """Gaussians about the initial values, given the equations, for the parameters in their order.

    Those that are independent are cut at the bounds, unless `parcov` correlates any.
    """
    covariance = _covariance(control, parameters)
    count = len(parameters.labels)
    is_cut = covariance.nnz == count
    spans = find_spans(sparse.vstack([covariance, equations.factors], format="csr"))
    if not (is_cut or is_large(count)):  # one matrix costs less than a call for each part
        spans = [Span(slice(0, count), np.concatenate([span.linked for span in spans]))]
    factors = equations.factors.tocsc()
    gaps = equations.values - factors @ parameters.initial
    # This is right for each parameter that is linked to no other, since it is alone in its equations.
    variances = covariance.diagonal()
    variances /= 1 + variances * factors.power(2).sum(0)
    means = parameters.initial + variances * (gaps @ factors)
    stds = variances**0.5
    groups = np.array(control.parameters.names("pargp"))[parameters.adjustable]
    parts = []
    for span in spans:
        entries, linked = span
        if len(linked):
            root = linked_root(covariance, span, parameters.labels, f"{control.path}: the prior covariance")
            shift, root = _conditioned(root, factors[:, linked].tocsr(), gaps)
            means[linked] = parameters.initial[linked] + shift
            parts.append(span_gaussian(span, means, stds, root))
        elif is_cut:
            parts += _cut(means[entries], stds[entries], parameters.bounds[:, entries], groups[entries])
        else:
            parts.append(Normal(torch.from_numpy(means[entries]), torch.from_numpy(stds[entries])))
    return parts


def _covariance(control: ControlFile, parameters: Parameters) -> sparse.csr_array:
    """From `parcov`, else from the column standard_deviation where that is above 0, else from the bounds."""
    if not (width := parse_number(control.option("par_sigma_range", _RANGE))) or not width > 0:
        raise ValueError(f"{control.path}: par_sigma_range must be a number above 0.")
    name = control.option("parcov")
    blocks = read_covariance(control.folder, name, parameters.names, list(parameters.places)) if name else []
    named = {name for block in blocks for name in block.names}
    stated = control.parameters.numbers("standard_deviation")[parameters.adjustable]
    is_bounded = ~(stated > 0) & np.array([name not in named for name in parameters.places])
    low, high = parameters.bounds
    with np.errstate(over="ignore"):
        spread = _not_endless(parameters, np.where(is_bounded, (high - low) / width, 0))
        covariance = assembled(blocks, parameters.places, np.where(is_bounded, spread, stated) ** 2)
    variances = covariance.diagonal()
    if flat := np.array(parameters.labels)[~((variances > 0) & np.isfinite(variances))].tolist():
        raise ValueError(f"{control.path}: the prior variance of {listed(flat)} must be finite and above 0.")
    return covariance


def _conditioned(root: Tensor, factors: sparse.csr_array, gaps: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """The mean and the Cholesky factor of u ~ N(0, root rootᵀ), given that factors u = gaps + N(0, I).

    They are found by QR, since the normal equations would square the ratio of a wide prior to a heavy weight.
    """
    if not len(rows := np.flatnonzero(np.diff(factors.indptr))):
        return np.zeros(len(root)), root
    equations = torch.from_numpy(np.column_stack([factors[rows] @ root.numpy(), gaps[rows]]))
    prior = torch.eye(len(root), len(root) + 1, dtype=root.dtype)
    upper = torch.linalg.qr(torch.cat([equations, prior]), mode="r").R
    root = torch.linalg.solve_triangular(upper[:-1, :-1], root, upper=True, left=False)
    tril = torch.linalg.qr(root.T, mode="r").R.T
    return (root @ upper[:-1, -1]).numpy(), tril * tril.diagonal().sign()


def _cut(mean: np.ndarray, stds: np.ndarray, bounds: np.ndarray, groups: np.ndarray) -> list[Any]:
    """Independent Gaussians within their bounds, with a distribution for each group."""
    stds = np.minimum(stds, _FLAT * (bounds[1] - bounds[0]))
    arguments = np.stack([*(bounds - mean) / stds, mean, stds])
    return [stats.truncnorm(*part) for part in np.split(arguments, _edges(groups), axis=1)]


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
