"""How much each run should count in a fit that has to be good where the posterior is."""

from torch import Tensor

from torchlis.conventions.settings import SETTINGS
from torchlis.runs.table import RunTable

_LEAST_OWN = 6  # draws, of which the worst is seldom better than a typical one
_LUCK = 6  # sd, from the luckiest of many runs to an unlucky one


def weigh_runs(residuals: Tensor, input_dim: int, given: int = 0, noisy: bool = False) -> Tensor:
    """Weights in (0, 1] for whitened residuals y − g (n, d_y), which fall off as the misfit χ² = ‖y − g‖² grows.

    A run has full weight if its χ² exceeds the least by no more than posterior draws do, or if it is among
    the best that a fit in `input_dim` dimensions needs. Outliers never are. So many runs are `given`
    by another job, whose posterior may lie elsewhere, and their number is no reason to count more of them. If they
    are `noisy`, their χ² scatters by about √(6 d_y) by chance, and to favour the lucky ones would bias a fit.
    """
    misfits = residuals.square().sum(1).nan_to_num(posinf=1e300)
    above = misfits - misfits.min()
    needed = min(int((~is_outlier(misfits)).sum()), max(2 * input_dim + 10, (len(above) - given) // 4))
    scale = max(float(above.kthvalue(needed).values), 2 * min(input_dim, residuals.shape[1]) + 10)
    scale += noisy * _LUCK * (6 * residuals.shape[1]) ** 0.5
    return (scale / above).clamp(1e-100, 1) ** 1.5


def posterior_draws(table: RunTable) -> Tensor:
    """Mark the runs (n,) that may be draws near the posterior: no steps, no draws of the prior, and no strays.

    A run that a job was given strays if it fits the data worse than all the job's own draws.
    """
    drawn = ~table.designed & (table.alphas != 0)
    if not (drawn & table.given).any() or (own := drawn & ~table.given).sum() < _LEAST_OWN:
        return drawn
    misfits = table.residuals.span().coordinates.square().sum(1)
    return drawn & (misfits <= misfits[own].max())


def excess(misfit: float, outputs: int) -> float:
    """A χ² over the largest that chance gives for so many data: how far the noise's variance falls short."""
    from scipy.special import chdtri

    return misfit / float(chdtri(outputs, SETTINGS.chance))


def is_outlier(misfits: Tensor) -> Tensor:
    """Mark the runs whose residual is a hundred times the median one, from their χ² (n,)."""
    return misfits > 1e4 * misfits.median().clamp_min(1)


def persistence(residuals: Tensor) -> float:
    """The mean square of residuals (d_y,), over what the differences of neighbours show of it, if that is clearly less.

    It is 1 / (1 − ρ), for their autocorrelation ρ less two standard errors. A model that misses a series does so for
    long stretches, which independent noise does not.
    """
    correlation = 1 - float(residuals.diff().square().sum() / (2 * residuals.square().sum()).clamp_min(1e-300))
    clear = correlation - 2 * (max(1 - correlation**2, 0) / len(residuals)) ** 0.5
    return 1 / (1 - clear) if 0 < clear < 1 else 1.0
