"""Carbon released by incubated soil, two pools with feedback: 5 parameters, 25 data, unknown noise.

Source: github.com/stan-dev/posteriordb, commit 28f8d3d6e975315f42aa274a8399f21e07a43b30,
posterior_database/posteriors/soil_carbon-soil_incubation.json and the files that it names.
Credit: Stan case study on soil carbon by Carpenter (2014); model and data from Sierra and Mueller
(2014), the SoilR package.
Licence: posteriordb is BSD-3-Clause and gives no other terms for these data.

Model: C1' = alpha12 k2 C2 - k1 C1 and C2' = alpha21 k1 C1 - k2 C2; a share gamma of the carbon starts
in pool 1. What has left the pools is measured with Gaussian noise. The priors allow
alpha12 alpha21 > 1, where the pools grow exponentially.
Departures: the equations are solved in closed form. The known version (sd 0.35, near the posterior
median of sigma) is ours.

References: parallel tempering with differential-evolution moves, 7 temperatures; 4 independent runs
from prior draws, each 500,000 sweeps after warm-up, thinned to 5,000 draws. Least ESS (bulk or tail)
12,925 (known) and 7,879 (native), R-hat <= 1.001. posteriordb has no reference draws.
Chi-square (known): least 20.11, median of posterior draws 23.1.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
DATA = np.genfromtxt(suite_file("soil_carbon"), delimiter=",", names=True)
TIME, TOTAL = DATA["time"].copy(), 7.7


@numba.njit
def forward(x):
    k1, k2, alpha21, alpha12, gamma = x
    # The eigenvalues are centre +- gap / 2; the share that remains starts at 1 with this slope.
    centre = -(k1 + k2) / 2
    gap = np.sqrt((k1 - k2) ** 2 + 4 * alpha12 * alpha21 * k1 * k2)
    slope = (alpha21 - 1) * k1 * gamma + (alpha12 - 1) * k2 * (1 - gamma)
    rise = -np.expm1(-gap * TIME) / gap if gap > 0 else TIME.copy()
    remaining = np.exp((centre + gap / 2) * TIME) * (1 + (slope - centre - gap / 2) * rise)
    return TOTAL * (1 - remaining) if np.isfinite(remaining).all() else np.full(len(TIME), np.nan)


def observe(outputs, sigma):
    return torch.distributions.Normal(outputs, sigma)


case = Case(
    names=["k1", "k2", "alpha21", "alpha12", "gamma"],
    prior=[stats.halfnorm()] * 4 + [stats.beta(10, 1)],
    forward=forward,
    y=DATA["released"].copy(),
    sigma=np.full(len(TIME), 0.35),
    observe=observe,
    unknowns={"sigma": stats.halfcauchy()},
    budget=400,
    references=HERE,
)
