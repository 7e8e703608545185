"""The section [noise] of a problem file, as an `ObservationModel`."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as td

from torchlis.cli.records import Record, read_entry
from torchlis.files.messages import nearest
from torchlis.files.text import name_key
from torchlis.noise.censored import Censored
from torchlis.noise.interleaved import Interleaved
from torchlis.noise.observation_model import ObservationModel
from torchlis.priors.priors import read_parts

_SIZES = ("factor", "std", "relative")
# The settings that each distribution may have, and those that it must have.
_FAMILIES = {
    "normal": (_SIZES, ()),
    "student-t": ((*_SIZES, "degrees_of_freedom"), ("degrees_of_freedom",)),
    "poisson": ((), ()),
    "negative-binomial": (("dispersion",), ("dispersion",)),
}
_SETTINGS = (*_SIZES, "degrees_of_freedom", "dispersion")


class _Group(NamedTuple):
    """Observations with the same settings: their `places` (n,), their own `stds` (n,), and each setting's unknown.

    If some are censored, `limits` (2, n) has the low and the high one of each, or NaN.
    """

    family: str
    places: Tensor
    stds: Tensor
    names: dict[str, str]
    limits: Tensor | None = None

    def distribution(self, outputs: Tensor, unknowns: dict[str, Tensor]) -> td.Distribution:
        whole = self._uncensored(outputs, unknowns)
        return whole if self.limits is None else Censored(whole, low=self.limits[0], high=self.limits[1])

    def _uncensored(self, outputs: Tensor, unknowns: dict[str, Tensor]) -> td.Distribution:
        mean, settings = outputs[..., self.places], {key: unknowns[name] for key, name in self.names.items()}
        if self.family == "poisson":
            return td.Poisson(mean)
        if self.family == "negative-binomial":
            return td.NegativeBinomial(1 / settings["dispersion"], logits=(mean * settings["dispersion"]).log())
        parts = settings.get("factor", 1.0) * self.stds, settings.get("std", 0.0), settings.get("relative", 0.0) * mean
        scale = torch.as_tensor(sum(part**2 for part in parts)).sqrt()
        return (
            td.Normal(mean, scale)
            if self.family == "normal"
            else td.StudentT(settings["degrees_of_freedom"], mean, scale)
        )


def stated_noise(records: list[Record]) -> td.Normal:
    """That of the observations' own sds."""
    stds = [
        record.number("std", positive=True) if "value" in record.numbers else record.numbers.get("std", math.nan)
        for record in records
    ]
    return td.Normal(0.0, torch.tensor(stds, dtype=torch.float64), validate_args=False)


def read_noise(section: dict[str, Any], records: list[Record], path: str) -> tuple[ObservationModel, list[float]]:
    """The noise that a section gives these observations, and the data as it takes them."""
    common, place = dict(section), f"{path}, [noise]"
    by_group, own = common.pop("by_group", False), common.pop("groups", {})
    if not isinstance(by_group, bool):
        raise ValueError(f"{place}: by_group must be true or false; got {by_group!r:.60}.")
    if not isinstance(own, dict) or not all(isinstance(entries, dict) for entries in own.values()):
        raise ValueError(f"{place}: groups must hold a section for each group, such as [noise.groups.heads].")
    members: dict[str, list[int]] = {}
    for index, record in enumerate(records):
        members.setdefault(record.texts["group"], []).append(index)
    own = _by_group(own, list(members), place)
    if by_group and (lost := [r for r in records if not r.texts["group"] and "value" in r.numbers]):
        raise lost[0].error("by_group is set, but this observation has no group. Give it one, under that name.")
    _refuse_other_keys(common, place)
    unknowns: dict[str, Any] = {}
    groups, used = [], set()
    data = torch.full((len(records),), torch.nan, dtype=torch.float64)
    for name, places in members.items():
        entries, where = own.get(name, {}), f"{path}, [noise.groups.{name}]" if name in own else place
        _refuse_other_keys(entries, where)
        rows = [records[index] for index in places]
        if not any("value" in row.numbers for row in rows) and (by_group or name in own) and not entries:
            groups.append(_Group("normal", torch.tensor(places), _stds(rows, "normal", {}), {}))  # forecasts alone
            continue
        family = _family(entries.get("distribution", common.get("distribution", "normal")), entries, where)
        settings, names = {key: value for key, value in (common | entries).items() if key in _FAMILIES[family][0]}, {}
        used |= settings.keys() - entries.keys()
        if lacking := [key for key in _FAMILIES[family][1] if key not in settings]:
            raise ValueError(f"{where}: {family} needs {lacking[0]}. Give it a number, or a prior if it is unknown.")
        for key, value in settings.items():
            names[key] = f"noise_{key}" + f"_{name}" * (by_group or key in entries)
            unknowns[names[key]] = _setting(value, key, where if key in entries else place)
        stds = _stds(rows, family, settings)
        data[places] = torch.tensor([_datum(row, family) for row in rows], dtype=torch.float64)
        groups.append(_Group(family, torch.tensor(places), stds, names, _limits(rows, data[places])))
    if unused := [key for key in common if key in _SETTINGS and key not in used]:
        raise ValueError(f"{place}: no observation's distribution would use {unused[0]}. Remove it.")
    return ObservationModel(partial(_observe, groups), unknowns), data.tolist()


