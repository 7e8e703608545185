"""Dimerisation of STAT5A and STAT5B after Epo: 6 parameters, 48 data, 3 noise levels.

Source: github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, commit
4d2085084b289f6215a95475b1ee639fd7d42283, Benchmark-Models/Boehm_JProteomeRes2014/.
Credit: Boehm, Adlung, Schilling, Roth, Klingmueller and Lehmann (2014), J. Proteome Res. 13, 5685;
collected by Hass et al. (2019), Bioinformatics 35, 3073.
Licence: the collection is BSD-3-Clause; it notes that the paper's own terms may apply to the data.

Model: monomers A and B form phosphorylated dimers AA, AB and BB by mass action, in proportion to
Epo, which decays exponentially. Dimers enter the nucleus and return from it as monomers, both at first
order, with one pair of rates for AB and one for AA and BB. Three percentages are measured at 16 times,
each with its own Gaussian noise. Parameters and noise levels are log10 values.
Departures: the source gives bounds, 1e-5 to 1e5; we take them as a uniform prior on the log10 scale.
The known version fixes the noise at the source's nominal values. Nuclear dimers are counted per volume
of cytoplasm, which removes the two volumes from the equations and changes no output.

References: parallel tempering with differential-evolution moves, 6 or 7 temperatures; 4 independent
runs from prior draws, each 40,000 (known) or 50,000 (native) sweeps after warm-up, thinned to 5,000
draws. Least ESS (bulk or tail) 4,341 (known) and 3,229 (native), R-hat <= 1.002. We know of no published
posterior to compare with. At the source's nominal parameters the model matches its simulatedData table
to 0.001 percentage points; on 60 other parameter sets it matches LSODA to 0.006.
The data bound k_imp_homo only from below and k_exp_hetero only from above.
Chi-square (known): least 47.98, median of posterior draws 52.0. Of 40 least-squares starts from the
prior, 4 end below 49; the others stop at 77.5, 88.4, 96.8 or higher.
"""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy import stats

from benchmarks.catalog.case import Case
from benchmarks.published import suite_file

HERE = Path(__file__).with_suffix("")
TABLE = np.loadtxt(suite_file("boehm"), delimiter=",", skiprows=1)
TIME = TABLE[:, 0].copy()
NAMES = ["Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos"]
TOTAL, SHARE_A, SPEC_C17, EPO = 207.6, 0.693, 0.107, 1.25e-7
RTOL, ATOL = 1e-4, 1e-7


@numba.njit(inline="always")
def stage(p, z, u, s, r, k):
    """Solve (s - Jacobian at z) k = derivative at u + r, by elimination down to two unknowns.

    A state is A, B, (AA, AB, BB) in the cytoplasm, (AA, AB, BB) in the nucleus, relative Epo.
    """
    leave, enter, c = (p[2], p[1], p[2]), (p[4], p[3], p[4]), EPO * p[5]
    pairs_z, pairs_u = (z[0] ** 2, z[0] * z[1], z[1] ** 2), (u[0] ** 2, u[0] * u[1], u[1] ** 2)
    k[8] = (r[8] - p[0] * u[8]) / (s + p[0])
    for i in range(3):  # k[2:8] as if k[0] and k[1] were zero
        formed = c * (u[8] * pairs_u[i] + k[8] * pairs_z[i])
        k[2 + i] = (r[2 + i] + formed - enter[i] * u[2 + i]) / (s + enter[i])
        k[5 + i] = (r[5 + i] + enter[i] * (u[2 + i] + k[2 + i]) - leave[i] * u[5 + i]) / (s + leave[i])
        freed = leave[i] * (u[5 + i] + k[5 + i]) - formed
        r[0] += (2 - i) * freed
        r[1] += i * freed
    a, b = c * z[8] * z[0], c * z[8] * z[1]
    homo = 1 - enter[0] * leave[0] / ((s + enter[0]) * (s + leave[0]))
    hetero = 1 - enter[1] * leave[1] / ((s + enter[1]) * (s + leave[1]))
    m00, m01, m10, m11 = s + 4 * a * homo + b * hetero, a * hetero, b * hetero, s + 4 * b * homo + a * hetero
    det = m00 * m11 - m01 * m10
    k[0], k[1] = (m11 * r[0] - m01 * r[1]) / det, (m00 * r[1] - m10 * r[0]) / det
    extra = (2 * a * k[0], b * k[0] + a * k[1], 2 * b * k[1])
    for i in range(3):
        k[2 + i] += extra[i] / (s + enter[i])
        k[5 + i] += extra[i] / (s + enter[i]) * enter[i] / (s + leave[i])


