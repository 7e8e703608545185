"""The tuned numbers that say where runs go, when a job ends, and what passes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Settings:
    chance: float = 0.01
    rival: float = 12.0
    search_share: float = 0.35
    in_doubt: float = 1.7
    most_search: float = 0.85
    resumed_search: float = 0.2
    steps_of_a_start: int = 8
    survey_share: float = 1 / 16
    unseen: float = 0.3
    thorough: float = 0.5
    looks: int = 3
    look_misses: float = 0.75
    scouted: int = 64
    early_probes: float = 1 / 12
    late_probes: float = 1 / 2
    least_probes: int = 8
    moving: float = 10.0
    settled: float = 0.3
    before_pause: float = 0.55
    gradient_share: float = 0.2
    rounds: int = 4
    placed: float = 0.1
    growth: float = 2.0
    first_draws: int = 20
    draws_for_a_parameter: int = 10
    precision: float = 0.02
    noisy_widening: float = 2.0
    repeated: float = 0.08
    tolerated: float = 0.02
    members_share: float = 0.45
    spanned_members_share: float = 0.1
    check_share: float = 1 / 20
    least_check: int = 8
    most_check: int = 100
    most_error: float = 0.35
    poor_fit: float = 3.0


SETTINGS = Settings(**eval(f"dict({os.environ.get('TRIAL', '')})"))


@contextmanager
def trial(**changes: float) -> Iterator[None]:
    """Change some settings for a while, in all threads, to measure what they are worth."""
    usual = vars(SETTINGS).copy()
    vars(SETTINGS).update(vars(replace(SETTINGS, **changes)))
    try:
        yield
    finally:
        vars(SETTINGS).update(usual)
