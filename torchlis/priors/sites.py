"""The sample sites of a Pyro model: running it with values of our choosing, and finding what it holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchlis.conventions.contexts import quiet_imports
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.priors.copies import unvalidated
from torchlis.priors.supports import innermost, stated_support
from torchlis.priors.whitening import shape_of, unwrap

TORCH_ALONE = (
    "Compute with the sites' values in torch alone, with torch.where in place of if, and with no .item(), math or "
    "NumPy. Draw only through pyro.sample."
)


class Site(NamedTuple):
    """One parameter of a model.

    Attributes:
        distribution: As it was in one run.
        like: A draw from it.
        is_dependent: Whether the distribution was made from the values of other sites.
        bounds: Those limits (2, size) of its entries that depend on no other site.
    """

    distribution: Distribution
    like: Tensor
    is_dependent: bool
    bounds: Tensor


class _Derived(Tensor):
    """The value of a site. Torch gives this class to everything that is computed from one."""


def run_model(model: Callable[[], Any], choose: Callable[[str, Any], Tensor], title: str) -> None:
    """Run it, with the value `choose(name, distribution)` at each sample site. No handler of the caller's sees it."""
    with quiet_imports():
        from pyro import distributions, poutine
        from pyro.poutine.messenger import Messenger
        from pyro.poutine.util import site_is_subsample

    class Chooser(Messenger):
        def _process_message(self, msg: Any) -> None:
            if msg["type"] != "sample" or site_is_subsample(msg):
                return
            distribution = msg["fn"]
            if isinstance(getattr(distribution, "base_dist", None), distributions.Delta) and msg["is_observed"]:
                return  # `pyro.deterministic`, which only records a value
            if msg["is_observed"] or msg["value"] is not None:
                raise ValueError(
                    f"{title} has the site {msg['name']!r}, which is observed or is a factor. A prior only draws the "
                    "parameters, so give the data as observation, and their distribution as noise."
                )
            if msg["mask"] is not None or torch.as_tensor(msg["scale"] != 1).any():
                raise ValueError(
                    f"{title} has the site {msg['name']!r}, which is masked, scaled or subsampled. Draw it plainly."
                )
            msg["value"] = choose(msg["name"], distribution)

    with unvalidated(), poutine.block(), Chooser():
        model()


def find_sites(model: Callable[[], Any], title: str) -> dict[str, Site]:
    """In their order. One that seems to depend on no other must be the same in a second run."""
    generator = make_generator(0, "prior")
    sites = _sites_of_a_run(model, generator, title)
    others = _sites_of_a_run(model, generator, title)
    for name, site in sites.items():
        if site.is_dependent:
            continue
        scores = [each[name].distribution.log_prob(site.like) for each in (sites, others) if name in each]
        if len(scores) < 2 or not torch.equal(*(score.nan_to_num() for score in scores)):
            raise ValueError(
                f"{title} has the site {name!r}, which changes from run to run in a way that torch cannot follow. "
                f"{TORCH_ALONE}"
            )
    return sites


def _sites_of_a_run(model: Callable[[], Any], generator: Generator, title: str) -> dict[str, Site]:
    sites: dict[str, Site] = {}

    def draw(name: str, distribution: Any) -> Tensor:
        if name in sites:
            raise ValueError(f"{title} has two sites named {name!r}. Give each a name of its own.")
        if not isinstance(distribution, Distribution) or stated_support(distribution).is_discrete:
            kind = type(unwrap(distribution)).__name__
            raise ValueError(f"{title} has the site {name!r}, a {kind}, which is discrete. Use a continuous prior.")
        try:
            value = distribution.sample()
        except RuntimeError as error:  # some versions of torch refuse a negative sd, and others give a draw
            raise ValueError(
                f"{title} has the site {name!r}, which cannot be sampled. Its arguments may be out of range: keep "
                f"them valid for all values of the sites before it. Torch says: {error}"
            ) from error
        is_dependent = isinstance(value, _Derived) or isinstance(distribution.log_prob(value), _Derived)
        sites[name] = Site(distribution, value.as_subclass(Tensor), is_dependent, _constant_bounds(distribution))
        return value.as_subclass(_Derived)

    with borrowed_globals(generator):
        run_model(model, draw, title)
    if not sites:
        raise TypeError(
            f"{title} is a function that calls pyro.sample nowhere. Give a Pyro model; or if it returns a "
            "distribution, as a flow does, call it and give that."
        )
    return sites


def _constant_bounds(distribution: Distribution) -> Tensor:
    support = innermost(stated_support(distribution))
    is_share = support is torch.distributions.constraints.simplex
    ends = []
    for side, share, endless in ("lower_bound", 0.0, -torch.inf), ("upper_bound", 1.0, torch.inf):
        end = getattr(support, side, share if is_share else endless)
        end = torch.as_tensor(endless if isinstance(end, _Derived) else end, dtype=torch.float64)
        ends.append(end.detach().expand(shape_of(distribution)).flatten())
    return torch.stack(ends)
