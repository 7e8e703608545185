"""Which observations disagree with the others, or with the prior."""

from typing import TYPE_CHECKING

import torch

from torchlis.conventions.arguments import check_type
from torchlis.problem.problem import data_by_output
from torchlis.sampling.posterior import Posterior

if TYPE_CHECKING:
    from pandas import DataFrame


def residuals(posterior: Posterior) -> "DataFrame":
    """A table with a row for each observation, under its label or index, and the worst first.

    The model is taken as linear about the posterior, with slopes from its runs. Under an `ObservationModel` the noise
    is a Gaussian that is fitted to it, where an expected outlier is small. If it states its own `outputs`, each that
    it uses has a row, whose datum is the value to which the data pull that output. None is then beyond chance.

    Returns:
        These columns. With a right model, `residual` and `prior_conflict` are N(0, 1). An output that most runs lack
        has NaN.

        - `datum`: The observed value y_i.
        - `fit`: The posterior mean of that output.
        - `residual`: (y_i − E[y_i | the other data]) / sd[y_i | the other data].
        - `prior_conflict`: (y_i − E[y_i]) / sd[y_i], under the prior and the noise alone.
        - `influence`: The most that leaving y_i out would move the mean of any quantity, in its posterior sd.
        - `beyond_chance`: Whether the residual is too large for so many data, once worse ones are set aside.
    """
    from pandas import DataFrame, Index

    check_type(posterior, "posterior", Posterior)
    left_out = posterior._left_out
    whitening = posterior.problem.whitened.observations.whitening
    is_beyond = torch.zeros(whitening.dim, dtype=torch.bool)
    is_beyond[list(left_out.beyond_chance())] = True
    columns = {
        "datum": data_by_output(posterior.problem)[whitening.observed].double(),
        "fit": left_out.fit,
        "residual": left_out.residuals,
        "prior_conflict": left_out.prior_conflict,
        "influence": left_out.influence,
        "beyond_chance": is_beyond,
    }
    labels = Index(whitening.names(whitening.observed), name="observation")
    table = DataFrame({name: values.numpy() for name, values in columns.items()}, index=labels)
    table.loc[table["fit"].isna().to_numpy(), ["residual", "prior_conflict", "influence"]] = torch.nan
    return table.sort_values(["beyond_chance", "residual"], key=abs, ascending=False)
