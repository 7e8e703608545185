"""Influenza in an English boarding school, 1978: SIR with 2 parameters, 14 counts, unknown dispersion.

Source: github.com/stan-dev/example-models, commit 1f9e74cab27be26117f5f27d29235b5bd712a7d8,
knitr/disease_transmission/sir_negbin.stan, and boarding_school_case_study.Rmd beside it (commit
dee269a17bbd9323c65596c77f590fc2039465a2).
Credit: Grinsztajn, Semenova, Margossian and Riou (2021), Stat. Med. 40, 6209. Data: "Influenza in a
boarding school", Br. Med. J. (1978) 1, 587: boys in bed from 22 January to 4 February.
Licence: the 14 counts are published facts, read from that report's figure. The case study takes
them from the R package outbreaks, which is GPL (>= 2).

Model: S' = -beta S I / 763, I' = beta S I / 763 - gamma I, with S = 762 and I = 1 on day 0. The count
on each of days 1 to 14 is negative binomial with mean I and variance I + phi_inv I^2.
Departure: a fixed-step solver.

Reference (native version only): parallel tempering with differential-evolution moves, 4 temperatures;
4 independent runs from prior draws, each 40,000 sweeps after warm-up, thinned to 5,000 draws.
Least ESS (bulk or tail) 10,695, R-hat <= 1.001. Two public reruns of the case study in Stan print
beta 1.73 or 1.74 (sd 0.05) and gamma 0.54 (sd 0.05); ours are 1.735 (0.053) and 0.542 (0.046).
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
DAY, IN_BED = np.loadtxt(suite_file("flu_school"), delimiter=",", skiprows=1, unpack=True)
BOYS = 763.0
STEPS_PER_DAY = 25


@numba.njit
def forward(x):
    """The number infected on each day, by the classical Runge-Kutta method."""
    beta, gamma = x
    h = 1.0 / STEPS_PER_DAY

    def rates(s, i):
        infections = beta / BOYS * s * i
        return -infections, infections - gamma * i

    s, i = BOYS - 1.0, 1.0
    out = np.empty(len(DAY))
    for day in range(len(DAY)):
        for _ in range(STEPS_PER_DAY):
            s1, i1 = rates(s, i)
            s2, i2 = rates(s + h / 2 * s1, i + h / 2 * i1)
            s3, i3 = rates(s + h / 2 * s2, i + h / 2 * i2)
            s4, i4 = rates(s + h * s3, i + h * i3)
            s += h / 6 * (s1 + 2 * s2 + 2 * s3 + s4)
            i += h / 6 * (i1 + 2 * i2 + 2 * i3 + i4)
        out[day] = i
    return out


def observe(outputs, phi_inv):
    return torch.distributions.NegativeBinomial(1 / phi_inv, logits=torch.log(outputs * phi_inv))


def positive_normal(mean, sd):
    return stats.truncnorm(-mean / sd, np.inf, mean, sd)


case = Case(
    names=["beta", "gamma"],
    prior=[positive_normal(2, 1), positive_normal(0.4, 0.5)],
    forward=forward,
    y=IN_BED.copy(),
    observe=observe,
    unknowns={"phi_inv": stats.expon(scale=1 / 5)},
    budget=300,
    references=HERE,
)
