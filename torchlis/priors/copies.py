"""Private copies of the user's distributions, and calling them with no validation."""

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode


class Shared:
    """Holds a private distribution, transform or function that copies share: torch cannot deep-copy them all."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict) -> "Shared":
        return self


class Promoted(Distribution):
    """A float64 copy whose code still makes or holds float32 tensors, as some flows do. They are widened on use."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        super().__init__(distribution.batch_shape, distribution.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.distribution.support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with _Widening():
            return self.distribution.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        with _Widening():
            return self.distribution.log_prob(value)


class _Widening(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        return _widened(func(*_widened(args), **(kwargs or {})))


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def in_float64(distribution: Distribution) -> Distribution:
    """A float64 copy on the CPU, whose `log_prob` does not raise outside the support."""
    return _twin(distribution, {})


@contextmanager
def unvalidated() -> Iterator[None]:
    """Torch would refuse a whole batch for one argument that is out of range."""
    was = getattr(Distribution, "_validate_args", True)  # torch has a setter for it, and no getter
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(was)


def _twin(value: Any, twins: dict[int, Any]) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to("cpu", torch.float64, copy=True) if value.is_floating_point() else value.cpu()
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).cpu().double().requires_grad_(False)
    if type(value) in (list, tuple):
        return type(value)(_twin(item, twins) for item in value)
    if type(value) is dict:
        return {key: _twin(item, twins) for key, item in value.items()}
    if isinstance(value, partial):
        return partial(_twin(value.func, twins), *_twin(value.args, twins), **_twin(value.keywords, twins))
    if isinstance(value, MethodType):
        return MethodType(value.__func__, _twin(value.__self__, twins))
    if not isinstance(value, Distribution | Transform):
        return None if isinstance(value, weakref.ref) else value
    if id(value) in twins:  # a transform and its inverse may hold each other
        return twins[id(value)]
    twin = twins[id(value)] = object.__new__(type(value))
    vars(twin).update(_twin(vars(value), twins), _validate_args=False)
    return twin
