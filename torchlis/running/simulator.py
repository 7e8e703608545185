"""A NumPy function, a program or a server as a forward model."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_positive, as_tensor, describe
from torchlis.conventions.seeds import call_seeded, spare_seed
from torchlis.external.command import Command
from torchlis.external.executors import as_executor
from torchlis.external.forked import call_within
from torchlis.external.reseeding import Reseeded
from torchlis.external.server import Server

_LOG = logging.getLogger("torchlis")


class Simulator(nn.Module):
    """The `nn.Module` for a model outside torch: (n, d_x) -> (n, d_y), in float64.

    A run that raises an exception, or takes too long, gives a row of NaN, which marks it as failed.

    Args:
        function: Takes one float64 array (d_x,) and returns one of shape (d_y,).
        executor: A `concurrent.futures.Executor` that the runs are submitted to, such as a process pool
            or Dask's `client.get_executor()`.
        batched: The function takes a block of rows (n, d_x) and returns (n, d_y).
        timeout: Seconds for one call. Each is then made in a forked process, which is ended when they are up.

    Attributes:
        last_error: The exception of the latest run that raised one.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        *,
        executor: Executor | None = None,
        batched: bool = False,
        timeout: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, from NumPy array to array; got {describe(function)}.")
        executor = None if executor is None else as_executor(executor)
        if timeout is not None and not hasattr(os, "fork"):
            raise ValueError("timeout needs os.fork, which this system lacks. Simulator.from_command has its own.")
        self.function, self.executor, self.batched = function, executor, batched
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.last_error: Exception | None = None
        self.gradient: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @classmethod
    def from_command(
        cls,
        argv: Sequence[Any],
        *,
        folder: str | os.PathLike | None = None,
        output_names: Sequence[str] | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> Self:
        """A program, started with no shell in a new folder for each run.

        Args:
            argv: The program and its arguments. In them `{input}` stands for a file with one parameter on each line,
                and `{output}` for the file that the program writes. Without the one, the parameters come on standard
                input; without the other, standard output is read.
            folder: Keeps each run's folder, with its files and its `stderr.txt`. By default the folders are
                temporary, and only those of failed runs are kept.
            output_names: If the program names its outputs, in a header or beside each, they are put in this order.
            executor: As for a function. Threads are enough to run programs side by side.
            timeout: Seconds after which the program and all that it started are ended.
        """
        return cls(Command(argv, folder, output_names, timeout), executor=executor)

    @classmethod
    def from_umbridge(
        cls,
        url: str,
        name: str,
        *,
        config: dict | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> Self:
        """The model `name` of an UM-Bridge server, with its gradients if it has them. Needs the extra `umbridge`.

        Its input vectors are laid end to end, and so are its outputs. `config` is sent with every call.
        """
        server = Server(url, name, config or {}, timeout)
        simulator = cls(server, executor=executor)
        simulator.gradient = server.gradient if server.has_gradient else None
        return simulator

    def forward(self, x: Any) -> Tensor:
        if self.gradient is not None and isinstance(x, Tensor) and x.requires_grad:
            return _Adjoint.apply(x, self)
        inputs = as_tensor(x, "x")
        if inputs.ndim != 2:
            raise ValueError(f"x has shape {tuple(inputs.shape)}; expected (n, d_x), one row per run.")
        groups = [inputs] if self.batched else inputs.split(1)
        results = dict(self.stream((rows, None) for rows in groups))
        if self.batched and isinstance(results[0], Tensor):
            return results[0]
        return _stack([results[0 if self.batched else row] for row in range(len(inputs))])

    def extra_repr(self) -> str:
        return f"{getattr(self.function, '__name__', type(self.function).__name__)}, batched={self.batched}"

    def stream(self, jobs: Iterable[tuple[Tensor, int | None]]) -> Iterator[tuple[int, Tensor | Exception]]:
        # Calls the function on each block of inputs with its seed, and yields the block's index as each call ends.
        arrays = (((rows if self.batched else rows[0]).cpu().double().numpy().copy(), seed) for rows, seed in jobs)
        if self.executor is None:
            for index, (array, seed) in enumerate(arrays):
                call = self.function if self.timeout is None else self._portable(seed)
                yield index, self._collect(partial(call_seeded, call, array, seed))
            return
        submit = as_executor(self.executor).submit
        futures = {submit(self._portable(seed), array): index for index, (array, seed) in enumerate(arrays)}
        try:
            for future in as_completed(futures):
                yield futures[future], self._collect(future.result)
        finally:
            for future in futures:
                future.cancel()

    def _portable(self, seed: int | None) -> Callable[[np.ndarray], Any]:
        """One run, within its time limit, and with random numbers of its own in whichever process it is made."""
        call = Reseeded(self.function, spare_seed() if seed is None else seed)
        return call if self.timeout is None else partial(call_within, self.timeout, call)

    def _collect(self, call: Callable[[], Any]) -> Tensor | Exception:
        try:
            result = call()
        except BrokenExecutor as error:  # no fault of these inputs, and nothing more will run
            error.add_note("If the model crashes its process, give the Simulator a timeout: each run then has its own.")
            raise
        except CancelledError as error:  # nor is this
            error.add_note("The executor cancelled a run. Was its cluster closed?")
            raise
        except Exception as error:
            self.last_error = error
            return error
        outputs = as_tensor(result, "the function's result").double()
        return outputs if self.batched else outputs.reshape(1, -1)


class _Adjoint(torch.autograd.Function):
    """Brings a simulator's own products vᵀ∇G into autograd. One that fails is NaN."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, simulator: Simulator) -> Tensor:
        outputs = simulator(x.detach())
        ctx.x, ctx.simulator, ctx.good = x.detach(), simulator, outputs.isfinite().any(1)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor, None]:
        products = torch.full_like(ctx.x, torch.nan)
        for row in (ctx.good & cotangents.isfinite().all(1)).nonzero()[:, 0]:
            try:
                products[row] = torch.from_numpy(ctx.simulator.gradient(ctx.x[row].numpy(), cotangents[row].numpy()))
            except Exception as error:
                ctx.simulator.last_error, ctx.good[row] = error, False  # the rest of its Jacobian is of no use
                _LOG.info("A gradient failed: %s. Its inputs: %s", error, ctx.x[row].numpy())
        return products, None


def _stack(results: list[Tensor | Exception]) -> Tensor:
    """Stack single runs. A bare NaN stands for a whole row of them, as an exception does."""
    rows = [row[0] if isinstance(row, Tensor) and row.isfinite().any() else None for row in results]
    widths = {len(row) for row in rows if row is not None}
    if len(widths) > 1:
        raise ValueError(
            f"the function returned {' and '.join(map(str, sorted(widths)))} outputs in different runs. "
            "Return the same number from every run, with NaN for those that failed."
        )
    blank = torch.full((max(widths, default=1),), torch.nan, dtype=torch.float64)
    return torch.stack([blank if row is None else row for row in rows])
