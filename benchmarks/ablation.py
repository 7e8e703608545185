"""What each part of the reduction gives: `solve` as it is, and with that one part changed.

python -m benchmarks.ablation --resume results.jsonl
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

import torchlis as tl
from benchmarks.cases import Results, solve_case
from benchmarks.problems import PROBLEMS
from benchmarks.suite import Row, solve_row
from torchlis.jobs import rounds
from torchlis.reduction import held_out

BUDGETS = {"lynx_hare": 400, "aquifer": 300, "linear-exponential": 1000, "darcy-noisy": 700}
SEEDS = range(3)


def at_level(alpha):
    return patch.object(rounds, "reduce", lambda *given, **named: tl.reduce(*given, **named | {"alpha": alpha}))


def principal_components(dims):
    """Each round takes so many components of the inputs and of the outputs, or with `None` all of them."""
    fit = rounds.Rounds.fit

    def fit_in_components(self, state, effort):
        problem, runs = self.runner.problem, self.runner.runs
        inputs, outputs = dims or (problem.input_dim, problem.output_dim)
        draws = tl.Runs(runs.inputs[~runs.designed], runs.outputs[~runs.designed])
        reduction = tl.reduce(problem, draws, method="pca", input_dim=inputs, output_dim=outputs)
        return fit(replace(self, reduction=reduction), state, effort)

    return patch.object(rounds.Rounds, "fit", fit_in_components)


VARIANTS = {
    "as it is": lambda dims: nullcontext(),
    "PCA of the same sizes": principal_components,
    "no reduction": lambda dims: principal_components(None),
    "α = 0": lambda dims: at_level(0.0),
    "α = ½": lambda dims: at_level(0.5),
    "α = 1": lambda dims: at_level(1.0),
    "accumulated": lambda dims: at_level("all"),
    "no Riemannian Adam": lambda dims: patch.object(held_out, "_better", lambda loss, start, *rest: start),
}


def solve_variant(variant: str, name: str, seed: int, dims) -> dict:
    with VARIANTS[variant](dims):
        return (
            solve_case(name, BUDGETS[name], seed)[1]
            if name in PROBLEMS
            else solve_row(Row(name, BUDGETS[name], 0), seed)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    results = Results(parser.parse_args().resume)

    def trial(variant: str, name: str, seed: int) -> dict:
        dims = None if variant == "as it is" else trial("as it is", name, seed)["dims"]
        return results.get(f"ablation {variant} {name} {seed}", partial(solve_variant, variant, name, seed, dims))

    print("| variant |", " | ".join(f"{name}, {budget} runs" for name, budget in BUDGETS.items()), "|")
    print("| --- " * (len(BUDGETS) + 1) + "|")
    for variant in VARIANTS:
        cells = []
        for name in BUDGETS:
            trials = [trial(variant, name, seed) for seed in SEEDS]
            error, seconds = (median(case[key] for case in trials) for key in ("error", "seconds"))
            cells.append(f"{error:.3f}, {median(case['dims'][0] for case in trials)}, {seconds:.0f} s")
        print(f"| {variant} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
