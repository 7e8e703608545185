"""The accuracy of `solve` for a budget of model runs, beside ES-MDA and ETKI.

python -m benchmarks.budget table lorenz curves --resume results.jsonl
"""

from statistics import median

from matplotlib.figure import Figure

from benchmarks.cases import Results, run_resumable_parts
from benchmarks.problems import FIGURES, PROBLEMS, reference

PEERS = ("ES-MDA", "ETKI")
TABLE = {
    "coompana": 3000,
    "linear-exponential": 3000,
    "darcy-noisy": 700,
}
CURVES = dict.fromkeys(("coompana", "linear-exponential", "darcy-noisy"), (300, 1000, 3000))
FEW_SEEDS = 3


def table(results: Results) -> None:
    """Medians of 5 seeds."""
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


def lorenz(results: Results) -> None:
    """Medians of 5 seeds with 2,200 runs. ES-MDA has the best setting for each measure."""
    print("| prior | method | mean error | spread error | distance to the truth | own seconds |\n" + "| --- " * 6 + "|")
    for prior in "informative", "uninformative":
        name = f"lorenz-{prior}"
        truths = [(reference(name, seed).mean - PROBLEMS[name](seed=seed).truth).norm() for seed in range(5)]
        print(f"| {prior} | the reference | | | {median(truths):.2f} | |")
        rows = {"`solve`": results.solve_medians(name, 2200, 5)}
        for key in "error", "distance":
            rows[f"ES-MDA, best {key}"] = results.peer("ES-MDA", name, 2200, 5, key)
        for method, row in rows.items():
            cells = "{error:.3f} | {spread:.3f} | {distance:.2f}".format(**row)
            print(f"| {prior} | {method} | {cells} | {round(row['seconds']) if 'seconds' in row else ''} |", flush=True)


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


if __name__ == "__main__":
    run_resumable_parts(__doc__, table, lorenz, curves)
