"""`solve_many`: its arguments, and the plan that the driver follows."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from torchlis.conventions.arguments import as_count, check_type, describe, listed
from torchlis.conventions.labels import read_labelled
from torchlis.jobs.driver import Driver
from torchlis.jobs.journal import Spent
from torchlis.jobs.many.job import ManyRounds
from torchlis.jobs.plan import Plan
from torchlis.priors.uncertain import has_unknown_variogram
from torchlis.problem.problem import InverseProblem, with_data
from torchlis.runs.batch import Job
from torchlis.runs.results import match_outputs
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.posterior import Posterior


def solve_many(
    problem: InverseProblem,
    observations: Any,
    *,
    budget: int,
    num_samples: int = 1000,
    gradients: bool | None = None,
    runs: Runs | None = None,
    checkpoint: str | os.PathLike | None = None,
    model_id: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Sequence[Posterior]:
    """Sample the posteriors of many observations, which share the model, the prior, the noise and the budget.

    One emulator serves them all. It learns from draws of the prior, and then from a few rounds of draws from all the
    posteriors. The last runs are made at the draws of each row, and give that row its verdict.

    Args:
        problem: Its own observation only gives the outputs their order, shape and labels. The noise must be a known
            Gaussian.
        observations: Shape (m, d_y), a row for each. NaN marks a missing value, and rows may have different gaps.
            The columns of a table are matched to the problem's labels.
        budget: A hard cap on the new model runs of all rows together. Up to a third goes to the checks, which take 8
            runs for each row. If that is too little, the rows that are checked are chosen at random. Each row
            of a Jacobian product counts as one more run.
        num_samples: The number of draws in each result.
        gradients: Whether the emulator also learns from the model's gradients. By default it does if the model has
            them, and if the inputs are many beside the outputs or the budget.
        runs: Runs made earlier or elsewhere, which are free. So are the derivatives that they carry.
        checkpoint: A folder in which each run is kept as it finishes, as in `solve`.
        model_id: A name for this version of the model. A checkpoint that was made under another is refused.
        seed: Fixes the results.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A sequence with a `Posterior` for each row. Each is sampled when it is asked for, with no model runs, and is not
        kept. Its verdict is "approximate"; or "unreliable", with a warning; or "unchecked". A slice, a list of rows or
        a mask gives a list.
    """
    check_type(problem, "problem", InverseProblem)
    _refuse_unshareable(problem)
    if gradients is not None and not isinstance(gradients, bool):
        raise TypeError(f"gradients must be None, True or False; got {describe(gradients)}.")
    rows = _read_rows(problem, observations)
    if getattr(observations, "requires_grad", False):
        warnings.warn(
            "solve_many keeps only the values of 'observations', so no gradient will reach them. Detach them if none "
            "is wanted. Gradients do reach y in posterior.likelihood(x, observation=y).",
            stacklevel=2,
        )
    plan = _ManyPlan(problem, rows, as_count(budget, "budget", least=0), num_samples, gradients, runs, seed, progress)
    driver = Driver(plan, checkpoint, model_id)
    try:
        driver.serve(differentiates=gradients is not False)
    finally:
        if driver.journal is not None:
            driver.journal.close()
    plan.runner.warn_of_failures(stacklevel=3)
    return cast(Sequence[Posterior], driver.result)


class _ManyPlan(Plan):
    """Its problem has the mean of the rows as data, and so observes every output that any of them has."""

    runner: Runner

    def __init__(
        self,
        problem: InverseProblem,
        rows: Tensor,
        budget: int,
        num_samples: int,
        gradients: bool | None,
        runs: Runs | None,
        seed: int | None,
        progress: bool | None,
    ) -> None:
        super().__init__(
            with_data(problem, rows.nanmean(0)),
            budget,
            num_samples,
            exact=False,
            min_ess=1000,
            runs=runs,
            reduction=None,
            emulator=None,
            sampler="hmc",
            workers=None,
            seed=seed,
            progress=progress,
            realizations=None,
            asynchronous=False,
        )
        self.rows = rows
        self.gradients = gradients

    def settings(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Stored runs check the same rows only if those are in the same order."""
        digest = hashlib.sha256(self.rows.nan_to_num().numpy().tobytes()).hexdigest()
        return super().settings(stored) | {"observations": digest}

    def begin(self, segment: int, earlier: list[Runs], spent: Spent) -> tuple[Runner, Job[Any]]:
        self.runner = super().begin(segment, earlier, spent)[0]
        rounds = ManyRounds(self.runner, self.rows, self.gradients, self.progress)
        return self.runner, rounds.solve(self.budget, self.count)


def _refuse_unshareable(problem: InverseProblem) -> None:
    if problem.forward is None:
        raise ValueError("forward is None, but solve_many runs the model itself. Give the problem a model.")
    cases = {
        "an ObservationModel": problem.whitened.observations.is_modelled,
        "a stochastic model": problem.stochastic,
        "a prior that is known only by its density": not problem.whitened.prior.is_exact,
        "a field with an unknown variogram": has_unknown_variogram(problem.whitened.prior),
    }
    if found := [case for case, holds in cases.items() if holds]:
        raise ValueError(
            f"solve_many cannot take {found[0]}. Call solve for each row, and pass it the earlier runs as runs=."
        )


def _read_rows(problem: InverseProblem, observations: Any) -> Tensor:
    """The observations as (m, d_y), in the problem's order."""
    values, labels = read_labelled(observations, "observations", rows=True)
    if values.ndim > 2 and values.shape[1:] == problem._shape:
        values = values.flatten(1)
    rows = match_outputs(problem, values.detach().cpu().double(), labels, "observations")
    width = problem.output_dim
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        hint = " Transpose it?" * (rows.ndim == 2 and len(rows) == width)
        if rows.ndim == 2 and len(rows) > 1 and rows.numel() == width:
            hint = " Pose the problem with one row as its observation, such as observations[0]."
        raise ValueError(f"observations has shape {tuple(rows.shape)}; expected (m, {width}), a row for each.{hint}")
    if len(bad := rows.isinf().any(1).nonzero()[:, 0]):
        raise ValueError(f"observations holds Inf in row {listed(bad.tolist())}. Mark a missing value with NaN.")
    if len(bad := rows.isnan().all(1).nonzero()[:, 0]):
        raise ValueError(f"observations is all NaN in row {listed(bad.tolist())}. Leave such rows out.")
    return rows
