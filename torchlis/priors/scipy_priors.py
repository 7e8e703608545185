"""From SciPy's distributions to the maps that whiten them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import describe
from torchlis.conventions.labels import arrange, read_labelled, row_labels
from torchlis.priors.marginals import Marginals, scipy_families
from torchlis.priors.tabulated import Tabulated
from torchlis.priors.whitening import Diagonal, Triangular, Whitening

# SciPy 1.17 finds the quantiles of these families by a root search for each number, which takes up to milliseconds.
_SEARCHED = {
    *("argus", "dpareto_lognorm", "exponnorm", "foldcauchy", "foldnorm", "gausshyper", "genhyperbolic", "geninvgauss"),
    *("irwinhall", "ksone", "kstwo", "levy_stable", "nct", "ncx2", "norminvgauss", "recipinvgauss", "rel_breitwigner"),
    *("studentized_range", "vonmises_line"),
}


class Entries(NamedTuple):
    """Independent entries of one family, which is a name in `scipy.stats` or an object with code of its own.

    `arguments` (k, d) holds the family's shape parameters, then the location and the scale.
    """

    family: Any
    arguments: Tensor
    name: str


def read_scipy(prior: Any, name: str) -> tuple[Entries | Whitening, torch.Size]:
    """A SciPy distribution as entries that may join their neighbours, or as a map; and the shape of a draw."""
    from scipy import stats

    if isinstance(prior, type(stats.multivariate_normal(0.0))):
        return _whiten_multivariate(prior, name), torch.Size([prior.dim])
    family, values = _family_and_parameters(prior, name)
    first = next(filter(None, map(row_labels, values)), None)  # SciPy itself would pair two Series by position
    for index, value in enumerate(values):
        if np.ndim(value) == 1 and row_labels(value):
            values[index] = arrange(*read_labelled(value, name), first, f"a parameter of {name}", "the first").numpy()
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} needs parameters that are numbers, or arrays of one shape. {error}") from None
    arguments = np.stack([array.ravel() for array in arrays])
    *shapes, loc, scale = arguments
    valid = np.isfinite(loc + scale) & (scale > 0)
    valid &= ~np.isnan(scipy_families().get(family, family).support(*shapes)[0])
    if not valid.all():
        raise ValueError(
            f"{name} has parameters that are NaN, infinite or out of range: (shapes, loc, scale) = "
            f"{tuple(arguments[:, valid.argmin()].tolist())}. Give ones that make a proper distribution."
        )
    return Entries(family, torch.from_numpy(arguments), name), torch.Size(arrays[0].shape)


def whiten_neighbours(parts: Sequence[Entries | Whitening]) -> list[Whitening]:
    """The maps of all parts, in order. Neighbouring entries of one family share a map, and so each call to SciPy."""
    maps: list[Whitening] = []
    for family, group in groupby(parts, lambda part: part.family if isinstance(part, Entries) else None):
        run: list[Any] = list(group)
        maps += run if family is None else _whiten_entries(run)
    return maps


class _RandomVariable:
    """One of SciPy's newer objects, such as `stats.truncate(...)`, under the method names of the older ones."""

    def __init__(self, variable: Any) -> None:
        self.logpdf, self.ppf, self.support = variable.logpdf, variable.icdf, variable.support


def _family_and_parameters(prior: Any, name: str) -> tuple[Any, list]:
    from scipy import stats

    family = getattr(prior, "dist", prior)
    is_newer = hasattr(prior, "iccdf")
    if is_newer and isinstance(prior, type):
        raise _not_frozen(name, prior.__name__)
    # The newer discrete distributions have no public class, but their density is infinite at every quantile.
    if isinstance(family, stats.rv_discrete) or (is_newer and np.isposinf(prior.pdf(prior.icdf(0.3))).any()):
        raise ValueError(f"{name} is a discrete SciPy distribution. Use a continuous prior.")
    if isinstance(prior, stats.rv_continuous):
        if prior.numargs or _identify(prior) is not prior:
            raise _not_frozen(name, prior.name)
        return prior, [0.0, 1.0]
    if isinstance(family, stats.rv_continuous):
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, prior.args, strict=False)) | prior.kwds
        return _identify(family), [given[key] for key in names]
    if is_newer:
        if isinstance(prior, stats.Normal):
            return "norm", [prior.mean(), prior.standard_deviation()]
        if np.ndim(prior.support()[0]):
            raise ValueError(
                f"{name} is one of SciPy's newer distributions, with arrays as parameters. Give a dict with one "
                "for each entry, or a frozen distribution such as scipy.stats.uniform(loc, scale)."
            )
        return _RandomVariable(prior), [0.0, 1.0]
    if type(prior).__module__.startswith("scipy.stats"):
        raise TypeError(
            f"{name} is SciPy's {type(prior).__name__}, but of the multivariate distributions only a frozen "
            "multivariate_normal(mean, cov) is taken. Give independent entries, or a torch or Pyro distribution."
        )
    raise TypeError(
        f"{name} must be a torch or Pyro distribution, a frozen SciPy one, a dict of them and of fixed numbers, "
        f"or a Pyro model; got {describe(prior)}. "
        "For example: torch.distributions.Normal(torch.zeros(3), 1.0) or scipy.stats.uniform(0.0, 2.0)."
    )


def _not_frozen(name: str, family: str) -> TypeError:
    return TypeError(
        f"{name} is the family {family!r}, not one distribution. "
        "Freeze it by calling it with its parameters, as in scipy.stats.gamma(2.0, scale=3.0)."
    )


def _identify(family: Any) -> Any:
    """The name of a family that is SciPy's own, else the family. Freezing copies it, so identity cannot tell."""
    known = scipy_families().get(family.name)
    if known is None or (type(known), known.a, known.b) != (type(family), family.a, family.b):
        return family
    return "vonmises_line" if family.name == "vonmises" else family.name  # one turn of a density that repeats


def _whiten_entries(run: Sequence[Entries]) -> list[Whitening]:
    """SciPy's own quantile functions for the entries at which they are quick and accurate, and tables for the rest."""
    from scipy import stats

    family, arguments = run[0].family, torch.cat([entries.arguments for entries in run], dim=1)
    if family == "norm":
        return [Diagonal(arguments[0].clone(), arguments[1].clone())]
    is_quick = family not in _SEARCHED if isinstance(family, str) else isinstance(family, stats.rv_histogram)
    accurate = Marginals(family, arguments).is_accurate() if is_quick else torch.zeros(arguments.shape[1]).bool()
    flags, counts = accurate.unique_consecutive(return_counts=True)
    try:
        pieces = zip(flags, arguments.split(counts.tolist(), dim=1), strict=True)
        return [(Marginals if flag else Tabulated)(family, piece.clone()) for flag, piece in pieces]
    except (ValueError, ArithmeticError, RuntimeError) as error:
        where = run[0].name if len(run) == 1 else f"one of {run[0].name} to {run[-1].name}"
        raise ValueError(
            f"{where} cannot be mapped to a normal: {error}. Check its parameters, its support and its density."
        ) from error


def _whiten_multivariate(prior: Any, name: str) -> Triangular:
    loc, covariance = (torch.from_numpy(np.array(values, dtype=float)) for values in (prior.mean, prior.cov))
    tril, failed = torch.linalg.cholesky_ex(covariance)
    if failed or prior.cov_object.rank < prior.dim or not (loc.isfinite().all() and tril.isfinite().all()):
        raise ValueError(
            f"{name} has a mean that is not finite, or a covariance that is not positive definite. "
            "Give finite numbers, and leave out parameters that follow from the others."
        )
    return Triangular(loc, tril)
