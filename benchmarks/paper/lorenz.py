"""Calibrate, emulate and sample on Lorenz 96."""

import warnings
from collections.abc import Iterable

import torchlis as tl
from benchmarks.paper.methods import METHODS, Family, ensemble_runs
from benchmarks.paper.panels import Panel, Settings


def lines(problem: tl.InverseProblem, runs: tl.Runs, subset: int, names: Iterable[str], dims: tuple, seed: int) -> dict:
    """The distance of the posterior mean from the true forcing, for subspaces from `subset` runs at each level."""

    def distance(reduction: tl.Reduction) -> float:
        likelihood = tl.ReducedLikelihood(problem, reduction, tl.RandomFeatureEmulator()).fit(runs.select(alpha=0.5))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # a poor reduction is part of the result
            posterior = tl.sample(likelihood, num_samples=800, sampler="hmc", seed=seed)
        return float((posterior.mean - problem.truth).norm())

    some, options = runs.select(size=subset, seed=seed), {"output_alpha": 0, "pool": True, "ridge": "nugget"}
    return {name: Family(problem, some, dims, **options, **METHODS[name]).line(distance) for name in names}


def distances(settings: Settings) -> list[Panel]:
    dims, names, panels = settings.pick((5, 10, 20, 30), (2,)), settings.pick(METHODS, ("PCA", "α in [0,1]")), []
    for informative in True, False:
        problem = tl.examples.lorenz96(size=settings.pick(40, 6), informative=informative, seed=settings.seed)
        runs = ensemble_runs(problem, settings.pick(200, 30), settings.seed)
        for subset in settings.pick((50, 200), (20,)):
            title = f"{subset} samples, {'in' if informative else 'unin'}formative prior"
            panels.append(Panel(title, "r = s", dims, lines(problem, runs, subset, names, dims, settings.seed)))
    return panels
