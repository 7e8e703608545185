"""Going on from a checkpoint."""

import math

import torch

from torchlis.inference.journal import Journal, Spent
from torchlis.inference.plan import Plan
from torchlis.inference.posterior import Posterior
from torchlis.problem.batch import Batch, Job
from torchlis.problem.runner import Runner, TooManyFailures, as_runs


def resume(plan: Plan, journal: Journal) -> Job[tuple[Runner, Posterior]]:
    """The job of a plan, which asks only for what the journal lacks and notes each request there."""
    spent, (leg, stored) = journal.spent(), journal.last_leg()
    if spent.calls + spent.gradients > plan.budget:
        raise ValueError(
            f"budget={plan.budget} is less than the {spent.calls + spent.gradients} that the checkpoint has asked for. "
            "The budget is that of the whole job: raise it, or use a new folder."
        )
    if spent.next_id and (last := journal.batch_of(spent.next_id - 1)).pending.any():
        yield last  # those runs may be under way, whatever has changed
    settings = plan.settings(stored)
    leg = leg if settings == stored else journal.begin_leg(settings)
    while True:
        earlier = [as_runs(plan.problem, batch) for batch in journal.batches(range(leg), kept_only=True)]
        runner, job = plan.begin(leg, earlier, journal.spent(leg))
        del earlier
        try:
            asked = next(job)
            for known in journal.batches(range(leg, leg + 1)):
                if not _serves(known, asked):
                    break
                asked = job.send(known)
            else:
                while True:
                    journal.add(asked, leg, Spent(runner.model.calls, runner.model.gradients))
                    asked = job.send((yield asked))
        except StopIteration as stop:
            return runner, stop.value
        except TooManyFailures:  # once the model is mended, the same batch must not stop the job again
            journal.begin_leg(settings)
            raise
        job.close()
        leg = journal.begin_leg(settings)


def _serves(known: Batch, asked: Batch) -> bool:
    """Whether stored runs can stand for a request. Another machine rounds differently, and so asks for other inputs."""
    same_level = math.isclose(known.alpha, asked.alpha, rel_tol=1e-6) or (
        math.isnan(known.alpha) and math.isnan(asked.alpha)
    )
    same_kind = (known.kept, known.designed) == (asked.kept, asked.designed)
    if known.inputs.shape != asked.inputs.shape or not same_kind or not same_level:
        return False
    return not asked.binding or torch.equal(known.inputs.double(), asked.inputs.double())
