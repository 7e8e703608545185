"""Two planets of the star K2-24 from Keck radial velocities: 9 parameters, 32 real data.

Source: github.com/California-Planet-Search/radvel, commit 23b05f1f2aa1c7d4131e3a49963819ca47a7dfcd,
example_data/epic203771098.csv; periods, transit times and priors from example_planets/epic203771098.py.
Credit: Petigura et al. 2016, Astrophys. J. 818, 36 (data); Fulton, Petigura, Blunt and Sinukoff 2018,
Publ. Astron. Soc. Pac. 130, 044504 (RadVel). Licence: MIT, copyright 2016-2017 Fulton, Petigura, Blunt and others.

Model: each planet adds K (cos(f + w) + e cos w) to a quadratic trend, where the true anomaly f follows from Kepler's
equation and equals pi / 2 - w at transit. A jitter adds in quadrature to the sd of each measurement.
Known: a jitter of 2.6 m/s. Native: the jitter is uniform from 0 to 15 m/s.

Departures: the eccentricities are free and the offset has a prior of sd 10 m/s, as in the authors' tutorial.
sqrt(e) cos w and sqrt(e) sin w are uniform within +-0.7, so that no draw from the prior fails; the authors allow the
whole unit disc, which has about 3% of its posterior outside this square.

Reference: parallel tempering at 8 temperatures, with the trend integrated out and then drawn from its conditional; 4
independent runs of 15,000 draws. Least bulk ESS 24,817 (known) and 17,448 (native); greatest R-hat 1.001. The
posterior is a skewed ridge with one peak in each orbital parameter, and a faint plateau where a planet is absent (K
below 1 m/s for planet c: 0.1% known, 0.8% native). That plateau inflates the sd of log K, so its quantiles are the
steadier measure.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
ORBITS = ((20.885258, 2072.79438), (42.363011, 2082.62516))  # period and time of transit (BJD - 2454833), in days

times, velocities, errors = np.loadtxt(suite_file("rv_k2_24"), delimiter=",", skiprows=1).T.copy()
elapsed = times - (times.min() + times.max()) / 2


@numba.njit
def keplerian(phases, root_e_cos, root_e_sin):
    """The star's velocity for K = 1, at phases counted in orbits since a transit."""
    e, w = root_e_cos**2 + root_e_sin**2, np.arctan2(root_e_sin, root_e_cos)
    velocity = np.full(len(phases), np.nan)
    if not e < 1:
        return velocity
    aspect, cos_w, sin_w = np.sqrt(1 - e**2), np.cos(w), np.sin(w)
    at_transit = np.arctan2(aspect * cos_w, e + sin_w)
    for i, phase in enumerate(phases):
        mean_anomaly = (2 * np.pi * phase + at_transit - e * np.sin(at_transit)) % (2 * np.pi)
        anomaly = np.pi  # From here Newton's method converges for every e below 1.
        for _ in range(50):
            sin, cos = np.sin(anomaly), np.cos(anomaly)
            step = (anomaly - e * sin - mean_anomaly) / (1 - e * cos)
            if abs(step) < 1e-10:
                break
            anomaly -= step
        velocity[i] = ((cos - e) * cos_w - aspect * sin * sin_w) / (1 - e * cos) + e * cos_w
    return velocity


def forward(parameters):
    offset, slope, curvature = parameters[6:]
    velocity = offset + slope * elapsed + curvature * elapsed**2
    for (period, transit), (root_e_cos, root_e_sin, log_k) in zip(
        ORBITS, np.reshape(parameters[:6], (2, 3)), strict=True
    ):
        velocity += np.exp(log_k) * keplerian((times - transit) / period, float(root_e_cos), float(root_e_sin))
    return velocity


def observe(outputs, jitter):
    return torch.distributions.Normal(outputs, (torch.as_tensor(errors).to(outputs) ** 2 + jitter**2).sqrt())


planet = [stats.uniform(-0.7, 1.4), stats.uniform(-0.7, 1.4), stats.uniform(np.log(0.01), np.log(1e3 / 0.01))]

case = Case(
    names=["secosw_b", "sesinw_b", "log_k_b", "secosw_c", "sesinw_c", "log_k_c", "offset", "slope", "curvature"],
    prior=planet + planet + [stats.norm(0, 10.0), stats.norm(0, 1.0), stats.norm(0, 0.1)],
    forward=forward,
    y=velocities,
    budget=1500,
    references=HERE,
    sigma=np.hypot(errors, 2.6),
    observe=observe,
    unknowns={"jitter": stats.uniform(0.0, 15.0)},
)
