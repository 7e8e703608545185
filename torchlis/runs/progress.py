"""The bar that follows a job's runs."""

import math

from tqdm import tqdm

from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Finished
from torchlis.runs.table import LARGEST_MISFIT, misfits


class RunProgress:
    """Shows the runs made, the time left, the failures and the best misfit, while it has an open `bar`."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self._failed = 0
        self._best = math.inf

    def phase(self, name: str, spent: int) -> None:
        """Name what the job does now. `spent` also counts gradients, and runs that a checkpoint has answered."""
        if self.bar is not None and not self.bar.disable:
            self.bar.n = spent
            self.bar.set_description(name)

    def add(self, problem: InverseProblem, finished: Finished) -> None:
        """Count runs as they finish. Their misfit is the RMS residual in noise sd."""
        if self.bar is not None and not self.bar.disable:
            sizes = misfits(problem, finished.outputs)
            good = sizes < LARGEST_MISFIT
            self._failed += int((~good).sum())
            self._best = min([self._best, *sizes[good].tolist()])
            status = f"{self._failed} failed, best misfit {self._best:.3g}"
            self.bar.set_postfix_str(status, refresh=not good.all())  # else a phase could end before a failure shows
            self.bar.update(len(good))
