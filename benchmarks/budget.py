"""The accuracy of `solve` for a budget of model runs, beside ES-MDA and ETKI, and how far its verdict holds.

python -m benchmarks.budget table curves verdicts --resume results.jsonl
"""

import argparse
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.cases import Results
from benchmarks.problems import FIGURES

PEERS = ("ES-MDA", "ETKI")
TABLE = {
    "coompana": 3000,
    "linear-exponential": 3000,
    "darcy-noisy": 700,
    "lorenz-informative": 2200,
    "lorenz-uninformative": 2200,
}
CURVES = dict.fromkeys(("coompana", "linear-exponential", "darcy-noisy"), (300, 1000, 3000))
VERDICTS = {
    "two-modes": (30, 60, 300),
    "sounding": (30, 60, 300),
    "linear": (60, 120, 400),
    "darcy": (40, 80, 300),
    "darcy-noisy": (80, 150, 700, *CURVES["darcy-noisy"]),
    "linear-exponential": (100, *CURVES["linear-exponential"]),
    "coompana": (600, *CURVES["coompana"]),
}
FEW_SEEDS = 3


def table(results: Results) -> None:
    """Medians of 5 seeds. For Lorenz 96 the two errors are the distance to the truth and the share held."""
    print("| problem | runs | method | mean error | spread error | misfit | own seconds | GB |")
    print("| --- " * 8 + "|")
    for name, budget in TABLE.items():
        for method in ("solve", *PEERS):
            row = results.peer(method, name, budget, 5) if method in PEERS else results.solve_medians(name, budget, 5)
            costs = "|" if method in PEERS else f"{row['seconds']:.0f} | {row['gigabytes']:.1f}"
            label = f"{method} {tuple(row['setting'])}" if method in PEERS else method
            errors = "{error:.3f} | {spread:.3f} | {misfit:.2f}".format(**row)
            print(f"| {name} | {budget} | {label} | {errors} | {costs} |", flush=True)
    ours, theirs = (median(results.redraw(seed)[method] for seed in range(5)) for method in ("redraw", "etki"))
    print(f"\nDarcy, noisy runs, r = 32: KL {ours:.1f} by redraw, {theirs:.1f} by the paper's recipe")


def curves(results: Results) -> None:
    """Errors against the budget."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(2, len(CURVES), sharex=True, sharey="row")
    for column, (name, budgets) in zip(grid.T, CURVES.items(), strict=True):
        lines = {"solve": [results.solve_medians(name, budget, FEW_SEEDS) for budget in budgets]}
        lines |= {peer: [results.peer(peer, name, budget, FEW_SEEDS) for budget in budgets] for peer in PEERS}
        for (method, rows), colour, marker in zip(lines.items(), ("#0072B2", "#D55E00", "0.4"), "os^", strict=True):
            print(name, method, *(f"{row['error']:.3f}" for row in rows), flush=True)
            for axes, key in zip(column, ("error", "spread"), strict=True):
                axes.loglog(budgets, [row[key] for row in rows], marker=marker, color=colour, label=method)
                axes.grid(alpha=0.3, which="both")
        column[0].set_title(name)
        column[1].set_xlabel("budget of model runs")
        column[1].set_xticks(budgets, map(str, budgets))
        column[1].set_xticks([], minor=True)
    grid[0, 0].set_ylabel("mean error, in posterior sd")
    grid[1, 0].set_ylabel("spread error")
    grid[0, -1].legend()
    FIGURES.mkdir(exist_ok=True, parents=True)
    figure.savefig(FIGURES / "budget.png", dpi=90)


def verdicts(results: Results) -> None:
    """What the verdict said, against the errors that the references show."""
    print('| problem | budgets | cases | "approximate" | their worst mean error | their worst spread error | '
          'mean error < 0.2 | of those, "approximate" |')  # fmt: skip
    print("| --- " * 8 + "|")
    groups = {
        (name, ", ".join(map(str, sorted(budgets)))): [
            results.solve(name, budget, seed) for budget in budgets for seed in range(FEW_SEEDS)
        ]
        for name, budgets in VERDICTS.items()
    }
    groups["all", ""] = [case for cases in groups.values() for case in cases]
    for (name, budgets), cases in groups.items():
        passed = [case for case in cases if case["verdict"] == "approximate"]
        worst = " | ".join(f"{max((case[key] for case in passed), default=0):.2f}" for key in ("error", "spread"))
        good = " | ".join(str(sum(case["error"] < 0.2 for case in some)) for some in (cases, passed))
        print(f"| {name} | {budgets} | {len(cases)} | {len(passed)} | {worst} | {good} |")


def main() -> None:
    parts = {part.__name__: part for part in (table, curves, verdicts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    arguments = parser.parse_args()
    results = Results(arguments.resume)
    for part in arguments.parts:
        parts[part](results)


if __name__ == "__main__":
    main()
