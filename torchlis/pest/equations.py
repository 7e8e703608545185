"""Prior information: linear equations in the transformed parameters, each with a Gaussian error."""

import math
import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchlis.files.messages import nearest
from torchlis.files.text import parse_number
from torchlis.pest.control import ControlFile
from torchlis.pest.inequalities import read_ranges
from torchlis.pest.parameters import Parameters
from torchlis.pest.sheets import name_faults
from torchlis.pest.weights import read_weights

_TERM = re.compile(
    r"\s*+(?P<sign>[+-]?)\s*+(?P<factor>[^\s*]++)\s*+\*\s*+(?:log\s*+\(\s*+(?P<log>\S+?)\s*\)|(?P<plain>\S++))(?!\S)"
)


class Equations(NamedTuple):
    """They say that `factors` x = `values` + N(0, I), with shapes (n, d_x) and (n,)."""

    factors: sparse.csr_array
    values: np.ndarray


def read_equations(control: ControlFile, parameters: Parameters) -> Equations:
    """Those that have a weight, each multiplied by it."""
    sheet = control.equations
    names, texts, groups = sheet.names("pilbl"), sheet.names("equation"), sheet.names("obgnme")
    weights = read_weights(control, sheet, "equation", names)
    sheet.refuse("equation", names, {cause: marked & (weights > 0) for cause, marked in name_faults(names).items()})
    files = dict(zip(control.groups.names("obgnme"), control.groups.texts("covfle"), strict=True))
    has_matrix = (weights > 0) & np.array([bool(files.get(group)) for group in groups], dtype=bool)
    sheet.refuse("equation", names, {"is in a group with a covariance, which is not supported. Use parcov": has_matrix})
    bottom, top = read_ranges(sheet, np.zeros(len(sheet)))
    cause = "is an inequality equation, which is not supported. Give it a weight of 0, or make it an observation"
    sheet.refuse("equation", names, {cause: (weights > 0) & (bottom != top)})
    terms = _Terms(parameters)
    used = np.flatnonzero(weights)
    factors = sparse.lil_array((len(used), len(parameters.labels)))
    values = np.zeros(len(used))
    for row, index in enumerate(used):
        try:
            found, values[row] = terms.read(texts[index], float(weights[index]))
        except ValueError as error:
            raise ValueError(f"{sheet.place(index)}: the prior information {names[index]!r} {error}") from None
        factors[row, list(found)] = list(found.values())
    return Equations(factors.tocsr(), values)


class _Terms:
    """What the names in an equation stand for."""

    def __init__(self, parameters: Parameters) -> None:
        self._kinds = dict(zip(parameters.names, parameters.kinds, strict=True))
        self._initial = dict(zip(parameters.names, parameters.values(parameters.initial).tolist(), strict=True))
        self._places = parameters.places

    def read(self, equation: str, weight: float) -> tuple[dict[int, float], float]:
        """The factor of each entry of x, and the right side less the terms of fixed parameters; times the weight."""
        left, _, right = equation.rpartition("=")
        left = left.rstrip()
        value = _number(right.strip())
        factors: dict[int, float] = {}
        start = 0
        while start < len(left) or not start:
            if not (term := _TERM.match(left, start)) or (start and not term["sign"]):
                raise ValueError(
                    f"cannot be read at {left[start:].strip()!r:.40}. Write it like 1 * a - 2 * log(b) = 3."
                )
            factor = _number(term["factor"]) * (-1 if term["sign"] == "-" else 1)
            name = term["log"] or term["plain"]
            self._check(name, bool(term["log"]))
            if name in self._places:
                factors[self._places[name]] = factors.get(self._places[name], 0) + weight * factor
            else:
                value -= factor * (math.log10(self._initial[name]) if term["log"] else self._initial[name])
            start = term.end()
        if not all(math.isfinite(each * each) for each in (weight * value, *factors.values())):
            raise ValueError("is too large once it is weighted. Lower its weight.")
        return factors, weight * value

    def _check(self, name: str, is_log: bool) -> None:
        if (kind := self._kinds.get(name)) is None:
            raise ValueError(f"has {name!r:.60}, which is no parameter. {nearest(name, self._kinds)}")
        if kind == "tied":
            raise ValueError(f"has {name!r}, which is tied. Write it in terms of its parent.")
        if kind == "fixed" and is_log and self._initial[name] <= 0:
            raise ValueError(f"takes the logarithm of {name!r}, which is not above 0. Remove that term.")
        if kind != "fixed" and is_log != (kind == "log"):
            right = f"log({name})" if kind == "log" else name
            raise ValueError(f"must be linear in the transformed parameters. Write it in terms of {right}.")


def _number(text: str) -> float:
    if (value := parse_number(text)) is None or not math.isfinite(value):
        raise ValueError(f"has {text!r:.40} in place of a number. Write it like 1 * a - 2 * log(b) = 3.")
    return value
