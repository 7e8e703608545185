"""A NumPy function, a program or a server as a forward model."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_positive, as_tensor, describe
from torchlis.conventions.labels import Labels, is_labelled, read_labelled
from torchlis.external.claims import Claims, new_token
from torchlis.external.command import Command
from torchlis.external.deck import Deck
from torchlis.external.executors import as_executor
from torchlis.external.server import Server
from torchlis.external.signals import uninterrupted
from torchlis.problem.problem import InverseProblem
from torchlis.runs.dispatch import Calls, Dispatch, Outcomes, stack_outcomes

Shapes = Mapping[str, torch.Size]
_LOG = logging.getLogger("torchlis")


class Simulator(nn.Module):
    """The `nn.Module` for a model outside torch: (n, d_x) -> (n, d_y), in float64.

    A run that raises an exception, calls `sys.exit`, takes too long, or returns `None` or too few outputs gives a row
    of NaN, which marks it as failed. A fault of the machine, such as a full disk, raises an `OSError` instead.

    Args:
        function: Takes one float64 array (d_x,) and returns one of the observation's shape. It may return a dict or an
            object of pandas or xarray instead, which is matched to the observation's labels.
        executor: A `concurrent.futures.Executor` that the runs are submitted to, such as a process pool; or a Dask
            client.
        batched: The function takes a block of rows (n, d_x) and returns (n, d_y).
        named: The function takes a dict with the prior's names: a float for each scalar, and else an array of that
            part's shape. With `batched`, each has the runs as its first axis.
        timeout: Seconds for one call. Each is then made in a forked process, which is ended when they are up.

    Attributes:
        last_error: The exception of the latest run that raised one.
    """

    is_outside_torch = True

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        executor: Executor | None = None,
        batched: bool = False,
        named: bool = False,
        timeout: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, from NumPy array to array; got {describe(function)}.")
        executor = None if executor is None else as_executor(executor)
        if timeout is not None and not hasattr(os, "fork"):
            raise ValueError("timeout needs os.fork, which this system lacks. Simulator.from_command has its own.")
        self.function = function
        self.executor = executor
        self.batched = batched
        self.named = named
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.last_error: Exception | None = None
        self.gradient: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @classmethod
    def from_command(
        cls,
        argv: Sequence[Any],
        *,
        files: str | os.PathLike | None = None,
        templates: Any = None,
        instructions: Any = None,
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
            files: The model's folder. Each run starts in a copy of it, and it is never written to.
            templates: A dict from each of PEST's template files to the input file that it makes, with paths from
                `files`. Their fields are filled by the prior's names. In a list, `a.in.tpl` makes `a.in`.
            instructions: Likewise from each of PEST's instruction files to the output file that it reads. The outputs
                are matched to the observation's labels, or else come in the order of the instructions.
            folder: Keeps each run's folder, with its files and its `stderr.txt`. By default the folders are
                temporary, and only those of failed runs are kept: with `files`, the first five.
            output_names: If the program names its outputs, in a header or beside each, they are put in this order.
                By default they are the observation's labels, if it has any.
            executor: As for a function. Threads are enough to run programs side by side.
            timeout: Seconds after which the program and all that it started are ended.
        """
        has_deck = files is not None or templates or instructions
        deck = Deck(None if files is None else Path(files), Path(), templates, instructions) if has_deck else None
        return cls(Command([argv], folder, output_names, timeout, deck=deck), executor=executor)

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
        inputs, shapes = _read_inputs(x) if self.named else (as_tensor(x, "x"), None)
        if inputs.ndim != 2:
            raise ValueError(f"x has shape {tuple(inputs.shape)}; expected (n, d_x), one row per run.")
        groups = [inputs] if self.batched else inputs.split(1)
        outcomes = dict(self._stream(((rows, None) for rows in groups), shapes, new_token()))
        if self.batched and not isinstance(outcomes[0], Exception):
            outputs = outcomes[0][0]
        else:
            outputs = stack_outcomes([outcomes[0 if self.batched else row] for row in range(len(inputs))])[0]
        return outputs.flatten(1) if outputs.ndim > 2 else outputs

    def extra_repr(self) -> str:
        return f"{getattr(self.function, '__name__', type(self.function).__name__)}, batched={self.batched}"

    def learn_names(self, problem: InverseProblem) -> None:
        # Lets a program with templates be called outside a job too.
        if isinstance(self.function, Command):
            self.function.check_names(*(names := _names(problem)))
            self.function.parameters, self.function.labels = names

    @property
    def has_templates(self) -> bool:
        return isinstance(self.function, Command) and bool(self.function.deck and self.function.deck.templates)

    def as_given(self, x: Tensor, problem: InverseProblem) -> Tensor:
        # Inputs (n, d_x) as the model gets them: a narrow field of a template rounds them.
        if not isinstance(self.function, Command) or not self.has_templates:
            return x
        given = self.function.as_given(x.double().numpy(), _names(problem)[0] or (), problem.whitened.bounds.numpy())
        return torch.from_numpy(given).to(x)

    def coarsely_written(self, x: Tensor, problem: InverseProblem, share: float) -> list[str]:
        # The parameters that templates round by more than this share of their sd over the draws x (n, d_x).
        coarse = (self.as_given(x, problem) - x).square().mean(0).sqrt() > share * x.std(0)
        return list(compress(problem.whitened.names(), coarse))

    def check_problem(self, problem: InverseProblem) -> None:
        # Refuses, before any run, a problem that every run would fail on.
        if self.named and problem.whitened.prior.labels is None:
            raise ValueError("named=True gives the function the prior's names, but it has none. Give it as a dict.")
        if isinstance(self.function, Server):
            self.function.check_sizes(problem.input_dim, problem.output_dim)

    def runs_in_copies(self) -> bool:
        # Whether each run may be made in a copy of a Python function.
        is_threaded = self.executor is None or isinstance(self.executor, ThreadPoolExecutor)
        return not isinstance(self.function, Command | Server) and (self.timeout is not None or not is_threaded)

    def clear_runs(self, owner: str) -> None:
        # Ends the processes and removes the folders that were left when a job of this owner was killed.
        if (claims := self._claims(owner)) is not None:
            with uninterrupted():
                claims.clear()

    def stream(self, jobs: Calls, problem: InverseProblem, *, owner: str | None = None) -> Outcomes:
        # Calls the function on each block of a problem's inputs with its seed, and yields the block's index as each
        # call ends. Closing the stream ends the calls that are under way.
        own = None
        keywords = {}
        if isinstance(self.function, Command):
            parameters, outputs = _names(problem)
            own = None if self.function.names is None else Labels(tuple(self.function.names))
            keywords = {"names": self.function.names or outputs, "parameters": parameters}
        shapes = problem.whitened.shapes if self.named else None
        with closing(self._stream(jobs, shapes, owner or new_token(), **keywords)) as outcomes:
            for index, outcome in outcomes:
                yield index, outcome if own is None or isinstance(outcome, Exception) else (outcome[0], own)

    def _claims(self, owner: str) -> Claims | None:
        """Those of the runs, if these have processes of their own."""
        if isinstance(self.function, Command):
            return self.function.claims(owner)
        return None if self.timeout is None else Claims(owner=owner)

    def _stream(self, jobs: Calls, shapes: Shapes | None, owner: str, **keywords: Any) -> Outcomes:
        function = self.function
        if isinstance(function, Command):
            function = partial(function.owned_by(owner), **keywords)
        calls = (job and (_argument(job[0] if self.batched else job[0][0], shapes), job[1]) for job in jobs)
        note = partial(setattr, self, "last_error")
        return Dispatch(function, self.executor, self.batched, self.timeout, self._claims(owner), note).stream(calls)


