"""Refusing what would change the answer, and saying what is passed over."""

import warnings

from torchlis.files.messages import closest
from torchlis.files.text import parse_number
from torchlis.pest.control import ControlFile
from torchlis.pest.options import KNOWN, REFUSED, USED, is_known
from torchlis.pest.sheets import Sheet

_TABLES = "parameter data", "parameter groups", "observation data", "observation groups", "prior information"
_READ = {title + kind for title in (*_TABLES, "model input", "model output") for kind in ("", " external")}
_READ |= {"control data", "control data keyword", "model command line", "model input/output"}
_STEERING = {
    *("singular value decomposition", "lsqr", "svd assist", "automatic user intervention", "sensitivity reuse"),
    *("derivatives command line", "regularisation", "regularization", "predictive analysis", "pareto"),
}
_EVERY_CYCLE = -1


def refuse_unsupported(control: ControlFile) -> None:
    """Raise for the first such thing, by its name."""
    mode = control.option("pestmode", "estimation").lower()
    if not mode.startswith(("est", "reg")):
        raise control.error(
            control.options["pestmode"], f"the mode {mode!r:.40} is not supported. Set it to estimation"
        )
    for key, what in REFUSED.items():
        if control.is_on(key):
            raise control.error(control.options[key], f"{key} asks for {what}, which is not supported. Remove it")
    refuse_cycles(control)


def list_ignored(control: ControlFile) -> None:
    """Say once what is passed over."""
    options = [key for key in control.options if key not in USED]
    titles = [title for title in control.sections if title not in _READ]
    steering = [*filter(is_known, options), *(f"* {title}" for title in titles if title in _STEERING)]
    unknown = [_with_guess(key, KNOWN) for key in options if not is_known(key)]
    unknown += [f"* {_with_guess(title, _READ | _STEERING)}" for title in titles if title not in _STEERING]
    if steering:
        warnings.warn(
            f"{control.path}: these settings steer PEST's own solvers, and are passed over: {', '.join(steering)}.",
            stacklevel=4,
        )
    if unknown:
        warnings.warn(
            f"{control.path}: these settings are unknown, and are passed over: {', '.join(unknown)}. Check their "
            "spelling, and that they do not change the data, the prior or the model.",
            stacklevel=4,
        )


def refuse_cycles(control: ControlFile, *others: Sheet) -> None:
    """PESTPP-DA runs the model once for each cycle. A case with only one is an ordinary case."""
    cycles = set()
    for sheet in control.parameters, control.observations, control.equations, *others:
        for index, text in enumerate(sheet.texts("cycle")):
            if not text or (cycle := parse_number(text)) == _EVERY_CYCLE:
                continue
            cycles.add(cycle)
            if cycle is None or len(cycles) > 1:
                raise ValueError(
                    f"{sheet.place(index)}: the column cycle asks for a run for each of several cycles, which is not "
                    "supported. Make one run of the model cover them all, and remove the column."
                )


def _with_guess(name: str, choices: set[str]) -> str:
    name = name[:60]
    return f"{name} (is it {meant}?)" if (meant := closest(name, choices)) else name
