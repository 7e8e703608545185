"""A NumPy function as a forward model."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor, describe


class Simulator(nn.Module):
    """The `nn.Module` for a model with no gradients: (n, d_x) -> (n, d_y), in float64.

    A run that raises an exception gives a row of NaN, which marks it as failed.

    Args:
        function: Takes one float64 array (d_x,) and returns one of shape (d_y,).
        executor: A `concurrent.futures.Executor` that the runs are submitted to.
        batched: The function takes a block of rows (n, d_x) and returns (n, d_y).

    Attributes:
        last_error: The exception of the latest run that raised one.
    """

    def __init__(
        self, function: Callable[[np.ndarray], Any], *, executor: Executor | None = None, batched: bool = False
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, from NumPy array to array; got {describe(function)}.")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor; got {describe(executor)}.")
        self.function, self.executor, self.batched = function, executor, batched
        self.last_error: Exception | None = None

    def forward(self, x: Any) -> Tensor:
        inputs = as_tensor(x, "x").double().cpu().numpy()
        if inputs.ndim != 2:
            raise ValueError(f"x has shape {inputs.shape}; expected (n, d_x), one row per run.")
        jobs = [inputs] if self.batched else [row.copy() for row in inputs]
        results = [self._collect(call) for call in [self._start(job) for job in jobs]]
        if self.batched and results[0] is not None:
            return results[0]
        return _stack([None] * len(inputs) if self.batched else results)

    def extra_repr(self) -> str:
        return f"{getattr(self.function, '__name__', type(self.function).__name__)}, batched={self.batched}"

    def _start(self, job: np.ndarray) -> Callable[[], Any]:
        if self.executor is None:
            return partial(self.function, job)
        return self.executor.submit(self.function, job).result

    def _collect(self, call: Callable[[], Any]) -> Tensor | None:
        try:
            result = call()
        except Exception as error:
            self.last_error = error
            return None
        return as_tensor(result, "the function's result").double()


def _stack(results: list[Tensor | None]) -> Tensor:
    """Stack single runs. A bare NaN stands for a whole row of them, as an exception does."""
    rows = [None if row is None or not row.isfinite().any() else row.flatten() for row in results]
    widths = {len(row) for row in rows if row is not None}
    if len(widths) > 1:
        raise ValueError(
            f"the function returned {' and '.join(map(str, sorted(widths)))} outputs in different runs. "
            "Return the same number from every run, with NaN for those that failed."
        )
    blank = torch.full((max(widths, default=1),), torch.nan, dtype=torch.float64)
    return torch.stack([blank if row is None else row for row in rows])