def _by_group(sections: dict[str, Any], groups: list[str], place: str) -> dict[str, Any]:
    """The sections under the observations' spelling of their groups."""
    spellings = {name_key(group): group for group in groups}
    found = {}
    for name, entries in sections.items():
        if (group := spellings.get(name_key(name))) is None:
            raise ValueError(f"{place}: no observation is in the group {name!r}. {nearest(name, groups)}")
        if group in found:
            raise ValueError(f"{place}: the group {group!r} has two sections, since letter case is ignored. Keep one.")
        found[group] = entries
    return found


def _observe(groups: list[_Group], outputs: Tensor, /, **unknowns: Tensor) -> td.Distribution:
    parts = [group.distribution(outputs, unknowns) for group in groups]
    return parts[0] if len(parts) == 1 else Interleaved(parts, [group.places for group in groups], outputs.shape)


def _refuse_other_keys(entries: dict[str, Any], place: str) -> None:
    if others := [key for key in entries if key not in ("distribution", *_SETTINGS)]:
        advice = nearest(others[0], ["distribution", *_SETTINGS, "by_group", "groups"])
        raise ValueError(
            f"{place}: the key {others[0]!r} is not known here. {advice} Keys of the whole job go above all sections."
        )


def _family(given: Any, entries: dict[str, Any], place: str) -> str:
    spellings = {family.replace("-", ""): family for family in _FAMILIES}
    if (family := spellings.get(name_key(str(given)).translate(str.maketrans("", "", "-_ ")))) is None:
        raise ValueError(f"{place}: the distribution {given!r:.60} is not known. {nearest(str(given), _FAMILIES)}")
    if unused := [key for key in entries if key in _SETTINGS and key not in _FAMILIES[family][0]]:
        raise ValueError(f"{place}: {family} would ignore {unused[0]}. Remove it.")
    return family


def _setting(value: Any, key: str, place: str) -> Any:
    """A number or a prior, either of which must be above zero."""
    if isinstance(value, dict):
        prior = read_entry(value, key, place)
        if (low := float(read_parts({key: prior}, "noise")[0].bounds()[0, 0])) < 0 or prior == 0:
            raise ValueError(f"{place}: {key} must be above zero, but its prior reaches {low:g}. Use halfnormal, say.")
        return prior
    if type(value) not in (int, float) or not 0 < float(str(value)) < math.inf:
        raise ValueError(
            f'{place}: {key} must be a number above zero, or a prior such as {{ distribution = "halfnormal", '
            f"scale = 1 }}; got {value!r:.60}."
        )
    return float(value)


def _datum(row: Record, family: str) -> float:
    """Its value, or the limit that it has reached. A count that is below 5 is 4 at most."""
    value = row.numbers.get("value", math.nan)
    if "std" in _FAMILIES[family][0]:
        return value
    if row.sign == "<" and value < 1:
        raise row.error("no count is below 0. Write 0, or <1.")
    return value + (row.sign == ">") - (row.sign == "<")


def _limits(rows: list[Record], data: Tensor) -> Tensor | None:
    """The low and the high limit (2, n) that the rows' data (n,) have reached, if any has."""
    is_open = torch.tensor([row.range for row in rows], dtype=torch.float64).T.isinf()
    return data.where(is_open, torch.nan) if is_open.any() else None


def _stds(rows: list[Record], family: str, settings: dict[str, Any]) -> Tensor:
    """The observations' own sds, with 0 for a blank where the section gives the size."""
    is_count, is_sized, stds = "std" not in _FAMILIES[family][0], bool(settings.keys() & {"std", "relative"}), []
    for row in rows:
        value = row.numbers.get("value")
        if is_count and "std" in row.numbers:
            raise row.error(
                f"{family} would ignore std, since the size of a count's error follows from it. Leave it blank."
            )
        if is_count and value is not None and not (value >= 0 and value.is_integer()):
            raise row.error(f"{family} is for counts, but the value is {value:g}. Give a whole number of 0 or more.")
        is_needed = value is not None and not is_count and ("factor" in settings or not is_sized)
        has_own = is_needed or (is_sized and "std" in row.numbers)
        stds.append(row.number("std", positive=True) if has_own else 0.0 if is_sized else row.numbers.get("std", 1.0))
    return torch.tensor(stds, dtype=torch.float64)
