"""A GARCH(1, 1) series: 4 parameters, 200 values. The model gives the spread of the data, not their mean.

Source: github.com/stan-dev/posteriordb, commit 28f8d3d6e975315f42aa274a8399f21e07a43b30,
posterior_database/posteriors/garch-garch11.json and the files that it names.
Credit: the Stan developers' stat_comp_benchmarks (github.com/stan-dev/stat_comp_benchmarks); the data are
simulated.
Licence: posteriordb is BSD-3-Clause and gives no other terms for these data.

Model: each value is Gaussian about mu, with a variance of alpha0 + alpha1 (last value - mu)^2 + beta1 (last
variance).
Departures: the flat priors of mu and alpha0 are cut at 100. The flat prior on the triangle alpha1 + beta1 < 1 is
stated exactly, as alpha1 ~ Beta(1, 2) and a uniform share = beta1 / (1 - alpha1). There are as many outputs as
data, and mu takes the place of the first sd, which is given.

References: the means and sds of posteriordb's own 10,000 draws (Stan, 10 chains). There is no known version.
"""

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

Y, FIRST = np.loadtxt(suite_file("garch11"), skiprows=1), 0.5


@numba.njit
def forward(x):
    mu, alpha0, alpha1, share = x
    outputs = np.full(len(Y), FIRST)
    for t in range(1, len(Y)):
        outputs[t] = np.sqrt(alpha0 + alpha1 * (Y[t - 1] - mu) ** 2 + share * (1 - alpha1) * outputs[t - 1] ** 2)
    outputs[0] = mu
    return outputs


def observe(outputs):
    mu = outputs[..., :1]
    return torch.distributions.Normal(mu, torch.cat([torch.full_like(mu, FIRST), outputs[..., 1:]], -1))


case = Case(
    names=["mu", "alpha0", "alpha1", "share"],
    prior=[stats.uniform(-100, 200), stats.uniform(0, 100), stats.beta(1, 2), stats.uniform(0, 1)],
    forward=forward,
    y=Y,
    observe=observe,
    budget=240,
    references=suite_file("garch11", "native.csv").parent,
)
