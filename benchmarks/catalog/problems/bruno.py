"""Cleavage of carotenoids by the enzyme AtCCD4: 13 parameters, 77 concentrations with given sd.

Source: github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, commit
4d2085084b289f6215a95475b1ee639fd7d42283, Benchmark-Models/Bruno_JExpBot2016/.
Credit: Bruno, Koschmieder, Wuest, Schaub, Fehling-Kaschek, Timmer, Beyer and Al-Babili (2016),
J. Exp. Bot. 67, 5993; collected by Hass et al. (2019), Bioinformatics 35, 3073.
Licence: the collection is BSD-3-Clause; it notes that the paper's own terms may apply to the data.

Model: first-order reactions, solved in closed form.
    bcar -kb1-> b10,   bcry -kc1-> b10,     b10 -kb2-> (not observed)
    zea -k5-> ohb10,   bcry -kc2-> ohb10,   ohb10 -kc4-> (not observed)
Each of six assays starts from an unknown amount of one substrate. In assays 3 and 6 all rates are
multiplied by szea. Parameters are log10 values.
Departure: the source gives bounds, 1e-5 to 1e3; we take them as a uniform prior on the log10 scale.

Reference (known version only): parallel tempering with differential-evolution moves, 8 temperatures;
4 independent runs from prior draws, each 120,000 sweeps after warm-up, thinned to 5,000 draws.
Least ESS (bulk or tail) 7,064, R-hat <= 1.001. No posterior is published. At the source's nominal
parameters the model matches its simulatedData table to a relative 3e-6.
Chi-square: least 65.11 (the nominal fit; 15 of 20 least-squares starts from the prior reach it),
median of posterior draws 77.5.
"""

from pathlib import Path

import numba
import numpy as np
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
DATA = np.genfromtxt(suite_file("bruno"), delimiter=",", names=True, dtype=None, encoding="utf-8")
ASSAY, TIME = DATA["assay"].copy(), DATA["minutes"].astype(float)
IS_B10, IS_OHB10 = DATA["species"] == "b10", DATA["species"] == "ohb10"
NAMES = [
    *("init_b10_1", "init_bcar1", "init_bcar2", "init_bcry_1", "init_ohb10_1", "init_zea_1"),
    *("k5", "kb1", "kb2", "kc1", "kc2", "kc4", "szea"),
]


@numba.njit
def intermediate(a, b, t):
    """The solution of u' = exp(-a t) - b u with u(0) = 0."""
    gap = abs(a - b)
    return np.exp(-min(a, b) * t) * (-np.expm1(-gap * t) / gap if gap > 0 else t)


@numba.njit
def forward(x):
    p = 10.0**x
    k5, kb1, kb2, kc1, kc2, kc4, szea = p[6:]
    # For the substrate of each assay: its rates of loss, of cleavage to b10 and of cleavage to ohb10.
    loss = (kb2, kb1, kb1, kc1 + kc2, kc4, k5)
    to_b10 = (0.0, kb1, kb1, kc1, 0.0, 0.0)
    to_ohb10 = (0.0, 0.0, 0.0, kc2, 0.0, k5)
    out = np.empty(len(TIME))
    for i in range(len(TIME)):
        a = ASSAY[i] - 1
        t = TIME[i] * (szea if ASSAY[i] in (3, 6) else 1.0)
        if IS_B10[i] and ASSAY[i] != 1:
            out[i] = p[a] * to_b10[a] * intermediate(loss[a], kb2, t)
        elif IS_OHB10[i] and ASSAY[i] != 5:
            out[i] = p[a] * to_ohb10[a] * intermediate(loss[a], kc4, t)
        else:
            out[i] = p[a] * np.exp(-loss[a] * t)
    return out


case = Case(
    names=[f"log10_{name}" for name in NAMES],
    prior=[stats.uniform(-5, 8)] * len(NAMES),
    forward=forward,
    y=DATA["value"].copy(),
    sigma=DATA["sd"].copy(),
    budget=750,
    references=HERE,
)
