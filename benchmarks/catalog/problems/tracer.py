"""A pollutant in an aquifer, from heads and breakthrough curves: 1,012 parameters (two fields, 4 scalars), 84 data.

Source: none; the geometry is ours and the observations are synthetic. The problem is the coupled inversion of flow
and transport (Sun and Yeh 1990, Water Resour. Res. 26, 2507). The data have this project's licence.

Model: steady confined flow on 700 x 450 m, by finite volumes on 28 x 18 cells with harmonic means between cells. The
west edge has an unknown head and the east edge has 0; the others are closed. There is recharge, and a supply well
pumps in the east. From time 0 the water that enters the middle of the west edge is polluted. The pollutant decays and
is carried by upwind, implicit steps of 40 days, with no dispersion but the scheme's own.
ln K (K in m/d) has mean ln 10, sd 1.5 and an exponential correlation of 200 m along the flow and 100 m across it.
ln porosity has mean ln 0.15, sd 0.4 and one of 150 m. These and the logs in SCALARS are independent and Gaussian.
For localisation, the scalars are placed at the centre of the monitoring wells.
Outputs: at 12 wells, all in the western half, the head (noise 0.02 m), then six concentrations (noise 1.5 mg/l).
Forecasts: the supply well's concentration after 24, 40 and 72 steps, two other concentrations, the mass in the
eastern half after 72 steps, and a head there. No datum depends on the porosity downstream of the wells.

Data: the truth is mean + cholesky(cov) @ z with z from numpy's default_rng(12); the noise is the next 84 draws.

Reference: Hamiltonian Monte Carlo with adjoint gradients, preconditioned by an averaged Gauss-Newton Hessian (the
covariance of the misfit's gradient), softened along the posterior's widest directions; 16 chains of 545 draws, each
annealed from its own prior draw; least bulk ESS 897; greatest R-hat 1.018. The posterior sd of the median output is
0.02 of its prior sd. The median chi-square of a draw is 90; that of the Laplace posterior at the MAP is 2,100.
"""

from pathlib import Path

import numpy as np
from numba import njit
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.spatial.distance import cdist

from benchmarks.catalog.case import Case, Gaussian

HERE = Path(__file__).with_suffix("")
COLUMNS, ROWS, WIDTH, THICKNESS, STEP = 28, 18, 25.0, 10.0, 40.0  # cells, cells, m, m, days
N = COLUMNS * ROWS
# Cells are (column from the west, row from the south); times are in steps.
MONITORED, TIMES = [(i, j) for i in (3, 8, 13) for j in (3, 7, 10, 14)], [2, 4, 7, 11, 16, 24]
POLLUTED_ROWS, SUPPLY, RATE, HORIZON = range(4, 14), (24, 9), 60.0, 72  # the rate is in m3/d
SCALARS = {  # mean and sd
    "log_recharge": (np.log(2e-4), 0.5),  # m/d
    "log_west_head": (np.log(5.0), 0.2),  # m
    "log_source": (np.log(100.0), 0.4),  # mg/l
    "log_decay": (np.log(3e-4), 0.7),  # 1/d
}

xy = (np.indices((COLUMNS, ROWS)).reshape(2, -1).T + 0.5) * WIDTH
cell = np.arange(N).reshape(COLUMNS, ROWS)
monitored = cell[tuple(np.transpose(MONITORED))]
# The neighbours of each cell to the west, east, south and north. Three more nodes stand for the open edges.
CLEAN, POLLUTED, RIVER = N, N + 1, N + 2
padded = np.pad(cell, 1, "edge")
padded[0], padded[0, np.add(POLLUTED_ROWS, 1)], padded[-1] = CLEAN, POLLUTED, RIVER
beside = np.stack([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]], -1).reshape(N, 4)
is_open, is_west = beside != cell.reshape(N, 1), np.isin(beside, (CLEAN, POLLUTED))

prior = Gaussian(
    np.r_[np.full(N, np.log(10.0)), np.full(N, np.log(0.15)), [mean for mean, _ in SCALARS.values()]],
    block_diag(
        1.5**2 * np.exp(-cdist(xy / (200.0, 100.0), xy / (200.0, 100.0))),
        0.4**2 * np.exp(-cdist(xy, xy) / 150.0),
        np.diag([sd**2 for _, sd in SCALARS.values()]),
    ),
)


@njit(error_model="numpy")
def advect(order, beside, inflow, store, total, source, steps):
    """Concentrations (steps + 1, nodes). From high head to low, each cell needs only cells that are done."""
    c = np.zeros((steps + 1, N + 3))
    c[:, POLLUTED] = source
    for i in order:
        for n in range(1, steps + 1):
            mass = store[i] * c[n - 1, i]
            for k in range(4):
                mass += inflow[i, k] * c[n, beside[i, k]]
            c[n, i] = mass * (1 / total[i])
    return c


