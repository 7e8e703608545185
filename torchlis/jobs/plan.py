"""The settings of a job, and the job itself."""

from typing import Any

import torch
from torch import nn

from torchlis.conventions.arguments import as_count, check_choice, check_type, describe
from torchlis.conventions.libraries import load_arviz
from torchlis.conventions.seeds import make_generator, next_seed
from torchlis.conventions.settings import SETTINGS
from torchlis.design.calibrate import default_budget
from torchlis.design.realizations import with_realizations
from torchlis.jobs.exact import ExactSampler
from torchlis.jobs.journal import Spent
from torchlis.jobs.rounds import Rounds
from torchlis.likelihood.reduced import read_emulator
from torchlis.mcmc.ellipse import WIDEST
from torchlis.mcmc.samplers import SAMPLERS
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction, check_sizes
from torchlis.runs.batch import Job
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner, no_runs
from torchlis.runs.runs import Runs, from_columns
from torchlis.runs.simulator import Simulator
from torchlis.runs.table import RunTable, succeeded, within_prior
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.sample import read_count
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.steps import infer_labels

_LEAST_BUDGET, _LEAST_RUNS = 30, 12  # for a search, a fit and a check; and for a fit alone, with two runs held out
_LEAST_EXACT_BUDGET, _DEFAULT_EXACT_BUDGET = 300, 5_000_000  # an emulator and a short chain; and minutes of gradients


