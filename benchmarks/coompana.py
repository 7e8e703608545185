"""Invert the magnetotelluric sounding 16-A_KN2 with no gradients, and compare with the reference posterior.

python -m benchmarks.coompana
"""

import argparse

import torch
from matplotlib.figure import Figure

from benchmarks.cases import solve_case
from benchmarks.problems import FIGURES, coompana, reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    posterior, result = solve_case("coompana", arguments.budget, arguments.seed)
    bottoms = coompana().forward.thicknesses.cumsum(0)
    edges, layer = torch.cat([bottoms.new_ones(1), bottoms, 1.3 * bottoms[-1:]]), int(posterior.mean.argmin())
    print(posterior.summary(rows=0))
    print(f"Conductor: {10 ** posterior.mean[layer]:.2f} Ω m at {edges[layer]:.0f} to {edges[layer + 1]:.0f} m")
    print("Mean error {error:.3f}, spread error {spread:.3f}; {seconds:.0f} s, {gigabytes:.1f} GB".format(**result))

    figure, truth = Figure(figsize=(8, 3.6), layout="constrained"), reference("coompana", 0)
    axes = figure.subplots()
    low, high = posterior.mean - 2 * posterior.std, posterior.mean + 2 * posterior.std
    axes.stairs(high, edges, baseline=low.numpy(), fill=True, color="#56B4E9", alpha=0.5, label="solve, ± 2 sd")
    axes.stairs(posterior.mean, edges, baseline=None, color="#0072B2", linewidth=2.5, label="solve, mean")
    for sds, label in (0, "reference, mean and ± 2 sd"), (-2, None), (2, None):
        axes.stairs(truth.mean + sds * truth.sd, edges, baseline=None, color="black", linewidth=0.7, label=label)
    axes.set(xscale="log", xlabel="depth in m", ylabel="log₁₀ resistivity in Ω m", ylim=(-0.8, 5))
    axes.legend(loc="upper left")
    FIGURES.mkdir(exist_ok=True, parents=True)
    figure.savefig(FIGURES / "coompana.png", dpi=90)


if __name__ == "__main__":
    main()
