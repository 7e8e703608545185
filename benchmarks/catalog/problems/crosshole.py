"""Radar slowness between two boreholes at Arrenaes, Denmark: 980 parameters, 702 real traveltimes.

Source: github.com/cultpenguin/sippi, commit c7193957cda362d53785eadbe29f6194b05a4c62,
data/crosshole/AM13_data.eas; the prior is that of examples/case_tomography/sippi_AM13_least_squares.m.
Credit: Looms, Hansen, Cordua, Nielsen, Jensen and Binley 2010, Geophysics 75, J29 (data); Hansen, Cordua, Looms
and Mosegaard 2013, Comput. Geosci. 52, 481 (problem). Licence: MIT, copyright 2024 Thomas Mejer Hansen.

Model: a traveltime (ns) is the integral of slowness (ns/m) along a straight ray, so the problem is linear.
Slowness is Gaussian with mean 7.0035, variance 0.7728 and correlation exp(-distance / 6 m).
Known: the sd that comes with the data, 0.8 ns. Native: one unknown sd, log-uniform from 0.1 to 3 ns.

Departures: 20 x 49 cells of 0.25 m between the boreholes, where the authors have 0.2 m cells and a wider margin.
Their "Exp(6)" is read in the gstat convention, with no factor of 3. The unknown sd is our addition; their other
examples use bent or fat rays and correlated errors.

Reference: exact. Known: the Gaussian closed form. Native: a mixture of closed forms
over a grid of 401 values of the sd.
"""

from pathlib import Path

import numpy as np
import torch
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from benchmarks.catalog.case import Case, Gaussian
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
WIDTH, COLUMNS, ROWS = 0.25, 20, 49
CORNER = np.array([0.0, 0.375])  # Puts the antennas at mid-cell depths, so that no ray runs along an edge.

data = np.loadtxt(suite_file("crosshole"), delimiter=",", skiprows=1)
sources, receivers = data[:, 0:2], data[:, 2:4]
xy = CORNER + (np.indices((COLUMNS, ROWS)).reshape(2, -1).T + 0.5) * WIDTH


def ray_lengths(source, receiver):
    """The length of a straight ray within each cell."""
    start, span = (source - CORNER) / WIDTH, (receiver - source) / WIDTH
    crossings = [(np.arange(count + 1) - start[k]) / span[k] for k, count in enumerate((COLUMNS, ROWS)) if span[k]]
    cuts = np.unique(np.concatenate(crossings).clip(0, 1))
    column, row = (start + np.outer((cuts[1:] + cuts[:-1]) / 2, span)).astype(int).T
    return np.bincount(column * ROWS + row, np.diff(cuts) * np.linalg.norm(receiver - source), COLUMNS * ROWS)


kernel = sparse.csr_array(np.array([ray_lengths(*ends) for ends in zip(sources, receivers, strict=True)]))


def forward(slowness):
    return kernel @ slowness


def observe(outputs, sd):
    return torch.distributions.Normal(outputs, sd)


case = Case(
    names=[f"slowness_{i}_{j}" for i in range(COLUMNS) for j in range(ROWS)],
    prior=Gaussian(np.full(len(xy), 7.0035), 0.7728 * np.exp(-cdist(xy, xy) / 6.0)),
    forward=forward,
    y=data[:, 4].copy(),
    budget=300,
    references=HERE,
    sigma=data[:, 5].copy(),
    observe=observe,
    unknowns={"sd": stats.loguniform(0.1, 3.0)},
    parameter_xy=xy,
    output_xy=(sources + receivers) / 2,
)
