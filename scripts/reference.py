"""Write docs/api.md from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import torchlis
from torchlis.sampling.diagnostics import Diagnostics

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def prose(docstring: str) -> str:
    """Markdown for a docstring, with a list for each of its sections."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^Returns:\n {4}", "**Returns** ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):$", r"**\1**\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)


def call(name: str, function: Any) -> str:
    """A signature without its annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def members(cls: type) -> Iterator[str]:
    """A list item for each documented method and property that is ours."""
    ours = {name: None for base in cls.__mro__ if base.__module__.startswith("torchlis") for name in vars(base)}
    for name in ours:
        member = getattr(cls, name)
        is_attribute = hasattr(member, "__get__") and not callable(member)
        if not name.startswith("_") and (is_attribute or callable(member)) and member.__doc__:
            text = f"`{name}`" if is_attribute else call(name, member)
            yield f"- {text}: " + re.sub(r"\n(?=.)", "\n  ", prose(member.__doc__))


def entry(name: str, thing: Any) -> Iterator[str]:
    """The paragraphs of one public name."""
    yield f"### {name}"
    if thing not in (torchlis.Posterior, Diagnostics):  # users get these, and do not make them
        yield call(name, thing)
    yield prose(thing.__doc__)
    if inspect.isclass(thing) and (items := list(members(thing))):
        yield from ("**Members**", "\n".join(items))


def render() -> str:
    """The whole page."""
    parts = ["# Reference", "`scripts/reference.py` writes this page from the docstrings."]
    for module in torchlis, torchlis.plot, torchlis.metrics, torchlis.examples:
        parts += [f"## {module.__name__}", prose(module.__doc__)]
        for name in module.__all__:
            if not isinstance(thing := getattr(module, name), ModuleType):
                parts += entry(name, thing)
            if thing is torchlis.Posterior:
                parts += entry("Posterior.diagnostics", Diagnostics)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
