"""The HYMOD rainfall-runoff model for a catchment of 1.783 km2: 5 parameters, 1,461 real daily flows.

Source: github.com/thouska/spotpy, commit 47dd43fa13f44be6451eedd576fcbb914d4b7e76,
src/spotpy/examples/hymod_python/hymod_input.csv; the bounds are those of spot_setup_hymod_python.py.
Credit: Houska, Kraft, Chamorro-Chavez and Breuer 2015, PLoS ONE 10, e0145180 (data); Moore 1985 and Boyle 2001
(model). Licence: MIT, copyright 2015 Tobias Houska.

Model: the soil is a population of buckets whose capacities c have the distribution 1 - (1 - c / cmax)^shape.
It evaporates in proportion to its content. Of the rain that overflows, a share passes through three quick linear
reservoirs in series and the rest through one slow one. All stores start empty; 2012 is the warm-up.
Outputs: the flows of 2013 to 2016 in l/s, Box-Cox transformed with power 0.3.
Known: independent errors of sd 1.2, the rms residual of the best fit. Native: stationary AR(1) errors with unknown
innovation sd and correlation. The residuals are strongly correlated, so the known version is overconfident.

Departures: the authors fit untransformed flows; the transform and both error models are ours.

Reference: 16 Metropolis chains (random-walk and independence steps), started from 4 independent tempered runs from
the prior, which agreed. Known: 721 thinned draws a chain, least bulk ESS 11,039, greatest R-hat 1.001. Native: 1,526
draws, ESS 20,446, R-hat 1.001. The shape piles up against its lower bound, most of all in the known version.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
WARM_UP, POWER = 366, 0.3
LITRES_PER_SECOND = 1.783e6 / 86400  # for 1 mm a day
BOUNDS = {
    "cmax": (1.0, 500.0),
    "shape": (0.1, 2.0),
    "quick_share": (0.1, 0.99),
    "slow_rate": (0.001, 0.1),
    "quick_rate": (0.1, 0.99),
}

rain, demand, flow = np.loadtxt(suite_file("hymod"), delimiter=",", skiprows=1, usecols=(1, 2, 3)).T.copy()


@numba.njit
def runoff(rain, demand, cmax, shape, quick_share, slow_rate, quick_rate):
    """Daily runoff in mm."""
    full = cmax / (1 + shape)
    soil, slow, quick = 0.0, 0.0, np.zeros(3)
    total = np.empty(len(rain))
    for day in range(len(rain)):
        overflow = 0.0
        if rain[day] > 0:
            headroom = max(1 - soil / full, 0.0) ** (1 / (1 + shape)) - rain[day] / cmax
            wetted = full * (1 - max(headroom, 0.0) ** (1 + shape))
            overflow = max(rain[day] - (wetted - soil), 0.0)
            soil = wetted
        soil *= max(1 - demand[day] / full, 0.0)
        passed = quick_share * overflow
        for k in range(3):
            quick[k] += passed
            passed = quick_rate * quick[k]
            quick[k] -= passed
        slow += (1 - quick_share) * overflow
        total[day] = passed + slow_rate * slow
        slow *= 1 - slow_rate
    return total


def box_cox(flow):
    return (flow**POWER - 1) / POWER


def forward(parameters):
    return box_cox(LITRES_PER_SECOND * runoff(rain, demand, *map(float, parameters))[WARM_UP:])


y = box_cox(flow[WARM_UP:])


def observe(outputs, sd, rho):
    """Each day given the observed day before; the product is the exact AR(1) likelihood of y."""
    residual = torch.as_tensor(y).to(outputs) - outputs
    previous = torch.nn.functional.pad(residual[..., :-1], (1, 0))
    first = torch.arange(len(y), device=outputs.device) == 0
    return torch.distributions.Normal(outputs + rho * previous, torch.where(first, sd / (1 - rho**2).sqrt(), sd))


case = Case(
    names=list(BOUNDS),
    prior=[stats.uniform(low, high - low) for low, high in BOUNDS.values()],
    forward=forward,
    y=y,
    budget=350,
    references=HERE,
    sigma=np.full(len(y), 1.2),
    observe=observe,
    unknowns={"sd": stats.loguniform(0.05, 5.0), "rho": stats.uniform(0.0, 0.99)},
)
