"""Public attributes that cannot be changed."""

from typing import Any


def refuse_change(owner: Any, name: str, fixed: tuple[str, ...], advice: str) -> None:
    """For `__setattr__`: raise if one of the `fixed` attributes has its value already."""
    if name in fixed and hasattr(owner, name):
        raise AttributeError(f"{name} cannot be changed once the {type(owner).__name__} is made. {advice}")