class _Adjoint(torch.autograd.Function):
    """Brings a simulator's own products vᵀ∇G into autograd. One that fails is NaN."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, simulator: Simulator) -> Tensor:
        outputs = simulator(x.detach())
        ctx.x = x.detach()
        ctx.simulator = simulator
        ctx.good = outputs.isfinite().any(1)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor, None]:
        products = torch.full_like(ctx.x, torch.nan)
        for row in (ctx.good & cotangents.isfinite().all(1)).nonzero()[:, 0]:
            try:
                products[row] = torch.from_numpy(ctx.simulator.gradient(ctx.x[row].numpy(), cotangents[row].numpy()))
            except Exception as error:
                ctx.simulator.last_error = error
                ctx.good[row] = False  # the rest of its Jacobian is of no use
                _LOG.info("A gradient failed: %s. Its inputs: %s", error, ctx.x[row].numpy())
        return products, None


def _names(problem: InverseProblem) -> tuple[list[str] | None, list[str] | None]:
    """Those of the parameters and of the outputs, where the user gave any."""
    inputs = problem.whitened.prior.labels
    outputs = problem.whitened.observations.whitening.labels
    return None if inputs is None else inputs.names, None if outputs is None or outputs.is_default else outputs.names


def _argument(x: Tensor, shapes: Shapes | None) -> Any:
    """What the function gets for inputs (..., d_x): an array, or a dict of the parts with these shapes."""
    array = x.cpu().double().numpy().copy()
    if shapes is None:
        return array
    parts = np.split(array, np.cumsum([shape.numel() for shape in shapes.values()])[:-1], axis=-1)
    shaped = (part.reshape((*array.shape[:-1], *shape)) for part, shape in zip(parts, shapes.values(), strict=True))
    return {name: part if part.ndim else part.item() for name, part in zip(shapes, shaped, strict=True)}


def _read_inputs(x: Any) -> tuple[Tensor, Shapes]:
    """The rows (n, d_x) of a dict or a DataFrame, and the shapes of its parts."""
    if not is_labelled(x) or not hasattr(x, "items"):
        raise TypeError(f"with named=True, x must be a dict or a DataFrame with a row for each run; got {describe(x)}.")
    parts = {str(name): as_tensor(part, f"x[{name!r}]") for name, part in x.items()}
    return read_labelled(parts, "x", rows=True)[0], {name: part.shape[1:] for name, part in parts.items()}