@njit(error_model="numpy")
def advect_back(order, beside, inflow, store, total, c, by_c):
    """Gradients by inflow, store and total, each with the others fixed. Completes by_c in place."""
    by_inflow, by_store, by_total = np.zeros((N, 4)), np.zeros(N), np.zeros(N)
    for i in order[::-1]:
        for n in range(len(c) - 1, 0, -1):
            by_mass = by_c[n, i] * (1 / total[i])
            by_c[n - 1, i] += by_mass * store[i]
            by_store[i] += by_mass * c[n - 1, i]
            by_total[i] -= by_mass * c[n, i]
            for k in range(4):
                by_c[n, beside[i, k]] += by_mass * inflow[i, k]
                by_inflow[i, k] += by_mass * c[n, beside[i, k]]
    return by_inflow, by_store, by_total


def simulate(x, steps):
    """Heads, concentrations, pore volumes, and the function from gradients by the first two to the gradient by x."""
    recharge, west, source, decay = np.exp(x[2 * N :])
    resistance, pores = np.r_[np.exp(-x[:N]) / THICKNESS, 0, 0, 0], np.exp(x[N : 2 * N]) * THICKNESS * WIDTH**2
    conductance, rain = is_open * 2 / (resistance[:N, None] + resistance[beside]), recharge * WIDTH**2
    bands = np.zeros((ROWS + 1, N), order="F")
    bands[0], bands[1], bands[ROWS] = conductance.sum(1), -conductance[:, 3], -conductance[:, 1]
    factor, failed = dpbtrf(bands, lower=1, overwrite_ab=1)
    from_west = (conductance * is_west).sum(1)
    supplied = rain + west * from_west - RATE * (cell.ravel() == cell[SUPPLY])
    head = np.r_[dpbtrs(factor, supplied, lower=1)[0] * (np.nan if failed else 1.0), west, west, 0.0]
    drop = head[beside] - head[:N, None]
    inflow, store = np.maximum(conductance * drop, 0), pores / STEP
    network = np.argsort(-head[:N]), beside, inflow, store, store + inflow.sum(1) + rain + decay * pores
    c = advect(*network, source, steps)

    def pull(by_head, by_c):
        by_inflow, by_store, by_total = advect_back(*network, c, by_c)
        by_flux = (by_inflow + by_total[:, None]) * (drop > 0)
        by_drop = by_flux * conductance
        by_head = by_head + np.bincount(beside.ravel(), by_drop.ravel(), N + 3)
        adjoint = dpbtrs(factor, by_head[:N] - by_drop.sum(1), lower=1)[0]
        faces = (by_flux + adjoint[:, None]) * drop * conductance**2 / 2
        return np.r_[
            (faces.sum(1) + np.bincount(beside.ravel(), faces.ravel())[:N]) * resistance[:N],
            (by_store + by_total) * store + by_total * decay * pores,
            (by_total + adjoint).sum() * rain,
            (by_head[CLEAN] + by_head[POLLUTED] + adjoint @ from_west) * west,
            by_c[:, POLLUTED].sum() * source,
            by_total @ pores * decay,
        ]

    return head, c, pores, pull


def linearise(x):
    """The outputs, and the function from weights to the gradient of weights @ outputs."""
    head, c, _, pull_state = simulate(x, TIMES[-1])
    sampled = np.ix_(TIMES, monitored)

    def pull(weights):
        by_head, by_c = np.zeros_like(head), np.zeros_like(c)
        by_head[monitored], by_c[sampled] = np.split(np.reshape(weights, (-1, len(monitored))), [1])
        return pull_state(by_head, by_c)

    return np.r_[head[monitored], c[sampled].ravel()], pull


def forward(x):
    return linearise(x)[0]


def pullback(x, weights):
    """The gradient of weights @ forward(x)."""
    return linearise(x)[1](weights)


def forecast(x):
    head, c, pores, _ = simulate(x, HORIZON)
    well, east = c[:, cell[SUPPLY]], cell[COLUMNS // 2 :].ravel()
    tonnes = 1e-6 * c[-1, east] @ pores[east]
    return np.r_[well[[24, 40, HORIZON]], c[40, cell[19, 5]], c[HORIZON, cell[8, 7]], tonnes, head[cell[20, 14]]]


data = np.genfromtxt(HERE / "data.csv", delimiter=",", names=True)

case = Case(
    names=[f"{field}_{i}_{j}" for field in ("lnk", "lnn") for i in range(COLUMNS) for j in range(ROWS)] + list(SCALARS),
    prior=prior,
    forward=forward,
    pullback=pullback,
    y=data["value"].copy(),
    budget=600,
    references=HERE,
    sigma=data["sd"].copy(),
    forecast=forecast,
    forecast_names=["supply_24", "supply_40", "supply_72", "c_19_5_at_40", "c_8_7_at_72", "tonnes_east", "head_20_14"],
    parameter_xy=np.r_[xy, xy, [xy[monitored].mean(0)] * len(SCALARS)],
    output_xy=np.column_stack([data["x"], data["y"]]),
)
