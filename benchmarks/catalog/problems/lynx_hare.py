"""Lotka-Volterra fitted to Hudson's Bay pelt counts, 1900-1920: 6 parameters, 42 data, 2 noise levels.

Source: github.com/stan-dev/posteriordb, commit 28f8d3d6e975315f42aa274a8399f21e07a43b30,
posterior_database/posteriors/hudson_lynx_hare-lotka_volterra.json and the files that it names.
Credit: statistical model by Carpenter (2018), Stan case study on predator-prey dynamics; data from
Hewitt (1921), The Conservation of the Wild Life of Canada, as tabulated by Howard (2009).
Licence: posteriordb is BSD-3-Clause and gives no other terms for these data.

Model: hare' = (alpha - beta lynx) hare, lynx' = (delta hare - gamma) lynx, from unknown levels in
1900 (thousands of pelts). Noise is log-normal with one sd for each species, so `y` and `forward` are
natural logs: 21 years of hare, then 21 of lynx.
Departures: a fixed-step solver, more accurate than the source's. The forecasts (noise-free logs) and
the known version (both sd 0.25, their posterior means rounded) are ours.

References: parallel tempering with differential-evolution moves, 6 temperatures; 4 independent runs
from prior draws, each 30,000 (known) or 50,000 (native) sweeps after warm-up, thinned to 5,000 draws.
Least ESS (bulk or tail) 3,570 (known) and 4,005 (native), R-hat <= 1.002. Against posteriordb's 10,000
reference draws, the native means differ by at most 0.021 sd and the sds by at most 3%.
Chi-square (known): median of posterior draws 37.6.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
YEAR, HARE, LYNX = np.loadtxt(suite_file("lynx_hare"), delimiter=",", skiprows=1, unpack=True)
LATER = np.array([1922, 1925, 1930])
STEPS_PER_YEAR = 40


@numba.njit
def log_populations(x, years):
    """(2, years + 1) by the classical Runge-Kutta method; NaN if it breaks down."""
    alpha, beta, gamma, delta, u, v = x
    h = 1.0 / STEPS_PER_YEAR

    def rates(u, v):
        return (alpha - beta * v) * u, (delta * u - gamma) * v

    out = np.empty((2, years + 1))
    out[0, 0], out[1, 0] = u, v
    for year in range(1, years + 1):
        for _ in range(STEPS_PER_YEAR):
            u1, v1 = rates(u, v)
            u2, v2 = rates(u + h / 2 * u1, v + h / 2 * v1)
            u3, v3 = rates(u + h / 2 * u2, v + h / 2 * v2)
            u4, v4 = rates(u + h * u3, v + h * v3)
            u += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            v += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
        out[0, year], out[1, year] = u, v
    out = np.log(out)
    return out if np.isfinite(out).all() else np.full_like(out, np.nan)


@numba.njit
def forward(x):
    return log_populations(x, len(YEAR) - 1).ravel()


def forecast(x):
    return log_populations(x, LATER[-1] - 1900)[:, LATER - 1900].ravel()


def observe(outputs, sd_hare, sd_lynx):
    is_hare = torch.arange(2 * len(YEAR), device=outputs.device) < len(YEAR)
    return torch.distributions.Normal(outputs, torch.where(is_hare, sd_hare, sd_lynx))


def positive_normal(mean, sd):
    return stats.truncnorm(-mean / sd, np.inf, mean, sd)


case = Case(
    names=["alpha", "beta", "gamma", "delta", "hare_1900", "lynx_1900"],
    prior=[positive_normal(1, 0.5), positive_normal(0.05, 0.05)] * 2 + [stats.lognorm(1, scale=10)] * 2,
    forward=forward,
    y=np.log(np.concatenate([HARE, LYNX])),
    sigma=np.full(2 * len(YEAR), 0.25),
    observe=observe,
    unknowns={name: stats.lognorm(1, scale=np.exp(-1)) for name in ("sd_hare", "sd_lynx")},
    forecast=forecast,
    forecast_names=[f"log_{species}_{year}" for species in ("hare", "lynx") for year in LATER],
    budget=400,
    references=HERE,
)
