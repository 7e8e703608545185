"""The linear-exponential problem."""

from functools import cache, partial

import torchlis as tl
from benchmarks.paper.hellinger import hellinger_error
from benchmarks.paper.methods import METHODS, SIDES, SINGLE_LEVELS, Family, ensemble_runs
from benchmarks.paper.panels import Panel, Settings

_LEVELS = (0.0, 0.5, 1.0)


def _dims(settings: Settings) -> tuple[int, ...]:
    return settings.pick((2, 4, 8, 16, 32, 64), (1, 2))


@cache
def _sampled(settings: Settings, variance: float, sampler: str) -> tuple[tl.InverseProblem, tl.Runs]:
    problem = tl.examples.linear_exponential(
        input_dim=settings.pick(100, 4), prior_variance=variance, seed=settings.seed
    )
    if sampler == "etki":
        return problem, ensemble_runs(problem, 200, settings.seed, _LEVELS)
    return problem, tl.sample_tempered(problem, _LEVELS, num_samples=200, seed=settings.seed)


@cache
def _family(settings: Settings, name: str, dims: tuple, variance: float, sampler: str, gradients: str) -> Family:
    options = {"gradients": gradients, "pool": False, "ridge": 0, **METHODS[name]}
    return Family(*_sampled(settings, variance, sampler), dims, **options)


def _line(family: Family, settings: Settings, side: str = "inputs and outputs") -> list[float]:
    return family.line(partial(hellinger_error, family.problem, settings.pick(2000, 100), 10, settings.seed), side)


def simple(settings: Settings) -> list[Panel]:
    families = {
        name: _family(settings, name, _dims(settings), 4.0, "nuts", "exact") for name in ("PCA", *SINGLE_LEVELS)
    }
    return [
        Panel(side, axis, _dims(settings), {name: _line(family, settings, side) for name, family in families.items()})
        for side, axis in SIDES.items()
    ]


def samplers(settings: Settings) -> list[Panel]:
    lines = {
        name + label: _line(_family(settings, name, _dims(settings), 4.0, sampler, "exact"), settings)
        for sampler, label in (("nuts", ""), ("etki", ", ETKI"))
        for name in SINGLE_LEVELS
    }
    return [Panel("inputs and outputs", "r = s", _dims(settings), lines)]


def gradients(settings: Settings) -> list[Panel]:
    variances, dims = settings.pick((0.04, 0.4, 4.0, 16.0), (4.0,)), settings.pick((32,), (2,))
    lines = {
        name + label: [
            _line(_family(settings, name, dims, variance, "nuts", kind), settings)[0] for variance in variances
        ]
        for kind, label in (("exact", ""), ("linearized", ", linearized"))
        for name in SINGLE_LEVELS
    }
    return [Panel(f"r = s = {dims[0]}", "prior variance γ₀", variances, lines)]
