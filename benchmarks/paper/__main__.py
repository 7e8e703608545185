"""Redraw the paper's figures, as medians over repeats.

python -m benchmarks.paper                  # all of them
python -m benchmarks.paper darcy lorenz     # some
python -m benchmarks.paper --quick --out scratch
"""

import argparse
from pathlib import Path

from benchmarks.paper import darcy, linear, linexp, lorenz
from benchmarks.paper.panels import Settings, draw, median_panels, tabulate
from benchmarks.problems import FIGURES

# Each figure's function, what it measures, and its repeats.
EXPERIMENTS = {
    "linear-simple": (linear.simple, "W2²", 3),
    "linear-alpha": (linear.by_alpha, "W2²", 8),
    "linear-ood": (linear.out_of_distribution, "W2²", 3),
    "linear-noise": (linear.noise, "W2²", 3),
    "linear-combined-H": (linear.accumulated, "W2²", 3),
    "linear-incr": (linear.solvers, "W2²", 3),
    "linexp-simple": (linexp.simple, "Hellinger²", 1),
    "linexp-mcmc-vs-ekp": (linexp.samplers, "Hellinger²", 1),
    "linexp-comp-grads": (linexp.gradients, "Hellinger²", 1),
    "darcy": (darcy.rows, "Hellinger²", 3),
    "darcy-num-samples": (darcy.by_members, "Hellinger²", 1),
    "lorenz": (lorenz.distances, "‖F† − mean‖", 5),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--repeats", type=int, help="in place of each figure's own number")
    parser.add_argument("--quick", action="store_true", help="one repeat at toy sizes, to check that all of it runs")
    parser.add_argument("--out", type=Path, help="the folder for the pictures; by default that of the docs")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        parser.error(f"no figure is called {unknown[0]}. Use one of {', '.join(EXPERIMENTS)}.")
    if arguments.quick and not arguments.out:
        parser.error("--quick would overwrite the docs' figures with toy ones. Give --out.")
    folder = arguments.out or FIGURES
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        experiment, measure, repeats = EXPERIMENTS[name]
        seeds = range(arguments.repeats or (1 if arguments.quick else repeats))
        panels = median_panels([experiment(Settings(seed, arguments.quick)) for seed in seeds])
        print(f"\n{name}: {measure}, median of {len(seeds)}\n{tabulate(panels)}", flush=True)
        draw(panels, measure).savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main()
