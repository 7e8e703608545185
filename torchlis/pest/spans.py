"""Cutting a large Gaussian into runs of neighbouring entries, so that only correlated ones need a dense matrix."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal

from torchlis.conventions.arguments import listed
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import is_large

_COPIES = 4  # of a dense block that are held at once, while it is factorised and read as a distribution
_SCATTERED = 4  # entries for each linked one, from which a large span is cheaper as a matrix of low rank


class Span(NamedTuple):
    """Neighbouring entries that are independent of all others, and the indices of those that are linked to some."""

    entries: slice
    linked: np.ndarray

    @property
    def size(self) -> int:
        return self.entries.stop - self.entries.start

    @property
    def is_scattered(self) -> bool:
        return is_large(self.size) and self.size >= _SCATTERED * len(self.linked)


def find_spans(links: sparse.csr_array) -> list[Span]:
    """Each row of `links` (n, d) links the entries that it has. Runs of entries with no links stay together."""
    links = links[np.diff(links.indptr) > 1]
    index = np.arange(links.shape[1])
    is_linked = np.bincount(links.indices, minlength=len(index)) > 0
    firsts = np.minimum.reduceat(links.indices, links.indptr[:-1])
    lasts = np.maximum.reduceat(links.indices, links.indptr[:-1])
    farthest = index.copy()
    np.maximum.at(farthest, firsts, lasts)
    is_end = np.maximum.accumulate(farthest) == index
    is_end[:-1] &= is_linked[:-1] | is_linked[1:]
    edges = [0, *(np.flatnonzero(is_end) + 1).tolist()]
    return [Span(slice(start, end), index[start:end][is_linked[start:end]]) for start, end in pairwise(edges)]


def linked_root(covariance: sparse.csr_array, span: Span, names: list[str], source: str) -> Tensor:
    """The Cholesky factor of a span's linked entries. Errors show the `names` of entries, and name the `source`."""
    own = [names[index] for index in span.linked]
    require_memory(
        8 * _COPIES * span.size * (len(own) if span.is_scattered else span.size),
        f"the covariance of the {span.size:,} entries from {own[0]!r} to {own[-1]!r}",
        "List those that are correlated next to each other in the control file.",
    )
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariance[span.linked][:, span.linked].toarray()))
    if failed or not root.isfinite().all():
        raise ValueError(
            f"{source} is not positive definite for {listed(own)}. Write it with more digits, or add a nugget."
        )
    return root


def span_gaussian(span: Span, means: np.ndarray, stds: np.ndarray, root: Tensor) -> Distribution:
    """That of a span, from the means and sds (d,) of all entries, and the Cholesky factor of its linked ones."""
    mean = torch.from_numpy(means[span.entries].copy())
    scale = torch.from_numpy(stds[span.entries].copy())
    linked = torch.from_numpy(span.linked - span.entries.start)
    if not span.is_scattered:
        tril = scale.diag()
        tril[linked[:, None], linked] = root
        return MultivariateNormal(mean, scale_tril=tril, validate_args=False)
    # The diagonal must be above 0, so it takes the smallest variance of any direction, and the factor takes the rest.
    sizes = root.norm(dim=1, keepdim=True)
    axes, spreads, _ = torch.linalg.svd(root / sizes)
    scale[linked] = spreads[-1] * sizes[:, 0]
    factor = root.new_zeros(span.size, len(linked))
    factor[linked] = sizes * axes * (spreads.square() - spreads[-1].square()).sqrt()
    return LowRankMultivariateNormal(mean, factor, scale.square(), validate_args=False)
