"""The linear problem, where tempered and reduced posteriors are known exactly."""

from collections.abc import Callable
from functools import cache

import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks.paper.methods import METHODS, SIDES, SINGLE_LEVELS, TENTHS, Family, normal, stream
from benchmarks.paper.panels import Panel, Settings


def exact_runs(problem: tl.InverseProblem, count: int, seed: int, *, noisy: bool = False) -> tl.Runs:
    """Independent draws at every tenth of α, as from a perfect sampler."""
    generator, draws = stream(seed, "exact runs"), []
    for alpha in TENTHS:
        noise = Normal(0.0, max(alpha, 1e-30) ** -0.5)
        gaussian = tl.metrics.linear_posterior(
            tl.InverseProblem(problem.forward, problem.prior, noise, problem.observation)
        )
        draws.append(gaussian.mean + normal(generator, count, problem.input_dim) @ gaussian.scale_tril.T)
    outputs = problem.forward(inputs := torch.cat(draws))
    alphas = torch.tensor(TENTHS, dtype=torch.float64).repeat_interleave(count)
    return tl.Runs(inputs, outputs + noisy * normal(generator, *outputs.shape), alphas=alphas)


def squared_w2(problem: tl.InverseProblem) -> Callable[[tl.Reduction], float]:
    full = tl.metrics.linear_posterior(problem)
    return lambda reduction: float(tl.metrics.gaussian_w2(full, tl.metrics.linear_posterior(problem, reduction))) ** 2


def _dims(settings: Settings) -> tuple[int, ...]:
    return settings.pick((2, 4, 8, 16, 32, 64), (1, 2))


def _problem(settings: Settings, far: bool = False) -> tl.InverseProblem:
    return tl.examples.linear(input_dim=settings.pick(100, 8), out_of_distribution=far, seed=settings.seed)


@cache
def _family(settings: Settings, name: str, count: int, noisy: bool, far: bool, solver: str) -> Family:
    problem = _problem(settings, far)
    runs = exact_runs(problem, count, settings.seed, noisy=noisy)
    return Family(problem, runs, _dims(settings), gradients=problem.forward.matrix, solver=solver, **METHODS[name])


def _line(
    settings: Settings,
    name: str,
    side: str = "inputs and outputs",
    *,
    count: int = 200,
    noisy: bool = False,
    far: bool = False,
    solver: str = "greedy",
) -> list[float]:
    family = _family(settings, name, count, noisy, far, solver)
    return family.line(squared_w2(family.problem), side)


def simple(settings: Settings) -> list[Panel]:
    return [
        Panel(side, axis, _dims(settings), {name: _line(settings, name, side) for name in ("PCA", *SINGLE_LEVELS)})
        for side, axis in SIDES.items()
    ]


def by_alpha(settings: Settings) -> list[Panel]:
    problem, dims = _problem(settings), settings.pick((10, 20, 40), (2,))
    runs, error = exact_runs(problem, settings.pick(500, 20), settings.seed), squared_w2(problem)
    families = [
        Family(problem, runs.select(alpha=alpha), dims, alpha=alpha, gradients=problem.forward.matrix)
        for alpha in TENTHS
    ]
    return [
        Panel(side, "α", TENTHS, {f"size {dim}": [error(f.reduction(dim, side)) for f in families] for dim in dims})
        for side in ("inputs", "outputs")
    ]


def _contrast(settings: Settings, label: str, **change: bool) -> list[Panel]:
    lines = {name: _line(settings, name) for name in SINGLE_LEVELS}
    lines |= {f"{name}, {label}": _line(settings, name, **change) for name in SINGLE_LEVELS}
    return [Panel("inputs and outputs", "r = s", _dims(settings), lines)]


def out_of_distribution(settings: Settings) -> list[Panel]:
    return _contrast(settings, "far data", far=True)


def noise(settings: Settings) -> list[Panel]:
    return _contrast(settings, "noisy runs", noisy=True)


def accumulated(settings: Settings) -> list[Panel]:
    names = [name for name in METHODS if name != "PCA"]
    return [
        Panel(
            f"{n} samples a level", "r = s", _dims(settings), {name: _line(settings, name, count=n) for name in names}
        )
        for n in (10, 200)
    ]


def solvers(settings: Settings) -> list[Panel]:
    kinds = "adam", "greedy", "scf", "auto"
    return [
        Panel(name, "s", _dims(settings), {kind: _line(settings, name, "outputs", solver=kind) for kind in kinds})
        for name in SINGLE_LEVELS[1:]
    ]
