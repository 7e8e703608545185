import asyncio
import math
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import umbridge
from aiohttp import web
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double, randn

LIMIT = 0.4  # seconds, which are ample for a request to this machine
SLOW, RAISES, NOT_FINITE, TOO_SHORT, BAD_ADJOINT, SLOW_ADJOINT = range(10, 16)


class Model(umbridge.Model):
    """The identity, except where its first input asks for a fault. Slow runs last until `released` is set."""

    def __init__(self):
        super().__init__("forward")
        self.begun, self.released = threading.Event(), threading.Event()

    def get_input_sizes(self, config):
        return [2]

    get_output_sizes = get_input_sizes

    def supports_evaluate(self):
        return True

    supports_gradient = supports_evaluate

    def __call__(self, parameters, config):
        case = parameters[0][0]
        if case == SLOW:
            self.begun.set()
            self.released.wait()
        if case == RAISES:
            raise RuntimeError("the mesh is tangled")
        return {NOT_FINITE: [[-math.inf, math.nan]], TOO_SHORT: [[1.0]]}.get(case, parameters)

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        if parameters[0][0] == SLOW_ADJOINT:
            self.released.wait()
        if parameters[0][0] == BAD_ADJOINT:
            raise RuntimeError("the adjoint diverged")
        return sens


@pytest.fixture
def serve(monkeypatch):
    """Starts UM-Bridge's own server on a free port of this machine. Gives its address and its model."""
    model, loop, apps = Model(), asyncio.new_event_loop(), []
    thread = threading.Thread(target=loop.run_forever)
    monkeypatch.setattr(web, "run_app", lambda app, **options: apps.append(web.AppRunner(app)))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def start(workers=1):
        umbridge.serve_models([model], max_workers=workers)
        loop.run_until_complete(apps[0].setup())
        loop.run_until_complete(web.TCPSite(apps[0], "127.0.0.1", 0).start())
        thread.start()
        return f"http://127.0.0.1:{apps[0].addresses[0][1]}", model

    yield start
    model.released.set()
    asyncio.run_coroutine_threadsafe(apps[0].cleanup(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def failed(simulator, cases):
    return simulator(double([[case, 0] for case in cases])).isnan().all(1).tolist()


@pytest.mark.parametrize(
    ("case", "words"),
    [(RAISES, "server answered Evaluate with HTTP 500"), (TOO_SHORT, "InvalidOutput: Output vector 0")],
)
def test_a_servers_error_is_one_failed_run_and_is_quoted(case, words, serve):
    simulator = tl.Simulator.from_umbridge(serve()[0], "forward")
    assert failed(simulator, [case, 1]) == [True, False] and words in str(simulator.last_error)


def test_nan_and_inf_from_a_server_are_read(serve):
    outputs = tl.Simulator.from_umbridge(serve()[0], "forward").function(double([NOT_FINITE, 0]).numpy())
    assert outputs[0] == -math.inf and math.isnan(outputs[1])


def test_a_failed_gradient_is_left_out_with_a_warning(serve):
    simulator = tl.Simulator.from_umbridge(serve()[0], "forward")
    problem = tl.InverseProblem(simulator, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.5), [0.0, 0.0])
    inputs = torch.cat([randn(4, 2), double([[BAD_ADJOINT, 0]])])
    with pytest.warns(UserWarning, match="1 of 5 Jacobians"):
        tl.reduce(problem, tl.Runs(inputs, inputs, alphas=0.0), input_dim=1, output_dim=1, gradients="exact")
    assert "Gradient with HTTP 500" in str(simulator.last_error)


def test_the_limit_covers_gradients(serve):
    x = double([[1, 0], [SLOW_ADJOINT, 0]]).requires_grad_()
    tl.Simulator.from_umbridge(serve()[0], "forward", timeout=LIMIT)(x).sum().backward()
    assert x.grad[0].tolist() == [1, 1] and x.grad[1].isnan().all()


def release_later(model):
    threading.Thread(target=lambda: (model.begun.wait(), time.sleep(2.5 * LIMIT), model.released.set())).start()


def test_a_slow_run_does_not_fail_those_that_wait_behind_it(serve):
    url, model = serve()
    release_later(model)
    assert failed(tl.Simulator.from_umbridge(url, "forward", timeout=LIMIT), [SLOW, 1, 2]) == [True, False, False]


@pytest.mark.parametrize("place", [0, 2])
def test_no_run_is_blamed_for_a_slow_one_that_was_sent_with_it(place, serve):
    (url, model), cases = serve(), [1, 2, 3, 4]
    cases.insert(place, SLOW)
    release_later(model)
    with ThreadPoolExecutor(4) as pool:
        lost = failed(tl.Simulator.from_umbridge(url, "forward", timeout=LIMIT, executor=pool), cases)
    assert lost[:place] + lost[place + 1 :] == [False] * 4


def test_a_server_with_other_workers_is_not_waited_for(serve):
    simulator = tl.Simulator.from_umbridge(serve(workers=3)[0], "forward", timeout=LIMIT)
    assert failed(simulator, [SLOW, 1, SLOW]) == [True, False, True]
    assert "the run was given up" in str(simulator.last_error)


def test_a_server_that_hangs_is_named_and_not_waited_for_for_ever(serve, monkeypatch):
    monkeypatch.setattr("torchlis.external.waiting._PATIENCE", 2)
    simulator = tl.Simulator.from_umbridge(serve()[0], "forward", timeout=LIMIT)
    assert failed(simulator, [SLOW, 1]) == [True, True] and "restart it" in str(simulator.last_error)


def test_the_limit_covers_the_first_contact(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(ConnectionError, match="did not answer Info"):
        tl.Simulator.from_umbridge(f"http://127.0.0.1:{mute.getsockname()[1]}", "forward", timeout=0.05)
