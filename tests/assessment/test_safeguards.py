"""Each safeguard of the verdict, on an assessment that has that one fault."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchlis.assessment.assessment import Assessment
from torchlis.assessment.coverage import Coverage
from torchlis.assessment.errors import UNKNOWN, Errors
from torchlis.assessment.verdict import SAFEGUARDS, judge

SURE = Coverage(starts=4, agreeing=4, unseen=0.25)
SHORT = Coverage(starts=2, agreeing=2, unseen=1.0)
MISSES = {"fit": 3.0, "outputs": 40}
FAULTS = {
    "Fresh model runs disagree": {"errors": Errors(displacement=0.4)},
    "by about 0.42 posterior sd": {"errors": Errors(likelihood=0.3, unknowns=0.3)},
    "by about nan": {"errors": Errors(displacement=math.nan)},
    "cannot span 900 parameters": {"errors": Errors(unprobed=0.4), "sees_all": False, "parameters": 900},
    "moved the answer": {"errors": Errors(displacement=0.1, movement=0.4)},
    "Runs in the tails disagree": {"errors": Errors(displacement=0.1, tails=0.4)},
    "suggest another mode": {"errors": Errors(displacement=0.1, unvisited=0.4)},
    "too few to average that out": {"errors": Errors(scatter=0.4), "stochastic": True},
    "Even with 20 realizations": {"errors": Errors(members=0.4), "members": 20},
    "failed on 5 of 8": {"errors": UNKNOWN, "fresh": 8, "failed": 5},
    "failed on 6 of 20": {"fresh": 20, "failed": 6, "failures_cluster": True},
    "The draws miss the data by an RMS of 3": MISSES,
    "The realizations still miss": MISSES | {"members": 20},
    "unknown noise has grown": {"persistence": 9.0, "coverage": SHORT},
    "a second valley": {"coverage": SURE._replace(unexplored=True)},
    "many local optima": {"coverage": Coverage(starts=5, agreeing=2, unseen=0.5, excess=1.2)},
    "unknown noise may hide": {"coverage": Coverage(7, 3, 1 / 3, excess=0.7, hides_misfit=True)},
    "found 2 modes": {"modes": 2, "coverage": SHORT},
    "found 3 modes": {"modes": 1, "coverage": SHORT._replace(basins=3)},
    "mass of one of the 2 modes by 0.10": {"modes": 2, "mass_shift": 0.1},
    "has 0.1 times the best density": {"overlooked": 4.0},
    "has 5e-05 times the best density": {"overlooked": 20.0, "coverage": SHORT},
}
HARMLESS = {
    "no fault": {},
    "errors that add up to little": {"errors": Errors(0.2, 0.2, 0.1)},
    "failures at random": {"fresh": 20, "failed": 10},
    "a few failures in one place": {"fresh": 20, "failed": 3, "failures_cluster": True},
    "one datum that is 3 sd off": {"fit": 3.0, "outputs": 1},
    "the second noise of a stochastic model": {"fit": 2.6, "outputs": 40, "stochastic": True},
    "smooth residuals on which the starts agree": {"persistence": 9.0},
    "local optima below a good fit": {"coverage": Coverage(starts=5, agreeing=2, unseen=0.5, excess=0.8)},
    "understated noise on which the starts agree": {"coverage": Coverage(9, 6, 1 / 6, excess=1.2)},
    "one stray start under unknown noise": {"coverage": Coverage(3, 2, 0.5, excess=0.7, hides_misfit=True)},
    "modes after a thorough search": {"modes": 2, "mass_shift": 0.05},
    "basins with no mass after a thorough search": {"coverage": SURE._replace(basins=2)},
    "a faint run after a thorough search": {"overlooked": 20.0},
}


def faults(**changes):
    return judge(Assessment(**{"coverage": SURE, "spent": 100} | changes)).faults


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_alone_fails_the_verdict_with_its_own_reason(words):
    (reason,) = faults(**FAULTS[words])
    assert words in reason


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_without_any_one_safeguard_one_of_those_faults_would_pass(safeguard, monkeypatch):
    monkeypatch.setattr(
        "torchlis.assessment.verdict.SAFEGUARDS", [each for each in SAFEGUARDS if each is not safeguard]
    )
    assert not all(faults(**changes) for changes in FAULTS.values())


@pytest.mark.parametrize("case", HARMLESS)
def test_what_is_harmless_passes(case):
    assert not faults(**HARMLESS[case])


@pytest.mark.parametrize(("best", "blamed"), [(0.5, False), (5.0, True)])
def test_a_poor_emulator_is_blamed_for_a_poor_fit_unless_no_descent_did_better(best, blamed):
    found = faults(errors=Errors(2.0), coverage=Coverage(20, 20, 0.05, best), **MISSES)
    assert any("miss the data" in reason for reason in found) == blamed


@pytest.mark.parametrize("outputs", [1, 10, 1000])
def test_no_fit_that_chance_gives_once_in_a_thousand_times_is_called_poor(outputs):
    assert not faults(fit=(stats.chi2.isf(1e-3, outputs) / outputs) ** 0.5, outputs=outputs)


@pytest.mark.parametrize(("runs", "left"), [(50, 0.2), (500, 0.6)])
def test_members_lower_the_error_only_if_the_runs_cannot_span_the_parameters(runs, left):
    assert Assessment(errors=Errors(0.6), runs=runs, parameters=100).blended(0.2).errors.total == left
    assert Assessment(errors=Errors(0.1), runs=runs, parameters=100).blended(0.5).errors.total == 0.5


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(0, 3), min_size=9, max_size=9), st.integers(30, 10**5))
def test_the_advice_names_a_larger_budget_that_would_average_the_scatter_out(terms, spent):
    errors = Errors(*terms)
    for reason in faults(errors=errors, spent=spent):
        advised = int(re.search(r"budget to about (\d+)", reason)[1])
        assert advised > 2 * spent and errors.scatter * (spent / advised) ** 0.5 < 0.21
    assert bool(faults(errors=errors)) == (sum(term**2 for term in terms) > 0.35**2)
