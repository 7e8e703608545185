"""Pyro's NUTS on many preconditioned chains at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd, quiet_imports
from torchlis.conventions.seeds import borrowed_globals
from torchlis.mcmc.moves import evaluate
from torchlis.mcmc.population import Population

_WARM_UP = 30


class _Carried(Exception):
    """Carries a model's error past Pyro, which would take some for a rejected step."""


class Nuts:
    """Moves a population with one NUTS run on the sum of its chains' potentials.

    Pyro's overhead is per gradient call, not per row, so the chains come almost free. They share
    the step size, the tree and the accept step.
    """

    def __init__(self, population: Population) -> None:
        with quiet_imports():
            from pyro.infer import NUTS

        self.population = population
        self.origin = population.state.position
        self.kernel = NUTS(
            potential_fn=self._potential,
            step_size=population.step_size * len(self.origin) ** -0.25,
            adapt_mass_matrix=False,
            max_tree_depth=7,
        )
        self.kernel.initial_params = {"u": torch.zeros_like(self.origin)}
        self._guarded(lambda: self.kernel.setup(_WARM_UP))
        for _ in range(_WARM_UP):
            self.move()

    def move(self) -> Tensor:
        """One transition. Returns whether each chain diverged."""
        population, divergences = self.population, self._divergences()
        self.origin = population.state.position
        self.kernel.clear_cache()
        shift = self._guarded(lambda: self.kernel.sample({"u": torch.zeros_like(self.origin)}))["u"]
        population.state = evaluate(population.log_density, self.origin + shift.detach() @ population.root.T)
        # Pyro cannot say which chain it was: count one.
        return torch.arange(len(self.origin)) < self._divergences() - divergences

    def _divergences(self) -> int:
        return len(self.kernel._divergences)

    def _potential(self, parameters: dict[str, Tensor]) -> Tensor:
        shift, root = parameters["u"], self.population.root
        try:
            state = evaluate(self.population.log_density, self.origin + shift.detach() @ root.T)
        except Exception as error:
            raise _Carried from error
        return -state.log_density.sum() - ((shift - shift.detach()) * (state.gradient @ root)).sum()

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            with autograd(), borrowed_globals(self.population.generator):
                return call()
        except _Carried as carried:
            raise carried.__cause__ or carried from None
