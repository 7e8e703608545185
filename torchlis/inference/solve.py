"""`solve`: the whole job."""

import os

from torch import nn

from torchlis.conventions.seeds import make_generator
from torchlis.inference.inversion import Inversion
from torchlis.inference.posterior import Posterior
from torchlis.problem.model import Model
from torchlis.problem.problem import InverseProblem
from torchlis.problem.runs import Runs
from torchlis.reduction.reduction import Reduction


def solve(
    problem: InverseProblem,
    *,
    budget: int | None = None,
    num_samples: int = 1000,
    exact: bool = False,
    min_ess: int = 1000,
    runs: Runs | None = None,
    reduction: Reduction | None = None,
    emulator: nn.Module | None = None,
    checkpoint: str | os.PathLike | None = None,
    model_id: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior from a budget of model runs, and say whether the result can be trusted.

    Gauss–Newton steps from several starts find the posterior, or for a stochastic model an ensemble does. Each of
    a few rounds then fits subspaces and an emulator to the runs, samples with them, and runs the model near those
    samples. The last runs are made on the final draws, and are used only for the verdict.

    Args:
        problem: The inverse problem.
        budget: A hard cap. Each new model run counts one, and each row of a Jacobian product one more. Less
            is spent once more runs could not improve the answer. A `Simulator` needs a budget; for a torch
            model the default is 50 d_x, within 500 to 3,000 and less if the runs are very long;
            with `exact` it is 5,000,000.
        num_samples: The number of draws returned.
        exact: Sample the true posterior: by split HMC if the model has gradients, no emulator is given and the
            budget is 50,000 or more; else from the emulator's proposals, which the model accepts or weighs.
        min_ess: With `exact`, the least bulk and tail ESS to run for. The samples are thinned from those chains.
        runs: Runs made earlier or elsewhere, which are free. With no model or no budget, only these are used.
        reduction: Subspaces to use. By default they come from the emulator's gradients, and their size from
            held-out runs.
        emulator: An emulator to fit, in place. By default the best on held-out runs of a linear fit, a
            Gaussian process and a neural network.
        checkpoint: A folder in which each run is kept as it finishes. A second call goes on from there, and one with
            a larger budget extends a finished job. The budget counts the runs that are there.
        model_id: A name for this version of the model. A checkpoint that was made under another is refused.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        A posterior with the verdict "approximate" or "exact"; or "unreliable", with a warning; or "unchecked", if the
        model could not be run.
    """
    model = Model(problem, make_generator(0, "model"))  # each batch brings its own seed
    if problem.forward is None and (budget or exact or runs is None):
        raise ValueError(
            "forward is None, so solve can only work from runs=, with no budget and exact=False. Give those, or give "
            "the problem a model; or run it yourself, with torchlis.Inversion."
        )
    with Inversion(
        problem,
        budget=budget,
        num_samples=num_samples,
        exact=exact,
        min_ess=min_ess,
        runs=runs,
        reduction=reduction,
        emulator=emulator,
        checkpoint=checkpoint,
        model_id=model_id,
        seed=seed,
        progress=progress,
    ) as inversion:
        inversion._plan.differentiates = True
        try:
            while (batch := inversion._wanted()) is not None:
                for finished in model.complete(batch):
                    inversion._take(batch, finished)
        except BaseException as error:
            if inversion._runner is not None and inversion._runner.count and not hasattr(error, "runs"):
                inversion._runner.attach_runs(error)
            raise
        return inversion._conclude(stacklevel=4)
