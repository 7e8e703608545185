import ctypes
import pickle
import random
import subprocess
import sys
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from torchlis.runs.dispatch import Dispatch

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
RNG = np.random.default_rng(0)
HELPERS = types.ModuleType("helpers")
HELPERS.stream = np.random.default_rng(1)


class Noisy:
    """Each output draws from another kind of generator."""

    shared = random.Random(0)

    def __init__(self):
        self.legacy, self.parts = np.random.RandomState(0), {"torch": torch.Generator().manual_seed(0)}
        self.sequence, self.parent = np.random.SeedSequence(0), np.random.default_rng(0)
        self.legacy.normal()  # which leaves a spare draw behind

    def __call__(self, x):
        return [
            *(np.random.normal(), random.random(), float(torch.randn(())), ctypes.CDLL(None).rand()),
            *(RNG.normal(), from_helpers(), self.shared.random(), self.legacy.normal()),
            float(torch.randn((), generator=self.parts["torch"])),
            np.random.default_rng(self.sequence.spawn(1)[0]).normal(),
            self.parent.spawn(1)[0].normal(),
        ]


def from_helpers():
    return HELPERS.stream.normal()


def assert_scatters(simulator):
    outputs = torch.cat([simulator(torch.zeros(3, 1)) for _ in range(2)])
    assert outputs.isfinite().all(), simulator.last_error
    assert [len(column.unique()) for column in outputs.T] == [6] * outputs.shape[1]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from distributed import Client, LocalCluster

    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    folder = tmp_path_factory.mktemp("dask")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, local_directory=folder, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("timeout", [None, 60])
@pytest.mark.parametrize(
    "pool",
    [partial(ThreadPoolExecutor, 1), partial(ProcessPoolExecutor, 2, get_context("fork"))],
    ids=["threads", "forks"],
)
def test_every_kind_of_generator_scatters_in_a_pool(pool, timeout):
    with pool() as executor:
        assert_scatters(tl.Simulator(Noisy(), executor=executor, timeout=timeout))


def test_every_kind_of_generator_scatters_under_a_timeout_and_the_callers_stay_as_they_were():
    before = pickle.dumps((np.random.get_state(), RNG.bit_generator.state))
    assert_scatters(tl.Simulator(Noisy(), timeout=60))
    assert pickle.dumps((np.random.get_state(), RNG.bit_generator.state)) == before


def test_threads_draw_from_the_models_generator_as_a_plain_call_does():
    rng = np.random.default_rng(5)
    with ThreadPoolExecutor(1) as pool:
        outputs = tl.Simulator(lambda x: rng.normal(), executor=pool)(torch.zeros(3, 1))
    assert outputs.flatten().tolist() == np.random.default_rng(5).normal(size=3).tolist()


def test_a_generator_that_the_run_seeds_itself_stays_frozen():
    sequence = np.random.SeedSequence(4)
    outputs = tl.Simulator(lambda x: np.random.default_rng(sequence).normal(), timeout=60)(torch.zeros(2, 1))
    assert outputs.flatten().tolist() == [np.random.default_rng(4).normal()] * 2


def test_the_jobs_seed_fixes_the_noise_of_forked_runs():
    model = tl.Simulator(lambda x: [RNG.normal(), random.random()], timeout=60)
    problem = tl.InverseProblem(model, Normal(0.0, 1.0), Normal(0.0, 1.0), [0, 0], stochastic=True)
    first, again, other = (tl.calibrate(problem, ensemble_size=4, alphas=[0], seed=seed).outputs for seed in (0, 0, 1))
    assert torch.equal(first, again) and len(torch.cat([first, other]).unique()) == 16


@pytest.mark.parametrize("executor", [lambda client: client, lambda client: client.get_executor()])
def test_replicates_on_dask_are_runs_of_their_own(executor, client):
    rng = np.random.default_rng(0)
    assert_scatters(tl.Simulator(lambda x: [rng.normal(), np.random.default_rng().normal()], executor=executor(client)))


def test_a_dask_worker_needs_no_torchlis():
    cloudpickle = pytest.importorskip("cloudpickle")
    rng = np.random.default_rng(0)
    dispatch = Dispatch(lambda x: rng.normal(), None, False, None, None, print)
    worker = "import pickle, sys; sys.modules['torchlis'] = None; print(*(f(0) for f in pickle.load(sys.stdin.buffer)))"
    tasks = cloudpickle.dumps([dispatch._portable(seed) for seed in (1, 2, 1)])
    first, second, third = subprocess.check_output([sys.executable, "-c", worker], input=tasks).split()
    assert first == third != second
