"""Pyro's NUTS on many preconditioned chains at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd, quiet_imports
from torchlis.conventions.seeds import borrowed_globals
from torchlis.mcmc.moves import DIVERGENCE, evaluate
from torchlis.mcmc.population import Population

# Transitions in which Pyro tunes the step size, and the depth of a tree. Near a Gaussian the chains' own tuning gives
# the step size, and half a turn takes seven steps.
_USUAL, _NEAR_GAUSSIAN = (30, 7), (0, 3)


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
        self.origin = population.position
        self._least_density = math.inf
        warm_up, depth = _NEAR_GAUSSIAN if population.is_nearly_gaussian else _USUAL
        self.kernel = NUTS(
            potential_fn=self._potential,
            step_size=population.step_size * len(self.origin) ** -0.25,
            adapt_step_size=warm_up > 0,
            adapt_mass_matrix=False,
            max_tree_depth=depth,
        )
        self.kernel.initial_params = {"u": torch.zeros_like(self.origin)}
        self._guarded(lambda: self.kernel.setup(warm_up))
        for _ in range(warm_up):
            self.step()

    @property
    def position(self) -> Tensor:
        return self.population.position

    def step(self) -> float:
        """One transition, and a try to change mode."""
        population = self.population
        self.origin = self.position
        self._least_density = math.inf
        start = float(population.state.log_density.sum())
        self.kernel.clear_cache()
        shift = self._guarded(lambda: self.kernel.sample({"u": torch.zeros_like(self.origin)}))["u"]
        population.state = evaluate(population.log_density, self.origin + shift.detach() @ population.root.T)
        population.jump()
        return (start - self._least_density > DIVERGENCE) / len(self.origin)  # the chains share a tree: count one

    def retune(self) -> None:
        """Pyro has tuned the step size in its warm-up."""

    def _potential(self, parameters: dict[str, Tensor]) -> Tensor:
        shift = parameters["u"]
        root = self.population.root
        try:
            state = evaluate(self.population.log_density, self.origin + shift.detach() @ root.T)
        except Exception as error:
            raise _Carried from error
        self._least_density = min(self._least_density, float(state.log_density.sum()))
        return -state.log_density.sum() - ((shift - shift.detach()) * (state.gradient @ root)).sum()

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            with autograd(), borrowed_globals(self.population.generator):
                return call()
        except _Carried as carried:
            raise carried.__cause__ or carried from None
