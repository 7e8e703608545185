"""Log conductivity of a confined aquifer from steady heads and a river gauge: 1,600 parameters, 37 data.

Source: none; the geometry is ours and the observations are synthetic. The problem is the standard one of
geostatistical inversion (Kitanidis 1995, Water Resour. Res. 31, 2411). The data have this project's licence.

Model: -div(b K grad h) = recharge - pumping on a 4 km square, by finite volumes on 40 x 40 cells with harmonic
means between cells. A river holds h = 0 on the west edge; the other edges are closed. Three wells pump.
ln K (K in m/d) is Gaussian with mean ln 10, sd 1 and correlation exp(-distance / 1 km).
Outputs: 36 heads (m) and the river's gain along its southern half (m3/d). The whole river's gain is fixed by the
water balance and would say nothing. Forecasts: three other heads, and two drawdowns caused by a new well.

Data: the truth is mean + cholesky(cov) @ z with z from numpy's default_rng(1); the noise is the next 37 draws.

Reference: Hamiltonian Monte Carlo with adjoint gradients, preconditioned by a Gauss-Newton Hessian; 4 chains of 3,854
draws; least bulk ESS 1,809; greatest R-hat 1.004. The posterior sd of the median output is 0.07 of its prior sd.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import solveh_banded
from scipy.spatial.distance import cdist

from benchmarks.catalog.case import Case, Gaussian

HERE = Path(__file__).with_suffix("")
N, WIDTH, THICKNESS, RECHARGE = 40, 100.0, 20.0, 3e-4  # cells a side, m, m, m/d
# Cells are (column from the west, row from the south); rates are in m3/d.
WELLS = {(12, 28): 600.0, (24, 11): 800.0, (31, 30): 500.0}
PIEZOMETERS = [(i, j) for i in (3, 10, 16, 23, 29, 36) for j in (3, 10, 16, 23, 29, 36)]
UNOBSERVED = [(6, 20), (20, 33), (33, 6)]
NEW_WELL, NEW_RATE, NEIGHBOURS = (19, 19), 1000.0, [(20, 21), (32, 13)]

xy = (np.indices((N, N)).reshape(2, -1).T + 0.5) * WIDTH
source = np.full((N, N), RECHARGE * WIDTH**2)
for cell, rate in WELLS.items():
    source[cell] -= rate


def solve(log_k, inflow):
    """Heads (N, N) for the given inflow to each cell, and the conductance from each bank cell to the river."""
    t = THICKNESS * np.exp(log_k).reshape(N, N)
    east, north = np.zeros((2, N, N))
    east[:-1] = 2 / (1 / t[:-1] + 1 / t[1:])
    north[:, :-1] = 2 / (1 / t[:, :-1] + 1 / t[:, 1:])
    bank = 2 * t[0]
    diagonal = east + north + np.roll(east, 1, 0) + np.roll(north, 1, 1)
    diagonal[0] += bank
    bands = np.zeros((N + 1, N * N), order="F")
    bands[0], bands[1], bands[N] = diagonal.ravel(), -north.ravel(), -east.ravel()
    try:
        return solveh_banded(bands, inflow.ravel(), lower=True).reshape(N, N), bank
    except (np.linalg.LinAlgError, ValueError):
        return np.full((N, N), np.nan), bank


def forward(log_k):
    head, bank = solve(log_k, source)
    return np.array([head[cell] for cell in PIEZOMETERS] + [(bank * head[0])[: N // 2].sum()])


def forecast(log_k):
    extra = np.zeros((N, N))
    extra[NEW_WELL] = NEW_RATE
    head, drawdown = solve(log_k, source)[0], solve(log_k, extra)[0]
    return np.array([head[cell] for cell in UNOBSERVED] + [drawdown[cell] for cell in NEIGHBOURS])


data = np.genfromtxt(HERE / "data.csv", delimiter=",", names=True)

case = Case(
    names=[f"lnk_{i}_{j}" for i in range(N) for j in range(N)],
    prior=Gaussian(np.full(N * N, np.log(10.0)), np.exp(-cdist(xy, xy) / 1000.0)),
    forward=forward,
    y=data["value"].copy(),
    budget=300,
    references=HERE,
    sigma=data["sd"].copy(),
    forecast=forecast,
    forecast_names=[f"head_{i}_{j}" for i, j in UNOBSERVED] + [f"drawdown_{i}_{j}" for i, j in NEIGHBOURS],
    parameter_xy=xy,
    output_xy=np.column_stack([data["x"], data["y"]]),
)
