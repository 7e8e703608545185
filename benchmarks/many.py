"""`solve_many` on the surveys of `benchmarks.surveys`, against `exact=True` on ten rows; and what its parts give.

python -m benchmarks.many growth sounding ablation --resume results.jsonl
"""

import time
import warnings
from functools import partial
from statistics import median

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.many_ablation import BASES, ablate
from benchmarks.surveys import JUDGED, ROWS, SURVEYS, references, simulate

BUDGET = 6000
SEEDS = range(3)


def survey_case(name: str, gradients: bool, seed: int) -> dict:
    """The errors and the verdicts of the judged rows, and the processor's time, which includes the model's."""
    problem = SURVEYS[name]()
    rows = simulate(problem)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdicts are recorded
        results = tl.solve_many(problem, rows, budget=BUDGET, gradients=gradients, seed=seed, progress=False)
        shared = time.process_time() - start
        judged = results[:JUDGED]
    return {
        "shared": shared,
        "each": (time.process_time() - start - shared) / JUDGED,
        "errors": [known.errors(found.samples)[0] for known, found in zip(references(name), judged, strict=True)],
        "passes": [posterior.diagnostics.verdict == "approximate" for posterior in judged],
    }


def survey_table(results: Results, name: str) -> None:
    """Medians over the seeds, but for the rows that pass, which are counted over all of them."""
    print(
        "| survey | median error | rows that pass | worst that passes | shared time | time for a result | for a row |"
    )
    print("| --- " * 7 + "|")
    for gradients in False, True:
        cases = [
            results.get(f"many {name} {gradients} {seed}", partial(survey_case, name, gradients, seed))
            for seed in SEEDS
        ]
        passed = [error for case in cases for error, ok in zip(case["errors"], case["passes"], strict=True) if ok]
        cells = [
            name + ", with gradients" * gradients,
            f"{median(median(case['errors']) for case in cases):.2f}",
            f"{len(passed)} of {JUDGED * len(cases)}",
            f"{max(passed):.2f}" if passed else "none",
            f"{median(case['shared'] for case in cases):.0f} s",
            f"{median(case['each'] for case in cases):.2f} s",
            f"{median(case['shared'] / ROWS + case['each'] for case in cases):.2f} s",
        ]
        print("|", " | ".join(cells), "|", flush=True)


def growth(results: Results) -> None:
    """400 inputs and 25 outputs."""
    survey_table(results, "growth")


def sounding(results: Results) -> None:
    """50 inputs and 170 outputs."""
    survey_table(results, "sounding")


def ablation(results: Results) -> None:
    """Each cell has the emulator's error in noise sd, and then the posterior's in its own sd."""
    columns = [results.get(f"many ablation {gradients}", partial(ablate, gradients)) for gradients in (False, True)]
    print("| input basis | from outputs alone | with derivatives |")
    print("| --- " * 3 + "|")
    for basis in BASES:
        print("|", basis, "|", " | ".join("{:.1f} and {:.2f}".format(*column[basis]) for column in columns), "|")


if __name__ == "__main__":
    run_resumable_parts(__doc__, growth, sounding, ablation)
