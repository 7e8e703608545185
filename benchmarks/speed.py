"""CPU time on one thread against a release, Pyro and NumPyro, as the median and the range over seeds.

python -m benchmarks.speed own exact peers outputs million --resume results.jsonl

The peers need NumPyro. The variable SEEDS sets the number of seeds, by default 3.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from functools import partial
from statistics import median

import torch

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.problems import ROOT, Moments, reference
from benchmarks.samplers import numpyro_nuts, pyro_nuts
from benchmarks.timed import EXACT_DRAWS

RELEASE, SEEDS = "2ee9e7e", range(int(os.environ.get("SEEDS", "3")))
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


def describe(found: list[dict], *keys: str) -> str:
    figures = ", ".join(f"{key} {spread(trial[key] for trial in found)}" for key in keys)
    return f"{figures}; {', '.join(trial['verdict'] for trial in found)}"


def ratio(ours: list[dict], theirs: list[dict]) -> str:
    """Of their times, seed by seed."""
    return spread(a["seconds"] / b["seconds"] for a, b in zip(ours, theirs, strict=True))


def moments(trial: dict) -> Moments:
    return Moments(*(torch.tensor(trial[key]) for key in Moments._fields))


def compare(results: Results, kind: str) -> None:
    """Both sides' figures on the soundings. The reference of a simulated one is its exact job."""
    exact = trials(results, "simulated-exact")
    for name, truths in ("coompana", [reference("coompana", 0)] * len(SEEDS)), ("simulated", [*map(moments, exact)]):
        sides = {commit: trials(results, name + kind, commit) for commit in (None, RELEASE)}
        print(f"{name}{kind}: ratio of the times {ratio(*sides.values())}")
        for commit, found in sides.items():
            errors = [truth.gaps(*moments(trial))[0] for truth, trial in zip(truths, found, strict=True)]
            print(f"  {commit or 'now'}: mean error {spread(errors)}, {describe(found, 'seconds', 'runs')}", flush=True)


def own(results: Results) -> None:
    compare(results, "")


def exact(results: Results) -> None:
    compare(results, "-exact")


def outputs(results: Results) -> None:
    short, long = trials(results, "series"), trials(results, "long-series")
    print(f"Unknown noise, 100,000 outputs against 10,000: ratio of the times {ratio(long, short)}")
    for found in short, long:
        print(f"  {describe(found, 'seconds', 'gigabytes')}")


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


def million(results: Results) -> None:
    print(f"A million inputs: {describe(trials(results, 'million'), 'seconds', 'gigabytes')}")


if __name__ == "__main__":
    run_resumable_parts(__doc__, own, exact, peers, outputs, million)