# The stiff method Rodas3 of Sandu et al. (1997), Atmos. Environ. 31, 3459.
RODAS_A = np.array([[0, 0, 0], [0, 0, 0], [2, 0, 0], [2, 0, 1.0]])
RODAS_C = np.array([[0, 0, 0], [4, 0, 0], [1, -1, 0], [1, -1, -8 / 3]])


@numba.njit(error_model="numpy")
def forward(x):
    p = 10.0**x
    z, u, r, k = np.zeros(9), np.zeros(9), np.zeros(9), np.zeros((4, 9))
    z[0], z[1], z[8] = TOTAL * SHARE_A, TOTAL * (1 - SHARE_A), 1.0
    out = np.full((3, len(TIME)), np.nan)
    t, wanted, steps = 0.0, 1e-3, 0
    for n in range(len(TIME)):
        while t < TIME[n] - 1e-12:
            h = min(wanted, TIME[n] - t)
            for i in range(4):
                for j in range(9):
                    u[j], r[j] = z[j], 0.0
                    for m in range(i):
                        u[j] += RODAS_A[i, m] * k[m, j]
                        r[j] += RODAS_C[i, m] / h * k[m, j]
                stage(p, z, u, 2 / h, r, k[i])
            error = 1e-9
            for j in range(9):
                error += (k[3, j] / (ATOL + RTOL * max(abs(z[j]), abs(u[j])))) ** 2 / 9
            if error <= 1:
                t += h
                for j in range(9):
                    z[j] = u[j] + k[3, j]
            wanted = h * min(6.0, max(0.1, 0.9 * error ** (-1 / 6)))
            steps += 1
            if steps > 20_000:
                return np.full(out.size, np.nan)
        phospho_a, phospho_b = z[3] + 2 * SPEC_C17 * z[2], z[3] + 2 * (1 - SPEC_C17) * z[4]
        all_a, all_b = phospho_a + SPEC_C17 * z[0], phospho_b + (1 - SPEC_C17) * z[1]
        out[0, n], out[1, n], out[2, n] = phospho_a / all_a, phospho_b / all_b, all_a / (all_a + all_b)
    return 100 * out.ravel()


def observe(outputs, log10_sd_pSTAT5A, log10_sd_pSTAT5B, log10_sd_rSTAT5A):
    series = torch.arange(3 * len(TIME), device=outputs.device) // len(TIME)
    log10_sd = torch.where(series == 0, log10_sd_pSTAT5A, torch.where(series == 1, log10_sd_pSTAT5B, log10_sd_rSTAT5A))
    return torch.distributions.Normal(outputs, 10**log10_sd)


case = Case(
    names=[f"log10_{name}" for name in NAMES],
    prior=[stats.uniform(-5, 10)] * len(NAMES),
    forward=forward,
    y=TABLE[:, 1:].T.ravel(),
    sigma=np.repeat([3.85261, 6.59148, 3.15271], len(TIME)),
    observe=observe,
    unknowns={f"log10_sd_{name}": stats.uniform(-5, 10) for name in ("pSTAT5A", "pSTAT5B", "rSTAT5A")},
    budget=1000,
    references=HERE,
)
