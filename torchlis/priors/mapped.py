"""What torchlis's own distributions share."""

from torch.distributions import Distribution

from torchlis.priors.whitening import Whitening


class MappedPrior(Distribution):
    """A distribution that builds its own map to N(0, I), so that reading it needs no knowledge of its class."""

    _map: Whitening
