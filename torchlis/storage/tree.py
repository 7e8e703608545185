"""Between objects and a JSON tree that points to tensors. Only the kinds in a fixed table can be made."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlis.problem.problem import InverseProblem


class Refusal(Exception):
    """A sound file that cannot be loaded as it was asked for."""


class OwnCode(TypeError):
    """An object is of no kind that can be stored."""


class Kind(NamedTuple):
    """How objects of exactly one type are stored: `fields(writer, object)` and `build(reader, **fields)`."""

    type: type | None
    fields: Callable[["Writer", Any], dict[str, Any]]
    build: Callable[..., Any]


class Written(NamedTuple):
    """A part of the tree that is ready."""

    node: Any


def plain(cls: type, names: str) -> Kind:
    """The kind of a class whose constructor takes these attributes, by name."""
    return Kind(
        cls, lambda _, thing: {name: getattr(thing, name) for name in names.split()}, lambda _, **fields: cls(**fields)
    )


class Writer:
    """Turns objects into JSON values, and collects their `tensors`."""

    def __init__(self, kinds: Mapping[str, Kind]) -> None:
        self.kinds, self.names = kinds, {kind.type: name for name, kind in kinds.items()}
        self.tensors: dict[str, Tensor] = {}
        self._storages: set[int] = set()

    def write(self, value: Any) -> Any:
        """The node of any value."""
        if isinstance(value, Written):
            return value.node
        if value is not None and type(value) in self.names:
            return self.write_as(self.names[type(value)], value).node
        if isinstance(value, Tensor):
            return {"kind": "tensor", "name": self._keep(value)}
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "float", "value": str(value)}
        if isinstance(value, list | tuple | nn.ModuleList):
            return [self.write(item) for item in value]
        if isinstance(value, dict):
            return {"kind": "dict", "items": self.write(list(value.items()))}
        if value is None or isinstance(value, int | float | str):
            return value
        raise OwnCode(f"a {type(value).__name__} cannot be stored without its code. Save the state_dict() instead.")

    def write_as(self, name: str, value: Any) -> Written:
        """The node of a value as a given kind."""
        fields = self.kinds[name].fields(self, value)
        return Written({"kind": name} | {field: self.write(item) for field, item in fields.items()})

    def _keep(self, tensor: Tensor) -> str:
        tensor, name = tensor.detach().cpu().as_subclass(Tensor).contiguous(), str(len(self.tensors))
        storage = tensor.untyped_storage()
        is_shared = storage.data_ptr() in self._storages or storage.nbytes() != tensor.nbytes
        self.tensors[name] = tensor.clone() if is_shared else tensor  # safetensors refuses views
        self._storages.add(storage.data_ptr())
        return name


class Reader(NamedTuple):
    """Turns JSON values into objects. `problem` and `emulator` are the arguments of `load`."""

    kinds: Mapping[str, Kind]
    file: Any
    problem: InverseProblem | None
    emulator: nn.Module | None

    def read(self, node: Any) -> Any:
        """The value of any node."""
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        fields = {field: self.read(item) for field, item in node.items()}
        match fields.pop("kind"):
            case "tensor":
                return torch.clone(self.file.get_tensor(fields["name"]))  # or it would change with the file
            case "float":
                return float(fields["value"])
            case "dict":
                return dict(fields["items"])
            case kind:
                return self.kinds[kind].build(self, **fields)
