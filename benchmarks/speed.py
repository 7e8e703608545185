"""CPU time on one thread against the first release, Pyro and NumPyro, as the median and the range over seeds.

python -m benchmarks.speed own peers curved million --resume results.jsonl

The release needs GPyTorch, and the peers need NumPyro. The variable SEEDS sets the number of seeds, by default 3.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from functools import partial
from statistics import median

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.problems import ROOT
from benchmarks.samplers import numpyro_nuts, pyro_nuts
from benchmarks.timed import EXACT_DRAWS

RELEASE, SEEDS = "d8d731f", range(int(os.environ.get("SEEDS", "3")))
_PATIENCE = 3600  # seconds for one case


def timed(case: str, seed: int, commit: str | None = None) -> dict:
    """One of `benchmarks.timed`'s cases in a new process, with the package of a commit or else of this tree."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "torchlis"], cwd=ROOT)
            subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        settings = {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)]), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", "-m", "benchmarks.timed", case, str(seed)]
        return json.loads(subprocess.check_output(command, env=os.environ | settings, timeout=_PATIENCE))


def trials(results: Results, case: str, commit: str | None = None) -> list[dict]:
    return [results.get(f"{commit or 'now'} {case} {seed}", partial(timed, case, seed, commit)) for seed in SEEDS]


def spread(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return f"{median(ordered):.3g} ({ordered[0]:.3g} to {ordered[-1]:.3g})"


def compare(title: str, ours: list[dict], theirs: list[dict], *ratios: str) -> None:
    """Print both sides' figures, and ours over theirs, seed by seed."""
    print(title)
    for name, found in ("now", ours), (RELEASE, theirs):
        figures = (f"{key} {spread(trial[key] for trial in found)}" for key in found[0] if key != "verdict")
        print(f"  {name}: {', '.join(figures)}; {', '.join(trial['verdict'] for trial in found)}")
    for key in ratios:
        print(f"  ratio of {key}: {spread(a[key] / b[key] for a, b in zip(ours, theirs, strict=True))}", flush=True)


def own(results: Results) -> None:
    for case in "lynx_hare", "coompana":
        compare(f"Own time on {case}", trials(results, case), trials(results, case, RELEASE), "seconds")


def peer_speeds(seed: int) -> dict[str, float]:
    """Effective draws a second on linear-exponential."""
    problem = tl.examples.linear_exponential(seed=seed)
    costs = {
        "Pyro": pyro_nuts(problem, EXACT_DRAWS),
        "NumPyro, dense mass": numpyro_nuts(problem, EXACT_DRAWS, dense=True),
        "NumPyro, diagonal mass": numpyro_nuts(problem, EXACT_DRAWS, dense=False),
    }
    return {name: cost.ess / cost.seconds for name, cost in costs.items()}


def peers(results: Results) -> None:
    found = trials(results, "linexp")
    ours = [trial["ess"] / trial["seconds"] for trial in found]
    theirs = [results.get(f"peers {seed}", partial(peer_speeds, seed)) for seed in SEEDS]
    theirs = [each | {"NumPyro at its best": max(each[name] for name in each if "NumPyro" in name)} for each in theirs]
    print(f"Exact draws a second on linear-exponential: {spread(ours)}; {', '.join(t['verdict'] for t in found)}")
    for name in theirs[0]:
        speeds = [each[name] for each in theirs]
        print(f"  {name}: {spread(speeds)}; ratio {spread(a / b for a, b in zip(ours, speeds, strict=True))}")


def curved(results: Results) -> None:
    ours, theirs = trials(results, "coompana-gradients"), trials(results, "coompana-exact", RELEASE)
    compare("Exact Coompana with gradients, against the release without", ours, theirs, "seconds")


def million(results: Results) -> None:
    compare("A million inputs", trials(results, "million"), trials(results, "million", RELEASE), "seconds", "gigabytes")


if __name__ == "__main__":
    run_resumable_parts(__doc__, own, peers, curved, million)
