"""The noise of a case's observations. What the case states of it wins over the weights."""

import warnings

import numpy as np
import torch
from torch.distributions import Distribution, Normal

from torchlis.conventions.arguments import listed
from torchlis.files.paths import find_path
from torchlis.pest.control import ControlFile
from torchlis.pest.covariance import Block, assembled, read_block, read_covariance, renamed
from torchlis.pest.ensemble import read_ensemble
from torchlis.pest.modelled import FACTORS_OPTION
from torchlis.pest.spans import find_spans, linked_root, span_gaussian


def case_noise(control: ControlFile, names: list[str], weights: np.ndarray, has_factors: bool) -> list[Distribution]:
    """Its diagonal blocks, from a covariance, else a column of sds, else an ensemble, else the weights."""
    is_observed = weights > 0
    places = {names[index]: int(index) for index in np.flatnonzero(is_observed)}
    blocks = _read_blocks(control, names, places)
    column = control.observations.numbers("standard_deviation")
    stds = np.where(column > 0, column, np.nan)
    is_unstated = is_observed & np.isnan(stds)
    is_unstated[[places[name] for block in blocks for name in block.names if name in places]] = False
    if is_unstated.any() and control.is_on("ies_obs_en"):
        stds[is_unstated] = _ensemble_stds(control, np.array(names)[is_unstated].tolist())
        is_unstated &= np.isnan(stds)
    if is_unstated.any() and control.is_on("ies_phi_factor_file") and not has_factors:
        raise control.error(
            control.options["ies_phi_factor_file"],
            "ies_phi_factor_file rescales the weights, so they state no sd. Give each observation a "
            f"standard_deviation, or estimate a factor for each group with {FACTORS_OPTION}",
        )
    with np.errstate(over="ignore"):
        stds[is_unstated] = 1 / weights[is_unstated]
        covariance = assembled(blocks, places, np.where(is_observed, stds**2, 1))
    variances = covariance.diagonal()
    is_usable = (variances > 0) & np.isfinite(variances)
    control.observations.refuse("observation", names, {"needs a noise variance that is finite and above 0": ~is_usable})
    means = np.where(is_observed, 0, np.nan)  # NaN says that a forecast has no noise
    stds = variances**0.5
    parts = []
    for span in find_spans(covariance):
        if len(span.linked):
            root = linked_root(covariance, span, names, f"{control.path}: the covariance of the noise")
            parts.append(span_gaussian(span, means, stds, root))
        else:
            parts.append(Normal(0.0, torch.from_numpy(stds[span.entries] + means[span.entries]), validate_args=False))
    return parts


def _read_blocks(control: ControlFile, names: list[str], places: dict[str, int]) -> list[Block]:
    """That of `obscov`, and those beside the groups, whose rows are in the group's order unless they name it."""
    blocks = []
    if name := control.option("obscov"):
        blocks += read_covariance(control.folder, name, names, list(places))
    members: dict[str, list[str]] = {}
    for name, group in zip(names, control.observations.names("obgnme"), strict=True):
        members.setdefault(group, []).append(name)
    for group, file in zip(control.groups.names("obgnme"), control.groups.texts("covfle"), strict=True):
        if file and any(name in places for name in members.get(group, [])):
            block = read_block(find_path(control.folder, file))
            blocks.append(renamed(block, members[group]) if set(block.names).isdisjoint(members[group]) else block)
    return blocks


def _ensemble_stds(control: ControlFile, names: list[str]) -> np.ndarray:
    """The spread of each observation over the realizations, or NaN where it has none. That named base has no noise."""
    path, columns, values = read_ensemble(control, "ies_obs_en")
    draws = np.ma.masked_invalid(values)
    if len(draws) < 2 or set(columns).isdisjoint(control.observations.names("obsnme")):
        raise ValueError(f"{path} needs two or more realizations, and a column for each observation. Check ies_obs_en.")
    with np.errstate(all="ignore"):
        stds = np.ma.where(draws.max(0) > draws.min(0), draws.std(0, ddof=1), np.nan).filled(np.nan)
    spreads = dict(zip(columns, stds, strict=True))
    flat = [name for name in names if np.isnan(spreads.get(name, np.nan))]
    warnings.warn(
        f"{path}: the noise's sds are estimated from these {len(draws)} realizations, and its correlations are not. "
        + (f"They have no spread for {listed(flat)}, whose sd stays 1 / weight. " if flat else "")
        + "To state the noise, give a column standard_deviation, or obscov.",
        stacklevel=2,
    )
    return np.array([spreads.get(name, np.nan) for name in names])
