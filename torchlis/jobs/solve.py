"""`solve`: the whole job."""

import os

from torch import nn

from torchlis.conventions.arguments import check_type, describe
from torchlis.jobs.inversion import Inversion
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction
from torchlis.runs.runs import Runs
from torchlis.sampling.posterior import Posterior


def solve(
    problem: InverseProblem,
    *,
    budget: int | None = None,
    num_samples: int = 1000,
    realizations: int | None = None,
    gradients: bool | None = None,
    exact: bool = False,
    min_ess: int = 1000,
    runs: Runs | None = None,
    reduction: Reduction | None = None,
    emulator: nn.Module | None = None,
    sampler: str = "auto",
    workers: int | None = None,
    asynchronous: bool = False,
    checkpoint: str | os.PathLike | None = None,
    model_id: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior from a budget of model runs, and say whether the result can be trusted.

    Gauss–Newton steps from several starts find the posterior, or for a stochastic model an ensemble does. Each of
    a few rounds then fits subspaces and an emulator to the runs, samples with them, and runs the model near those
    samples. Fresh runs at the final draws check them. If those do not fit the data, the rest of the budget iterates
    realizations until they do, and their mean is blended with the emulator's.

    Args:
        problem: The inverse problem.
        budget: A hard cap. Each new model run counts one, and each row of a Jacobian product one more. A job ends
            sooner if the emulator's error falls below the samples' Monte Carlo error. A `Simulator` needs a budget;
            for a torch model the default is 50 d_x, within 500 to 3,000 and less if the runs are very long;
            with `exact` it is 5,000,000.
        num_samples: The number of draws returned.
        realizations: The least number of `Posterior.realizations` that is wanted. They are paid from the budget.
        gradients: `False` treats a torch model as a black box. Otherwise its gradients are used where they help.
        exact: Sample the true posterior: by split HMC if the model has gradients, no emulator is given and the
            budget is 50,000 or more; else from the emulator's proposals, which the model accepts or weighs.
        min_ess: With `exact`, the least bulk and tail ESS to run for. The samples are thinned from those chains.
        runs: Runs made earlier or elsewhere, which are free. With no model or no budget, only these are used.
            They may be from a job with other data, noise or prior. Those that this prior rules out are left out.
        reduction: Subspaces to use. By default they come from the emulator's gradients, and their size from
            held-out runs.
        emulator: An emulator to fit, in place. By default the best on held-out runs of a linear fit, a
            Gaussian process and a neural network.
        sampler: For the emulator's posterior: "nuts", "hmc" or "auto", as in `sample`.
        workers: How many runs can be made side by side. Batches are then planned as whole waves of so many, which
            spends runs less sparingly and ends sooner. It starts no workers: give a `Simulator` an executor for that.
        asynchronous: Go on without the slow runs of a batch, which join when they end. The last fit and the check wait
            for all. The result then depends on the order in which runs end, and a checkpoint replays that order.
        checkpoint: A folder in which each run is kept as it finishes. A second call goes on from there, and one with
            a larger budget extends a finished job. The budget counts the runs that are there.
        model_id: A name for this version of the model. A checkpoint that was made under another is refused.
        seed: Fixes the result, unless the job is asynchronous.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "approximate" or "exact"; or "unreliable", with a warning; or "unchecked", if the
        model could not be run.
    """
    check_type(problem, "problem", InverseProblem)
    if gradients is not None and not isinstance(gradients, bool):
        raise TypeError(f"gradients must be None, True or False; got {describe(gradients)}.")
    if problem.forward is None and (budget or exact or runs is None):
        raise ValueError(
            "forward is None, so solve can only work from runs=, with no budget and exact=False. Give those, or give "
            "the problem a model; or run it yourself, with torchlis.Inversion."
        )
    with Inversion(
        problem,
        budget=budget,
        num_samples=num_samples,
        realizations=realizations,
        exact=exact,
        min_ess=min_ess,
        runs=runs,
        reduction=reduction,
        emulator=emulator,
        sampler=sampler,
        workers=workers,
        asynchronous=asynchronous,
        checkpoint=checkpoint,
        model_id=model_id,
        seed=seed,
        progress=progress,
    ) as inversion:
        inversion.driver.serve(differentiates=gradients is not False)
        return inversion.driver.conclude()
