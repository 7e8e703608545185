"""Test problems. Each function returns an `InverseProblem` whose model is an `nn.Module`.

The data are simulated, with the parameters that made them in `.truth`, unless real ones are passed
as `data=`. Examples work in float64, and their `seed` defaults to 0.
"""

from torchlis.examples.blur import blur
from torchlis.examples.darcy import darcy
from torchlis.examples.linear import linear, linear_exponential
from torchlis.examples.lorenz import lorenz96
from torchlis.examples.magnetotelluric import magnetotelluric
from torchlis.examples.poisson import poisson

__all__ = ["blur", "darcy", "linear", "linear_exponential", "lorenz96", "magnetotelluric", "poisson"]
