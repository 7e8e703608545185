"""Distances between posteriors, and the exact posteriors of linear problems."""

from torchlis.metrics.gaussian import gaussian_kl, gaussian_w2
from torchlis.metrics.hellinger import squared_hellinger
from torchlis.metrics.linear import linear_posterior

__all__ = ["gaussian_kl", "gaussian_w2", "linear_posterior", "squared_hellinger"]
