"""COVID-19 in China, early 2020, by the SUQC model: 21 parameters, 82 case counts, 7 noise levels.

Source: github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, commit
4d2085084b289f6215a95475b1ee639fd7d42283, Benchmark-Models/Zhao_QuantBiol2020/ (the training data).
Credit: Zhao and Chen (2020), Quant. Biol. 8, 11; put in this form by the collection's contributors.
Licence: the collection is BSD-3-Clause; it notes that the paper's own terms may apply to the data.

Model: the susceptible S become infected and unquarantined U at the rate R gamma_1 S U / N, then
quarantined Q at the rate gamma_1 U, then confirmed C at the rate gamma_2 Q. C is observed with Gaussian
noise. Each of seven series (a region in one stage of the epidemic) has its own given initial state, three
parameters and noise level, so the posterior is a product of seven. Parameters and noise are log10 values.
Departures: the source gives bounds; we take them as a uniform prior on the log10 scale. The known
version fixes each noise level at the root-mean-square residual of that series' best fit.

References: each series by parallel tempering with differential-evolution moves, 9 (known) or 7 (native)
temperatures; 4 independent runs from prior draws, each at least 50,000 sweeps after warm-up, thinned to
5,000 draws. Least ESS (bulk or tail) 1,304 (known) and 1,672 (native), R-hat <= 1.007.
We know of no published posterior to compare with. Wuhan_II has a second mode, with R < 1, which holds
6% to 9% (known) or 9% to 14% (native) of the draws, depending on the run.
At the source's nominal parameters, which are not the best fit, the model matches its simulatedData table
to a relative 1e-6.
Chi-square (known): least 82.0 (by the choice of noise levels), median of posterior draws 100.9.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
DATA = np.genfromtxt(suite_file("zhao"), delimiter=",", names=True, dtype=None, encoding="utf-8")
#: Population, initial U, Q and C, and the noise sd of the known version.
SERIES = {
    "Wuhan_I": (9.01e6, 258, 0, 258, 140.0),
    "Wuhan_II": (9.01e6, 15270, 0, 2000, 253.0),
    "Wuhan_III": (9.01e6, 4000, 5000, 36000, 159.8),
    "Hubei_I": (4.8e7, 270, 0, 0, 50.0),
    "Hubei_II": (4.8e7, 5700, 1500, 1600, 176.5),
    "China_I": (1.335e9, 291, 0, 0, 85.3),
    "China_II": (1.335e9, 2800, 2000, 4000, 41.2),
}
TABLE = np.array(list(SERIES.values()))
WHICH = np.array([list(SERIES).index(name) for name in DATA["series"]])
DAY = DATA["day"].astype(float)


@numba.njit
def confirmed(x, series):
    """One series from its three parameters, by the classical Runge-Kutta method."""
    R, gamma_1, gamma_2 = 10.0**x
    N, u, q, c, _ = TABLE[series]
    s, t = N, 0.0

    def rates(s, u, q):
        infections = R * gamma_1 / N * s * u
        return -infections, infections - gamma_1 * u, gamma_1 * u - gamma_2 * q

    days = DAY[series == WHICH]
    out = np.empty(len(days))
    for n, day in enumerate(days):
        while t < day:
            h = min(1 / (5 + 10 * R * gamma_1), day - t)
            s1, u1, q1 = rates(s, u, q)
            s2, u2, q2 = rates(s + h / 2 * s1, u + h / 2 * u1, q + h / 2 * q1)
            s3, u3, q3 = rates(s + h / 2 * s2, u + h / 2 * u2, q + h / 2 * q2)
            s4, u4, q4 = rates(s + h * s3, u + h * u3, q + h * q3)
            s += h / 6 * (s1 + 2 * s2 + 2 * s3 + s4)
            u += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            c += h / 6 * gamma_2 * (6 * q + h * (q1 + q2 + q3))
            q += h / 6 * (q1 + 2 * q2 + 2 * q3 + q4)
            t += h
        out[n] = c
    return out


def forward(x):
    return np.concatenate([confirmed(x[3 * i : 3 * i + 3], i) for i in range(len(SERIES))])


def observe(outputs, **unknowns):
    log10_sd = torch.cat(torch.broadcast_tensors(*(unknowns[f"log10_sd_{name}"] for name in SERIES)), -1)
    return torch.distributions.Normal(outputs, 10 ** log10_sd[..., WHICH])


case = Case(
    names=[f"log10_{parameter}_{name}" for name in SERIES for parameter in ("R", "gamma_1", "gamma_2")],
    prior=[stats.uniform(-3, 5), stats.uniform(-8, 8), stats.uniform(-8, 8)] * len(SERIES),
    forward=forward,
    y=DATA["confirmed"].astype(float),
    sigma=TABLE[WHICH, 4],
    observe=observe,
    unknowns={f"log10_sd_{name}": stats.uniform(-3, 8) for name in SERIES},
    budget=3000,
    references=HERE,
)
