"""Rough log conductivity from five pumping tests (hydraulic tomography): 900 parameters, 80 data.

Source: none; the geometry is ours and the observations are synthetic. The problem is that of Yeh and Liu 2000,
Water Resour. Res. 36, 2095. The data have this project's licence.

Model: -div(b K grad s) = pumping, for the steady drawdown s on a 300 m square, by finite volumes on 30 x 30 cells
with harmonic means between cells. s = 0 on the west and east edges; the others are closed. Five wells pump in turn.
ln K (K in m/d) is Gaussian with mean ln 5, sd 2 and correlation exp(-distance / 40 m).
Outputs: ln s (s in m) at 16 piezometers in each test, with noise of sd 0.02; each is placed midway between its two
wells. Forecasts: ln s at two other places in the central test and at three in the test of a new well, the share of
that well's water that comes from the west edge, and ln of the square's effective K from west to east.

Data: the truth is mean + cholesky(cov) @ z with z from numpy's default_rng(11); the noise is the next 80 draws.

Reference: Hamiltonian Monte Carlo with adjoint gradients, preconditioned by an averaged Gauss-Newton Hessian (the
covariance of the misfit's gradient), softened along the posterior's widest directions; 16 chains of 275 draws, each
annealed from its own prior draw; least bulk ESS 1,604; greatest R-hat 1.011. The posterior sd of the median output is
0.02 of its prior sd. The median chi-square of a draw is 77; that of the Laplace posterior at the MAP is 2,200.
"""

from pathlib import Path

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.spatial.distance import cdist

from benchmarks.catalog.case import Case, Gaussian

HERE = Path(__file__).with_suffix("")
N, WIDTH, THICKNESS, RATE = 30, 10.0, 10.0, 100.0  # cells a side, m, m, m3/d
# Cells are (column from the west, row from the south).
PUMPED = [(8, 8), (8, 21), (15, 14), (21, 8), (21, 21)]
PIEZOMETERS = [(i, j) for i in (5, 11, 18, 24) for j in (5, 11, 18, 24)]
UNOBSERVED = [(14, 21), (27, 14)]
NEW_WELL, NEIGHBOURS = (14, 7), [(14, 7), (18, 11), (5, 24)]

xy = (np.indices((N, N)).reshape(2, -1).T + 0.5) * WIDTH
pumped, observed = (np.ravel_multi_index(np.transpose(cells), (N, N)) for cells in (PUMPED, PIEZOMETERS))
prior = Gaussian(np.full(N * N, np.log(5.0)), 2.0**2 * np.exp(-cdist(xy, xy) / 40.0))


def assemble(log_k):
    """Transmissivity, conductances to the east and north neighbours and to the edge, and a solver of (tests, N, N)."""
    t = THICKNESS * np.exp(log_k).reshape(N, N)
    east, north, edge = np.zeros((3, N, N))
    east[:-1] = 2 / (1 / t[:-1] + 1 / t[1:])
    north[:, :-1] = 2 / (1 / t[:, :-1] + 1 / t[:, 1:])
    edge[[0, -1]] = 2 * t[[0, -1]]
    diagonal = east + north + edge
    diagonal[1:] += east[:-1]
    diagonal[:, 1:] += north[:, :-1]
    bands = np.zeros((N + 1, N * N), order="F")
    bands[0], bands[1], bands[N] = diagonal.ravel(), -north.ravel(), -east.ravel()
    factor, failed = dpbtrf(bands, lower=1, overwrite_ab=1)

    def solve(inflow):
        return dpbtrs(factor, inflow.T, lower=1)[0].T.reshape(-1, N, N) * (np.nan if failed else 1.0)

    return t, east[:-1], north[:, :-1], edge, solve


def pumping(cells):
    rates = np.zeros((len(cells), N * N))
    rates[range(len(cells)), cells] = RATE
    return rates


def linearise(log_k):
    """The outputs, and the function from weights to the gradient of weights @ outputs."""
    t, east, north, edge, solve = assemble(log_k)
    drawdown = solve(pumping(pumped))
    seen = drawdown.reshape(-1, N * N)[:, observed]

    def pull(weights):
        inflow = np.zeros((len(pumped), N * N))
        inflow[:, observed] = np.reshape(weights, seen.shape) / seen
        adjoint = solve(inflow)
        along = east**2 / 2 * (np.diff(drawdown, axis=1) * np.diff(adjoint, axis=1)).sum(0)
        across = north**2 / 2 * (np.diff(drawdown, axis=2) * np.diff(adjoint, axis=2)).sum(0)
        faces = np.zeros((N, N))
        faces[:-1] += along
        faces[1:] += along
        faces[:, :-1] += across
        faces[:, 1:] += across
        return -(faces / t + edge * (drawdown * adjoint).sum(0)).ravel()

    return np.log(seen).ravel(), pull


def forward(log_k):
    return linearise(log_k)[0]


def pullback(log_k, weights):
    """The gradient of weights @ forward(log_k)."""
    return linearise(log_k)[1](weights)


def forecast(log_k):
    *_, edge, solve = assemble(log_k)
    central, new = solve(pumping([pumped[2], NEW_WELL[0] * N + NEW_WELL[1]]))
    from_west = (edge * new)[0].sum() / RATE
    head = solve((edge * (np.arange(N) == 0)[:, None]).reshape(1, -1))[0]  # with the west edge raised by 1 m
    drawdowns = [central[cell] for cell in UNOBSERVED] + [new[cell] for cell in NEIGHBOURS]
    return np.r_[np.log(drawdowns), from_west, np.log(head[-1] @ edge[-1] / THICKNESS)]


data = np.genfromtxt(HERE / "data.csv", delimiter=",", names=True)

case = Case(
    names=[f"lnk_{i}_{j}" for i in range(N) for j in range(N)],
    prior=prior,
    forward=forward,
    pullback=pullback,
    y=data["value"].copy(),
    budget=600,
    references=HERE,
    sigma=data["sd"].copy(),
    forecast=forecast,
    forecast_names=[f"log_central_drawdown_{i}_{j}" for i, j in UNOBSERVED]
    + [f"log_new_drawdown_{i}_{j}" for i, j in NEIGHBOURS]
    + ["share_from_west", "log_effective_k"],
    parameter_xy=xy,
    output_xy=np.column_stack([data["x"], data["y"]]),
)
