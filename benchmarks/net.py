"""A net under changes to the method: the suite's problems and generated ones, against a stored baseline.

python -m benchmarks.net results.jsonl
python -m benchmarks.net results.jsonl --only "fresh|modal" --against other.jsonl --set looks=0

Each result is kept in the file, and a second call goes on from there. `--store` makes those results the baseline.
"""

import argparse
import json
import re
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import torchlis as tl
from benchmarks.catalog.jobs import DRAWS, FEWER_DRAWS, WRONG, Job, all_draws, pose
from benchmarks.fresh import reference
from benchmarks.fresh.modes import ModalProblem
from benchmarks.fresh.problems import FreshProblem
from torchlis.conventions.settings import trial

FOLDER = Path(__file__).parent / "references"
BASELINE, TRUTHS = FOLDER / "net.jsonl", FOLDER / "net-truths.jsonl"
SEEDS, FRESH, MODAL = range(2), range(3000, 3060), range(3000, 3021)
KNOWN = [Job("bruno", 750), Job("lynx_hare", 400), Job("hymod", 350), Job("crosshole", 300)]
KNOWN += [job._replace(rough=True) for job in KNOWN]
KNOWN += [Job("rv_k2_24", 1500), Job("boehm", 1000), Job("zhao", 3000), Job("soil_carbon", 400)]
KNOWN += [Job("aquifer", 300), Job("tomography", 600), Job("tracer", 600), Job("blur", 1500)]
KNOWN += [Job("coompana", 300), Job("coompana", 1000)]
NATIVE = {"lynx_hare": 400, "flu_school": 300, "hymod": 350, "garch11": 240, "slcp": 1000}
ONCE = "zhao", "blur", "slcp"  # they take the longest
FLOOR, GOOD = 0.04, 0.15  # an error that the draws alone can give, and one that should pass
LOST_MASS = 0.08  # of a mode, which is scored as an error of WRONG
NOTABLE = 1.6  # the ratio of two errors that is listed


def measure(problem: tl.InverseProblem, error: Callable[[tl.Posterior], float], **options) -> dict:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        posterior = tl.solve(problem, **options)
    seconds, facts = time.process_time() - start, posterior.diagnostics
    found = {"error": min(float(error(posterior)), 1e3), "estimate": facts.estimated_error, "seconds": seconds}
    found = {key: float(f"{value:.3g}") for key, value in found.items()}
    return found | {"passed": facts.verdict == "approximate", "runs": facts.model_runs, "reason": facts.reasons[0][:60]}


def posed(job: Job, seed: int) -> dict:
    problem, errors = pose(job, seed)
    count = FEWER_DRAWS if job.name == "blur" else DRAWS
    return measure(problem, lambda posterior: max(errors(posterior)), budget=job.budget, num_samples=count, seed=seed)


@cache
def truth(seed: int) -> dict:
    return kept(
        TRUTHS, str(seed), lambda: {k: np.round(v, 6).tolist() for k, v in FreshProblem(seed).moments().items()}
    )


def fresh(seed: int) -> dict:
    if not truth(seed):
        return {}
    case, moments = FreshProblem(seed), [np.array(truth(seed)[key]) for key in ("mean", "sd")]
    return measure(case.pose(), lambda p: max(reference.errors(all_draws(p), *moments)), budget=case.budget, seed=seed)


def modal(seed: int) -> dict:
    case = ModalProblem(seed)

    def error(posterior: tl.Posterior) -> float:
        return WRONG / LOST_MASS * np.abs(case.shares(posterior.samples.numpy()) - case.masses).max()

    return measure(case.pose(), error, budget=100 * case.dim, seed=seed)


def cases() -> Iterator[tuple[str, Callable[[], dict]]]:
    """Each one's name, whose first word is its kind, and the function that solves it."""
    yield from ((f"fresh {seed}", partial(fresh, seed)) for seed in FRESH)
    yield from ((f"modal {seed}", partial(modal, seed)) for seed in MODAL)
    for seed in SEEDS:
        rows, names = ([case for case in some if not (seed and str(case) in ONCE)] for some in (KNOWN, NATIVE))
        yield from ((f"known {row} {row.budget} seed {seed}", partial(posed, row, seed)) for row in rows)
        native = (Job(name, NATIVE[name], version="native") for name in names)
        yield from ((f"native {job} seed {seed}", partial(posed, job, seed)) for job in native)


def read(path: Path) -> dict:
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


def kept(path: Path, name: str, compute: Callable[[], dict]) -> dict:
    """The result of that name in a file, which gains it if it is not there."""
    result = read(path).get(name)
    if result is None:
        result = compute()
        with path.open("a") as file:
            print(json.dumps([name, result]), file=file)
    return result


def ratio(old: dict, new: dict, key: str) -> float:
    floor = FLOOR if key == "error" else 1e-3
    return max(new[key], floor) / max(old[key], floor)


def verdicts(results: list[dict]) -> str:
    good = [result["passed"] for result in results if result["error"] <= GOOD]
    wrong = [result["passed"] for result in results if result["error"] > WRONG]
    return f"{sum(good)} of {len(good)} good, {sum(wrong)} of {len(wrong)} wrong"


def compare(baseline: dict, results: dict) -> None:
    """Print the cases that changed much, and then each kind's geometric mean of the ratios to the baseline."""
    pairs = {name: (baseline[name], new) for name, new in results.items() if new and baseline.get(name)}
    for name, (old, new) in pairs.items():
        if not 1 / NOTABLE < ratio(old, new, "error") < NOTABLE or old["passed"] != new["passed"]:
            changes = (f"{key} {old[key]} -> {new[key]}" for key in ("error", "estimate", "passed", "runs"))
            print(f"{name}: {', '.join(changes)}. {new['reason'] * (not new['passed'])}")
    print("\n| kind | cases | error | runs | time | passed before | passed now |\n" + "| --- " * 7 + "|")
    for kind in dict.fromkeys(name.split()[0] for name in pairs):
        some = [pair for name, pair in pairs.items() if name.startswith(kind)]
        means = (geometric_mean(ratio(*pair, key) for pair in some) for key in ("error", "runs", "seconds"))
        cells = kind, str(len(some)), *(f"{mean:.2f}" for mean in means), *map(verdicts, zip(*some, strict=True))
        print("|", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("--only", default="", help="a regular expression for the names of the cases")
    parser.add_argument("--against", type=Path, default=BASELINE, help="other results to compare with")
    parser.add_argument("--store", action="store_true", help="make these results the baseline")
    parser.add_argument("--set", nargs="*", default=[], metavar="NAME=VALUE", help="change fields of `Settings`")
    arguments = parser.parse_args()
    changes = {name: json.loads(value) for name, value in (change.split("=") for change in arguments.set)}
    chosen = {name: solve for name, solve in cases() if re.search(arguments.only, name)}
    with trial(**changes):
        results = {name: kept(arguments.results, name, solve) for name, solve in chosen.items()}
    compare(read(arguments.against), results)
    if arguments.store:
        BASELINE.write_text("".join(f"{json.dumps(item)}\n" for item in (read(BASELINE) | results).items()))


if __name__ == "__main__":
    main()