class Plan:
    """The arguments of `solve`, checked before any run is made."""

    def __init__(
        self,
        problem: InverseProblem,
        budget: int | None,
        num_samples: int,
        exact: bool,
        min_ess: int,
        runs: Runs | None,
        reduction: Reduction | None,
        emulator: nn.Module | None,
        sampler: str,
        workers: int | None,
        seed: int | None,
        progress: bool | None,
        realizations: int | None,
        asynchronous: bool,
    ) -> None:
        check_type(problem, "problem", InverseProblem)
        check_choice(sampler, "sampler", SAMPLERS)
        self.count = read_count(num_samples, problem.input_dim if exact else min(problem.input_dim, WIDEST))
        self.min_ess = as_count(min_ess, "min_ess", least=100)
        self.workers = None if workers is None else as_count(workers, "workers")
        if not isinstance(asynchronous, bool):
            raise TypeError(f"asynchronous must be True or False; got {describe(asynchronous)}.")
        self.asynchronous = asynchronous
        self.seed = None if seed is None else as_count(seed, "seed", least=0)
        if reduction is not None:
            check_sizes(problem, reduction)
        emulator = None if isinstance(read_emulator(emulator), Restricted) else emulator
        load_arviz()  # a broken installation should cost no runs
        self.problem = problem
        self.exact = bool(exact)
        self.progress = progress
        self.differentiates = False
        self.reduction = reduction
        self.emulator = emulator
        self.sampler = sampler
        runs = None if runs is None else within_prior(problem, runs)
        self.runs = None if runs is None else _labelled(problem, runs)
        self.wanted = (
            0 if realizations is None else as_count(realizations, "realizations", most=self.count, limit="num_samples")
        )
        self.budget = self._read_budget(budget)
        if self.wanted and self.budget < (least := self._least_budget() + self.wanted):
            raise ValueError(
                f"budget={self.budget} cannot pay for realizations={self.wanted}: each takes a model run at least, "
                f"beside those that find the posterior. Raise the budget to {least} or more, or ask for fewer."
            )
        kept = min(self.budget, default_budget(problem)) if exact else self.budget
        problem.whitened.require_room(kept, "Lower the budget.")

    def settings(self, stored: dict[str, Any]) -> dict[str, Any]:
        """What must be the same to replay a segment. With no seed, that of the `stored` settings is taken."""
        if self.seed is None:
            self.seed = stored.get("seed", next_seed(make_generator(None, "solve")))
        return {
            "seed": self.seed,
            "exact": self.exact,
            "runs": 0 if self.runs is None else len(self.runs),
            "reduction": None if self.reduction is None else [self.reduction.input.dim, self.reduction.output.dim],
            "emulator": None if self.emulator is None else type(self.emulator).__name__,
        }

    def begin(self, segment: int, earlier: list[Runs], spent: Spent) -> tuple[Runner, Job[Posterior]]:
        """A job that goes on from the runs of `earlier` segments, which count against the budget."""
        problem = self.problem
        generator = make_generator(self.seed, f"solve {segment}" if segment else "solve")
        runner = Runner(problem, generator, self.workers)
        runner.model.calls, runner.model.gradients, runner.next_id = spent
        if self.runs is not None:
            runner.reuse(self._free_runs(self.runs, earlier))
        for runs in earlier:
            runner.reuse(runs)
        rounds = Rounds(runner, self.reduction, self.emulator, self.differentiates, self.progress)
        if not self.exact:
            return runner, rounds.solve(self.budget, self.count, self.sampler, self.wanted)
        if self.budget - runner.spent < (least := _LEAST_EXACT_BUDGET + self.wanted):
            raise ValueError(f"{runner.spent} of the budget is spent, and exact=True needs {least} more. Raise it.")
        return runner, self._exactly(rounds, runner)

    def _exactly(self, rounds: Rounds, runner: Runner) -> Job[Posterior]:
        sampler = ExactSampler(runner, self.budget - self.wanted, self.min_ess, self.count, self.progress)
        posterior = yield from sampler.solve(rounds, default_budget(self.problem))
        return (yield from with_realizations(posterior, no_runs(self.problem), runner, self.wanted, self.budget))

    @staticmethod
    def _free_runs(given: Runs, earlier: list[Runs]) -> Runs:
        """The given runs that the checkpoint does not hold too, numbered below zero."""
        if earlier:
            known = {hash(row.double().numpy().tobytes()) for runs in earlier for row in runs.inputs}
            given = given[
                torch.tensor(
                    [hash(row.double().numpy().tobytes()) not in known for row in given.inputs], dtype=torch.bool
                )
            ]
        return from_columns(vars(given) | {"ids": torch.arange(-len(given), 0)})

    def _read_budget(self, budget: int | None) -> int:
        problem = self.problem
        known = self._known()
        if self.exact and problem.stochastic:
            raise ValueError(
                "exact=True needs the likelihood of every draw, but the model is stochastic, so its runs give no "
                "exact likelihood. Use exact=False."
            )
        if budget is None and problem.forward is None and known >= _LEAST_RUNS and not self.exact:
            return 0
        if budget is None and (problem.forward is None or isinstance(problem.forward, Simulator)):
            who = f"with no model and {known} successful runs, the job" if problem.forward is None else "a Simulator"
            raise ValueError(f"{who} needs a budget. Pass budget=, the number of model runs that you can afford.")
        if budget is None:
            return _DEFAULT_EXACT_BUDGET if self.exact else default_budget(problem)
        if not self.exact and known >= _LEAST_RUNS and as_count(budget, "budget", least=0) == 0:
            return 0
        return as_count(budget, "budget", least=self._least_budget())

    def _least_budget(self) -> int:
        return (
            _LEAST_EXACT_BUDGET
            if self.exact
            else SETTINGS.least_check
            if self._known() >= _LEAST_BUDGET
            else _LEAST_BUDGET
        )

    def _known(self) -> int:
        return 0 if self.runs is None else int((~self.runs.failed).sum())


def _labelled(problem: InverseProblem, runs: Runs) -> Runs:
    """The runs with their failures marked, and with the labels that their places show if they came with none."""
    good = succeeded(problem, runs)
    table = RunTable(problem, runs, least=0)
    table.renew(fitted_to(table))
    designed, alphas = infer_labels(table)
    labels = {
        "designed": runs.designed.masked_scatter(good, designed),
        "alphas": runs.alphas.masked_scatter(good, alphas),
    }
    return from_columns(vars(runs) | labels | {"failed": ~good})
