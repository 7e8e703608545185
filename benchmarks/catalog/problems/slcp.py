"""Simple likelihood, complex posterior: 5 parameters, 4 points in the plane, four mirrored modes.

Source: github.com/sbi-benchmark/sbibm, commit f0bc44039e6b7e095c18d4e9e64819d75be76587, sbibm/tasks/slcp.
Credit: Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021), Benchmarking simulation-based inference, AISTATS.
Licence: MIT.

Model: the points are Gaussian, with means theta1 and theta2, sds theta3^2 and theta4^2, and correlation
tanh(theta5). Means and sds cannot tell whether the four modes have equal weight, so count the signs of theta3 and
theta4 too.
Departures: three zeros follow those five quantities, to make as many outputs as data.

References: the means and sds of the source's own 10,000 draws. The data are its first observation.
"""

import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

NAMES = [f"theta{i + 1}" for i in range(5)]


def forward(x):
    return np.array([x[0], x[1], x[2] ** 2, x[3] ** 2, np.tanh(x[4]), 0.0, 0.0, 0.0])


def observe(outputs):
    index = torch.arange(8)
    axis, together = index % 2, index[:, None] // 2 == index // 2
    sd, identity = outputs[..., 2 + axis], torch.eye(8, dtype=outputs.dtype)
    correlation = identity + outputs[..., 4, None, None] * (together * (1 - identity))
    covariance = sd[..., :, None] * sd[..., None, :] * correlation + 1e-6 * identity
    return torch.distributions.MultivariateNormal(outputs[..., axis], covariance)


case = Case(
    names=NAMES,
    forward=forward,
    y=np.loadtxt(suite_file("slcp"), skiprows=1),
    prior=[stats.uniform(-3, 6)] * 5,
    observe=observe,
    budget=1000,
    references=suite_file("slcp", "native.csv").parent,
)
