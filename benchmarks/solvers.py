"""The output solvers on the linear problem, d = 100: J over the least J of them all, and time.

python -m benchmarks.solvers
"""

import time

import torchlis as tl
from benchmarks.paper.linear import exact_runs

SOLVERS = ("auto", "adam", "greedy", "scf")


def main() -> None:
    problem = tl.examples.linear()
    runs = exact_runs(problem, 200, seed=0)
    tl.reduce(problem, runs, alpha=1, output_dim=2)  # the imports are not the first solver's time
    print("| α | s | least J | " + " | ".join(SOLVERS) + " | time of auto over greedy |\n" + "| --- " * 8 + "|")
    for alpha in 0.5, 1:
        some = runs.select(alpha=alpha)
        loss = tl.SubspaceLoss(problem, some)
        for dim in 4, 8, 16, 32:
            values, seconds = {}, {}
            for solver in SOLVERS:
                start = time.perf_counter()
                reduction = tl.reduce(
                    problem, some, input_dim=100, output_dim=dim, solver=solver, gradients=problem.forward.matrix
                )
                seconds[solver], values[solver] = time.perf_counter() - start, 2 * loss(reduction).item()
            least = min(values.values())
            ratios = " | ".join(f"{value / least:.3f}" for value in values.values())
            print(
                f"| {alpha} | {dim} | {least:.3g} | {ratios} | {seconds['auto'] / seconds['greedy']:.3f} |", flush=True
            )


if __name__ == "__main__":
    main()
