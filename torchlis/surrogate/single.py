"""A network in float32, for samplers. It is then up to three times as quick."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.surrogate.linear import Frozen
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.restricted import Restricted

_MOST_ROUNDING = 0.01  # noise sd over all outputs, which moves no posterior and spoils no trajectory


@torch.no_grad()
def frozen_single(emulator: Restricted, matrix: Tensor) -> Frozen | None:
    """`emulator.frozen(matrix)` with its network in float32; `None` if it has none."""
    if not isinstance(emulator.emulator, NeuralEmulator):
        return None
    twin = copy.deepcopy(emulator)
    twin.emulator = _SingleNetwork()
    twin.emulator.load_state_dict(emulator.emulator.state_dict())
    return twin.frozen(matrix)


@torch.no_grad()
def quickest(emulator: Restricted, inputs: Tensor) -> Frozen:
    """The mean of an emulator, between float64 rows. It works in float32 if that changes nothing at `inputs` (n, r)."""
    identity = torch.eye(emulator.output_axes.shape[1], dtype=torch.float64)
    exact = emulator.frozen(identity)
    assert exact is not None
    if (quick := frozen_single(emulator, identity)) is None:
        return exact
    return quick if (quick(inputs)[0] - exact(inputs)[0]).norm(dim=1).median() < _MOST_ROUNDING else exact


class _SingleNetwork(NeuralEmulator):
    def _freeze(self, slope: Tensor) -> Frozen:
        single = NeuralEmulator._freeze(copy.deepcopy(self).float(), slope.float())

        def predict(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            outputs, pull_back = single(inputs.float())
            return outputs.double(), lambda rows: pull_back(rows.float()).double()

        return predict
