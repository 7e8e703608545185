"""Whether chains have converged, by ArviZ's rank-normalised R-hat and effective sample sizes."""

import warnings
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlis.conventions.contexts import quiet_imports

_MOST_R_HAT, _LEAST_ESS = 1.1, 100


class Convergence(NamedTuple):
    """The least bulk or tail ESS and the largest R-hat over all coordinates."""

    ess: float
    r_hat: float

    def problems(self) -> list[str]:
        """What is wrong, in sentences that say what to do."""
        if self.r_hat <= _MOST_R_HAT and self.ess >= _LEAST_ESS:
            return []
        return [
            f"The chains have not converged (R-hat {self.r_hat:.2f}, least ESS {self.ess:.0f}): the posterior may "
            "be strongly curved or have several modes. Ask for more samples, which lengthens the chains."
        ]


def measure_convergence(draws: Tensor) -> Convergence:
    """Judge draws of shape (chains, draws, d). A coordinate that never moved counts as the worst."""
    with quiet_imports():
        import arviz

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        data = arviz.convert_to_dataset(draws.double().numpy())
        sizes = np.minimum(*(arviz.ess(data, method=method)["x"].values for method in ("bulk", "tail")))
        r_hats = arviz.rhat(data)["x"].values
    return Convergence(float(np.nan_to_num(sizes, nan=0).min()), float(np.nan_to_num(r_hats, nan=np.inf).max()))
