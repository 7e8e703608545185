"""What differs between systems: how a pool starts its workers, and whether there is a `fork`."""

import subprocess
import sys

import pytest

POOLS = """\
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

RNG = np.random.default_rng(0)


def model(x):
    return x + 0.1 * np.array([RNG.normal(), np.random.normal()])


if __name__ == "__main__":
    import torch
    import torchlis as tl
    from torch.distributions import Normal

    prior, found = Normal(torch.zeros(2), 1.0), []
    for method in "fork", "spawn", "forkserver":
        with ProcessPoolExecutor(2, get_context(method)) as pool:
            simulator = tl.Simulator(model, executor=pool, timeout=60 if method == "spawn" else None)
            problem = tl.InverseProblem(simulator, prior, Normal(0.0, 0.1), [1, 2], stochastic=True)
            found.append(tl.solve(problem, budget=60, checkpoint=method, seed=0))
    noise = found[0].runs.outputs - found[0].runs.inputs
    assert len(noise.unique()) == noise.numel(), "workers drew the same numbers"
    assert all(torch.equal(found[0].samples, other.samples) for other in found[1:]), "the samples differ"
"""
NO_FORK = """\
import os, sys
import pytest, torch
from torch.distributions import Normal

del os.fork
import torchlis as tl

with pytest.raises(ValueError, match="timeout needs os.fork"):
    tl.Simulator(abs, timeout=1)
stuck = tl.Simulator.from_command([sys.executable, "-S", "-c", "import time; time.sleep(60)"], folder=".", timeout=0.2)
assert stuck([[0.0]]).isnan().all() and "was ended" in str(stuck.last_error)
problem = tl.InverseProblem(tl.Simulator(lambda x: x), Normal(0.0, 1.0), Normal(0.0, 1.0), [1.0])
assert tl.solve(problem, budget=50, checkpoint="job", seed=0).diagnostics.verdict == "approximate"
"""
UNGUARDED = """\
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torchlis as tl

with ProcessPoolExecutor(1, get_context("spawn")) as pool:
    tl.Simulator(abs, executor=pool)([[1.0]])
"""


def run(script, folder):
    (folder / "job.py").write_text(script)
    return subprocess.run([sys.executable, "job.py"], cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_every_start_method_gives_the_same_samples_of_a_random_model(tmp_path):
    result = run(POOLS, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_without_fork_only_a_functions_timeout_is_refused(tmp_path):
    result = run(NO_FORK, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_a_script_that_spawned_workers_cannot_import_is_told_what_to_do(tmp_path):
    result = run(UNGUARDED, tmp_path)
    assert result.returncode == 1 and 'under `if __name__ == "__main__":`' in result.stderr
