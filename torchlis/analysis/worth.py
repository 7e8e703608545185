"""What a measurement that has not been made would tell about the forecasts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchlis.analysis.learned import effective_draws
from torchlis.conventions.arguments import as_tensor, check_type, listed
from torchlis.conventions.labels import is_labelled, label_text
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import read_outputs

if TYPE_CHECKING:
    from pandas import DataFrame

_CLEARLY = 2.0  # standard errors: a correlation that is smaller gets no credit
_MOST_PICKED = 20  # candidates that are put in order as a set. The rest follow by what they would add to those
_CONSTANT = 1e-10  # relative: an output that varies less does so by rounding


def data_worth(posterior: Posterior, candidates: Any, forecasts: Any, *, std: Any) -> "DataFrame":
    """The share of each forecast's variance that measuring each candidate is expected to remove.

    That is Cov(c, f)² / ((Var c + std²) Var f) over the posterior's predictions, less what chance correlations of the
    draws and of the emulator's errors would give. It is exact for a linear model, and else the worth to a linear
    update.

    Args:
        posterior: Any that can `predict`.
        candidates: Labels or indices of the outputs that could be measured. The label of an array stands for all of it.
        forecasts: Likewise, those that matter.
        std: The sd of a new measurement's noise: one number, one for each candidate, or a dict by their labels.

    Returns:
        A row for each candidate and a column for each forecast. The best candidate comes first, and each later one adds
        most to those above it, so the first few rows are a good set to measure together.
    """
    from pandas import DataFrame, Index

    check_type(posterior, "posterior", Posterior)
    whitening = posterior.problem.whitened.observations.whitening
    rows = read_outputs(candidates, whitening.labels, whitening.size, "candidates")
    columns = read_outputs(forecasts, whitening.labels, whitening.size, "forecasts")
    noise = _read_std(std, whitening.names(rows))
    spread = _Spread.of(posterior, torch.cat([rows, columns]), noise)
    order = spread.best_first()
    return DataFrame(
        spread.worth()[order].numpy(),
        index=Index(whitening.names(rows[order]), name="candidate"),
        columns=Index(whitening.names(columns), name="forecast"),
    )


class _Spread(NamedTuple):
    """The joint spread of c measurements and f forecasts, each in units of its own sd.

    Attributes:
        draws: A factor (n, c) of the covariance of the measurements without their noise.
        cross: The covariances (c, f) of the measurements with the forecasts.
        measured: The variances (c,) of the measurements, with their noise.
        chance: The variance (c, f) that `cross` has by chance where it should be 0.
    """

    draws: Tensor
    cross: Tensor
    measured: Tensor
    chance: Tensor

    @classmethod
    def of(cls, posterior: Posterior, outputs: Tensor, noise: Tensor) -> "_Spread":
        """For outputs that are the candidates, whose noise has these sd (c,), and then the forecasts."""
        values = posterior.predict(outputs=outputs, seed=0).cpu().double()
        if (lacking := values.isnan().any(0)).any():
            names = posterior.problem.whitened.observations.whitening.names(outputs[lacking])
            raise ValueError(f"the posterior's runs lack the output {listed(names)}. Have the model return it.")
        sizes = [len(noise), len(outputs) - len(noise)]
        varies = values.std(0) > _CONSTANT * values.abs().amax(0)
        scales = torch.hypot(values.std(0), torch.cat([noise, noise.new_zeros(sizes[1])])).where(varies, torch.inf)
        draws, targets = ((values - values.mean(0)) / scales / (len(values) - 1) ** 0.5).split(sizes, dim=1)
        # What the emulator does not explain rests on a few held-out runs, whose chance correlations more draws keep.
        forecaster = posterior._forecaster_for(outputs)
        variances = draws.square().sum(0)
        errors = (forecaster.shares @ (forecaster.rests @ forecaster.errors[:, outputs] / scales).square()).split(sizes)
        explained = torch.outer((variances - errors[0]).clamp_min(0), (1 - errors[1]).clamp_min(0))
        effective = effective_draws(posterior)
        chance = variances[:, None] / effective + (variances[:, None] - explained) * forecaster.shares.square().sum()
        return cls(draws, draws.T @ targets, torch.ones_like(noise), chance)

    def worth(self) -> Tensor:
        """The share (c, f) of each forecast's first variance that each measurement would now remove."""
        return (self.cross.square() / self.measured[:, None] - _CLEARLY**2 * self.chance).clamp(0, 1)

    def best_first(self) -> Tensor:
        """The candidates in an order in which each adds most, over all forecasts, to those before it."""
        picked: list[int] = []
        spread = self
        taken = self.draws[:0]
        for _ in range(min(len(self.measured), _MOST_PICKED)):
            picked.append(best := int(spread._scores(picked).argmax()))
            root = spread.measured[best].sqrt()
            row = (self.draws[:, best] @ self.draws - taken[:, best] @ taken) / root
            told = spread.cross[best] / root
            taken = torch.cat([taken, row[None]])
            spread = spread._replace(
                cross=spread.cross - torch.outer(row, told),
                measured=(spread.measured - row.square()).clamp_min(_CONSTANT),
            )
        rest = spread._scores(picked).argsort(descending=True, stable=True)[: len(self.measured) - len(picked)]
        return torch.cat([torch.tensor(picked), rest])

    def _scores(self, picked: list[int]) -> Tensor:
        return self.worth().sum(1).index_fill(0, torch.tensor(picked, dtype=torch.long), -1.0)


def _read_std(std: Any, names: list[Any]) -> Tensor:
    """One for each of the candidates with these labels or indices. The key `well` covers `well[0]` and the others."""
    if isinstance(std, Mapping) or (is_labelled(std) and hasattr(std, "items") and std.ndim == 1):
        given = {label_text(key): value for key, value in std.items()}
        keys = [name if name in given else name.partition("[")[0] for name in map(str, names)]
        if lacking := [name for name, key in zip(names, keys, strict=True) if key not in given]:
            raise ValueError(f"std has no entry for the candidate {listed(lacking)}. It has {listed(list(given))}.")
        std = [given[key] for key in keys]
    values = as_tensor(std, "std").cpu().double()
    if values.shape not in ((), (len(names),)):
        raise ValueError(f"std has shape {tuple(values.shape)}. Give one number, or one for each of {len(names)}.")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError("std holds a negative, NaN or infinite number. Give the sd of each new measurement's noise.")
    return values.expand(len(names))
