import os
import socket
import subprocess
import sys
import time
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import Linear, assert_drawn_from, double, moment_ess, randn

MATRIX = double([[2, 1, 0], [0, 1, -3]])
CASE = Linear(MATRIX, 0 * MATRIX[0], torch.eye(3).double(), torch.eye(2).double(), double([1, 2]))
SERVER = """
import functools, sys, numpy, umbridge
from aiohttp import web

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
matrix = numpy.array([[2.0, 1, 0], [0, 1, -3]])

class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1, 2]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True
    def supports_gradient(self): return self.name == "adjoint"
    def __call__(self, parameters, config): return [(matrix @ sum(parameters, [])).tolist()]
    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return numpy.split(sens @ matrix, [1])[in_wrt].tolist()

umbridge.serve_models([Model("plain"), Model("adjoint")], int(sys.argv[1]))
"""
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def solves(simulator):
    posterior = tl.solve(CASE.problem(simulator), budget=60, seed=0)
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))
    return posterior


def python(code, *arguments):
    return [sys.executable, "-S", "-c", f"import sys; {code}", *arguments]


def test_a_process_pool_gives_the_samples_of_one_process():
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        pooled = solves(tl.Simulator(MATRIX.numpy().dot, executor=pool))
    assert torch.equal(pooled.samples, solves(tl.Simulator(MATRIX.numpy().dot)).samples)


def test_workers_do_not_share_their_random_numbers():
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        simulator = tl.Simulator(noisy, executor=pool)
        problem = tl.InverseProblem(simulator, Normal(0.0, 1.0), Normal(0.0, 1.0), [0], stochastic=True)
        first, second = (tl.calibrate(problem, ensemble_size=20, alphas=[0], seed=0).outputs for _ in range(2))
    assert len(first.unique()) == 20 and torch.equal(first, second)


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy, lambda array: {"y": array}, memoryview])
def test_a_model_may_fill_one_array_in_every_run_of_a_thread(wrap):
    buffer = np.zeros(2)

    def run(x):
        buffer[:] = 2 * x
        return wrap(buffer)

    inputs = randn(200, 2)
    with ThreadPoolExecutor(1) as pool:
        assert torch.equal(tl.Simulator(run, executor=pool)(inputs), 2 * inputs)


def test_a_cancelled_run_is_no_failure_and_is_made_later(tmp_path):
    class Closed(Executor):
        def submit(self, *call):
            (future := Future()).cancel()
            future.set_running_or_notify_cancel()
            return future

    def solve(executor):
        problem = CASE.problem(tl.Simulator(MATRIX.numpy().dot, executor=executor))
        return tl.solve(problem, budget=60, checkpoint=tmp_path, seed=0)

    with pytest.raises(CancelledError):
        solve(Closed())
    assert not solve(None).runs.failed.any()


def noisy(x):
    time.sleep(0.002)
    return np.random.randn(1)


@pytest.mark.slow
def test_dask_loses_no_run_when_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    matrix = MATRIX.numpy()

    def run(x):
        if len(list(tmp_path.glob("run*"))) >= 2 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        (tmp_path / f"run {x[0]}").touch()
        return matrix @ x

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        posterior = solves(tl.Simulator(run, executor=client.get_executor()))
    assert (tmp_path / "killed").exists() and not posterior.runs.failed.any()


def test_a_function_that_hangs_or_crashes_is_ended_and_fails(tmp_path):
    def run(x):
        (tmp_path / str(os.getpid())).touch()
        return time.sleep(60) if x[0] == 1 else os._exit(3) if x[0] == 2 else x

    outputs = tl.Simulator(run, timeout=1)(double([[0], [1], [2]]))
    assert outputs.isnan().flatten().tolist() == [False, True, True]
    assert not any(psutil.pid_exists(int(path.name)) for path in tmp_path.iterdir())


def test_a_function_that_exits_fails_with_its_own_words():
    simulator = tl.Simulator(lambda x: sys.exit("singular mesh") if x[0] else x, timeout=60)
    assert simulator(double([[0], [1]])).isnan().flatten().tolist() == [False, True]
    assert "sys.exit('singular mesh')" in str(simulator.last_error)


def test_a_program_gets_all_digits_and_its_arguments_meet_no_shell(tmp_path):
    copy = python("open(sys.argv[2], 'w').write(open(sys.argv[1]).read()); print(sys.argv[3], file=sys.stderr)")
    simulator, x = tl.Simulator.from_command([*copy, "{input}", "{output}", "$HOME; *"], folder=tmp_path), randn(2, 3)
    assert torch.equal(simulator(x), x)
    assert [path.read_text() for path in tmp_path.glob("*/stderr.txt")] == ["$HOME; *\n"] * 2


def test_a_programs_named_outputs_come_in_the_order_of_output_names():
    simulator = tl.Simulator.from_command(python("print('a = 1'); print('B = 2')"), output_names=["b", "a"])
    assert simulator(double([[0]])).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("sys.exit('singular mesh')", "exited with status 1.*singular mesh"),
        ("print('1.0 ******')", "no numbers"),
        ("import time; time.sleep(60)", "took more than 1 s"),
    ],
)
def test_a_programs_failure_is_quoted(code, words, tmp_path):
    simulator = tl.Simulator.from_command(python(code), folder=tmp_path, timeout=1)
    assert simulator(randn(1, 3)).isnan().all()
    with pytest.raises(RuntimeError, match=words):
        raise simulator.last_error


def test_a_program_with_the_wrong_number_of_outputs_stops_the_job_at_once(tmp_path):
    with pytest.raises(ValueError, match=r"expected \(1, 2\)"):
        solves(tl.Simulator.from_command(python("print(1, 2, 3)"), folder=tmp_path))
    assert len(list(tmp_path.iterdir())) == 2  # one such run may be a failure, but the same twice is a slip


@pytest.fixture(scope="module")
def url():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stdout=subprocess.DEVNULL) as server:
        for _ in range(300):
            with socket.socket() as knock:
                if knock.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
        server.kill()


def test_an_umbridge_server_is_a_model(url):
    solves(tl.Simulator.from_umbridge(url, "plain"))
    with pytest.raises(ValueError, match=r"no model 'other'\. Use one of 'plain', 'adjoint'"):
        tl.Simulator.from_umbridge(url, "other")


def test_an_umbridge_servers_gradients_are_used(url):
    problem = CASE.problem(tl.Simulator.from_umbridge(url, "adjoint"))
    useless = tl.Runs(randn(2, 3), torch.zeros(2, 2))  # no slope could come from these
    assert torch.allclose(tl.reduce(problem, useless).input.spectrum, torch.linalg.svdvals(MATRIX).square() / 2)
