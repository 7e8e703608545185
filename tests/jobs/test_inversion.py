import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, moment_ess

CASE = correlated()
BLIND = tl.InverseProblem(None, CASE.problem().prior, CASE.problem().noise, CASE.data)


def test_telling_in_any_order_and_in_parts_gives_the_result_of_solve():
    inversion, order = tl.Inversion(BLIND, budget=100, seed=0), np.random.default_rng(0)
    state = torch.get_rng_state()
    while not inversion.done:
        ids, inputs = inversion.ask()
        rows = order.permutation(len(ids))[:3]
        inversion.tell(ids[rows].tolist(), [CASE.matrix.numpy() @ x for x in inputs[rows].numpy()])
        assert torch.equal(state, torch.get_rng_state())
    simulator = tl.Simulator(lambda x: CASE.matrix.numpy() @ x)
    assert torch.equal(inversion.posterior().samples, tl.solve(CASE.problem(simulator), budget=100, seed=0).samples)
    assert inversion.ask()[1].shape == (0, 6)


def test_an_exact_posterior_needs_no_model_either():
    inversion = tl.Inversion(BLIND, budget=10_000, exact=True, min_ess=300, seed=0)
    while not inversion.done:
        ids, inputs = inversion.ask()
        inversion.tell(ids, CASE.forward(inputs))
    assert inversion.posterior().diagnostics.verdict == "exact"
    assert_drawn_from(inversion.posterior().samples, CASE.posterior(), 1 / (1 / 300 + 1 / 1000))


@pytest.mark.parametrize(
    ("ids", "width", "words"),
    [
        ([1, 99], 5, "99 was never asked for"),
        ([1, 1.5], 5, "1.5 was never asked for"),
        ([1, 1], 5, "1 is given twice"),
        ([1, 0], 5, "0 was told already"),
        ([1, 2], 4, r"expected \(2, 5\)"),
    ],
)
def test_a_wrong_tell_takes_nothing(ids, width, words):
    inversion = tl.Inversion(BLIND, budget=100, seed=0)
    inversion.tell(0, CASE.forward(inversion.ask()[1][0]))
    awaited = inversion.ask()[0]
    with pytest.raises(ValueError, match=words):
        inversion.tell(ids, torch.zeros(2, width))
    assert torch.equal(inversion.ask()[0], awaited)
    with pytest.raises(ValueError, match="still awaited"):
        inversion.posterior()


def test_an_interrupted_fit_loses_no_run():
    class Interrupted(tl.GPEmulator):
        def fit(self, *runs, **options):
            if not interrupted:
                interrupted.append(True)
                raise KeyboardInterrupt
            return super().fit(*runs, **options)

    interrupted, told = [], 0
    inversion = tl.Inversion(BLIND, budget=100, emulator=Interrupted(steps=2), seed=0)
    for _ in range(30):
        try:
            ids, inputs = inversion.ask()
        except KeyboardInterrupt:
            continue
        inversion.tell(ids, CASE.forward(inputs))
        told += len(ids)
    assert interrupted and len(inversion.posterior().runs.ids.unique()) == told <= 100


def test_with_all_runs_failing_the_first_batch_quotes_the_models_error():
    def broken(x):
        raise OSError("the licence server is down")

    with pytest.raises(ValueError, match="OSError: the licence server is down") as caught:
        tl.solve(CASE.problem(tl.Simulator(broken)), budget=1000)
    assert caught.value.runs.levels.tolist() == [0]


def test_each_kind_of_failure_is_logged_with_its_inputs_and_poisons_nothing(caplog):
    def moody(x):
        outputs, luck = CASE.matrix.numpy() @ x, np.random.rand()
        if luck < 0.07:
            raise FloatingPointError("no convergence")
        return outputs * (np.nan if luck < 0.14 else 1e15 if luck < 0.21 else 1)

    with caplog.at_level("INFO", "torchlis"), pytest.warns(UserWarning, match="model runs failed"):
        posterior = tl.solve(CASE.problem(tl.Simulator(moody)), budget=200, seed=0)
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))
    assert len(caplog.records) == posterior.runs.failed.sum() and posterior.diagnostics.model_runs == len(
        posterior.runs
    )
    assert all(words in caplog.text for words in ("no convergence", "NaN", "absurd"))
    assert str(posterior.runs.inputs[posterior.runs.failed][0].numpy()) in caplog.text


def test_an_error_in_a_torch_model_keeps_the_runs_before_it():
    def fragile(x):
        if len(made) > 2:
            raise ZeroDivisionError
        made.append(len(x))
        return x.detach()

    made = []
    with pytest.raises(ZeroDivisionError) as caught, warnings.catch_warnings(action="ignore"):
        tl.solve(tl.InverseProblem(fragile, Normal(torch.zeros(2), 1.0), Normal(0.0, 0.1), [0, 0]), budget=100)
    assert len(caught.value.runs) == sum(made)
