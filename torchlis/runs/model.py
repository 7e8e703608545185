"""The one place where the user's model is called."""

import itertools
import warnings
from collections.abc import Generator as Stream
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.arguments import check_type
from torchlis.conventions.contexts import autograd, evaluating
from torchlis.conventions.labels import Mismatch
from torchlis.conventions.seeds import borrowed_globals, seeded_globals
from torchlis.linalg.sizes import block_size, blocks, in_blocks
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import WhitenedProblem
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.dispatch import Outcome
from torchlis.runs.results import checked_outputs, failed_outputs, read_result
from torchlis.runs.simulator import Simulator

_JACOBIAN_ROWS = 128  # rows whose autograd graph is held at once


class NoGradients(ValueError):
    """The model cannot be differentiated."""


class Model:
    """Calls a problem's model, checks what it returns, and keeps count.

    Attributes:
        calls: The number of forward rows so far.
        gradients: The number of rows of Jacobian products so far.
        owner: A token under which a later job finds what is left of these runs, should this one be killed.
    """

    def __init__(self, problem: InverseProblem, generator: Generator) -> None:
        check_type(problem, "problem", InverseProblem)
        self.problem = problem
        self.generator = generator
        self.owner: str | None = None
        self.calls = self.gradients = 0
        self._width = problem.input_dim + problem.output_dim
        self._has_forward_mode = True
        self._mismatches: set[str] = set()
        if isinstance(problem.forward, Simulator):
            problem.forward.check_problem(problem)

    @property
    def whitened(self) -> WhitenedProblem:
        return self.problem.whitened

    def complete(self, batch: Batch) -> Stream[Finished, None, None]:
        """Run the rows that a batch lacks, and hand them over as they finish. Whoever asked counts them."""
        with closing(self.complete_each([batch])) as results:
            yield from (finished for _, finished in results)

    def complete_each(self, batches: Iterable[Batch | None]) -> Stream[tuple[Batch, Finished], None, None]:
        """The same for batches that may overlap. A `None` among them says that no other is ready yet."""
        forward = self.problem.forward
        groups: dict[int, tuple[Batch, Tensor]] = {}  # of the calls that are under way
        indices = itertools.count()

        def jobs() -> Iterator[tuple[Tensor, int] | None]:
            for batch in batches:
                if batch is None:
                    yield None
                    continue
                for rows in self._groups(batch):
                    groups[next(indices)] = batch, rows
                    yield batch.inputs[rows], batch.seed + int(rows[0])

        if not isinstance(forward, Simulator):
            for job in filter(None, jobs()):
                _, (batch, rows) = groups.popitem()
                yield batch, Finished(rows, self._attempt(job))
            return
        with closing(forward.stream(jobs(), self.problem, owner=self.owner)) as outcomes:
            for index, outcome in outcomes:
                batch, rows = groups.pop(index)
                is_first = batch.first == 0 and not batch.outputs.isfinite().any()
                yield batch, Finished(rows, *self._judged(outcome, len(rows), is_first))

    def evaluate(self, z: Tensor) -> Tensor:
        """Whitened outputs at z (n, d_x), with their autograd history. The runs are not kept."""
        return self.whitened.observations.whitening(self._counted(z).double())

    def log_likelihood(self, states: Tensor) -> Tensor:
        """Likewise the log-density of the data, at z followed by the whitened unknowns; shape (n,)."""
        z, u = self.whitened.split(states)
        return self.whitened.observations.log_prob(self._counted(z), u)

    @autograd()
    def pull_back(self, z: Tensor, cotangents: Tensor) -> Tensor:
        """Products vᵀ∇G of the whitened model at z (n, d_x), for vectors v (m, n, d_y); shape (m n, d_x)."""
        rows = z.detach().clone().requires_grad_()
        with borrowed_globals(self.generator):
            outputs = self.evaluate(rows)
        self.gradients += len(rows) * (len(cotangents) - 1)
        products = torch.empty(len(cotangents), *rows.shape, dtype=torch.float64)
        for product, vector in zip(products, cotangents, strict=True):
            product.copy_(torch.autograd.grad(outputs, rows, vector, retain_graph=True)[0])
        return products.flatten(0, 1)

    def push_forward(self, z: Tensor, tangents: Tensor) -> Tensor:
        """Products ∇G u at one z (d_x,), for rows u (m, d_x); shape (m, d_y).

        A model that `torch.func` cannot transform gives them from its Jacobian's rows, in reverse mode.
        """
        if self._has_forward_mode:
            try:
                return in_blocks(lambda rows: self._forward_mode(z, rows), tangents, self._width)
            except (RuntimeError, NoGradients):
                self._has_forward_mode = False
        size = self.whitened.output_dim
        parts = []
        for block in blocks(size, self._width):
            units = torch.nn.functional.one_hot(torch.arange(size)[block], size).double()
            parts.append(tangents @ self.pull_back(z[None], units[:, None]).T)
        return torch.cat(parts, dim=1)

    def jacobians(self, z: Tensor) -> Tensor:
        """Jacobians of the whitened model at z (n, d_x), shape (n, d_y, d_x)."""
        return self.products(z, torch.eye(self.whitened.output_dim, dtype=torch.float64).expand(len(z), -1, -1))

    def products(self, z: Tensor, cotangents: Tensor) -> Tensor:
        """`pull_back` for a few rows at a time, with each row's own vectors (n, m, d_y); shape (n, m, d_x)."""
        size = self._capped(_JACOBIAN_ROWS)
        groups = zip(z.split(size), cotangents.split(size), strict=True)
        parts = [self.pull_back(rows, vectors.transpose(0, 1)) for rows, vectors in groups]
        return torch.cat([part.unflatten(0, (cotangents.shape[1], -1)).transpose(0, 1) for part in parts])

    @autograd()
    def linearize(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened outputs (n, d_y) and Jacobians (n, d_y, d_x), both differentiable in the model's parameters."""
        rows = z.detach().clone().requires_grad_()
        with borrowed_globals(self.generator):
            outputs = self.evaluate(rows)
        self.gradients += len(rows) * (outputs.shape[1] - 1)
        slopes = [torch.autograd.grad(total, rows, create_graph=True)[0] for total in outputs.sum(0)]
        return outputs, torch.stack(slopes, dim=1)

    @autograd()
    def require_gradients(self, advice: str) -> None:
        """Refuse a model that MCMC cannot work on, with `advice` as the way out. Costs one run at most."""
        if self.problem.stochastic:
            raise NoGradients(f"the model is stochastic, so MCMC on it has no fixed target. {advice}")
        try:
            with borrowed_globals(self.generator):
                self.evaluate(self.whitened.prior.draw(1, self.generator).requires_grad_())
        except NoGradients as error:
            raise NoGradients(f"{error}. {advice}") from None

    def has_gradients(self) -> bool:
        """Whether the model is deterministic and differentiable. Costs one run and one gradient at most."""
        try:
            self.require_gradients("")
        except NoGradients:
            return False
        return True

    def _groups(self, batch: Batch) -> list[Tensor]:
        """The rows that a batch lacks, for each call of the model."""
        forward = self.problem.forward
        alone = isinstance(forward, Simulator) and not forward.batched
        groups = list(torch.arange(len(batch.pending)).split(1 if alone else self._capped(block_size(self._width))))
        # A few rows go first, so that a wrong shape costs little; never a square block, which would hide a transpose.
        first = 3 if self.problem.output_dim == 2 else 2
        if batch.first == 0 and len(groups[0]) >= 2 * first:
            groups[:1] = groups[0][:first], groups[0][first:]
        return [rows[batch.pending[rows]] for rows in groups if batch.pending[rows].any()]

    def _capped(self, rows: int) -> int:
        """How many of so many rows one call of the model may take."""
        return min(rows, self.problem.batch_size or rows)

    def _counted(self, z: Tensor) -> Tensor:
        x = self.whitened.to_user(z)
        outputs = self._call_with_gradients(x) if x.requires_grad else self._call(x)
        self.calls += len(x)
        self.gradients += len(x) * x.requires_grad
        return outputs

    def _forward_mode(self, z: Tensor, tangents: Tensor) -> Tensor:
        def whitened(rows: Tensor) -> Tensor:
            return self.whitened.observations.whitening(self._call(self.whitened.to_user(rows)).double())

        if isinstance(self.problem.forward, Simulator):
            raise NoGradients
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):  # torch's own deprecations, on first use
            products = torch.func.jvp(whitened, (z.repeat(len(tangents), 1),), (tangents.contiguous(),))[1]
        self.calls += len(tangents)
        self.gradients += len(tangents)
        return products

    def _attempt(self, job: tuple[Tensor, int]) -> Tensor:
        with torch.no_grad(), seeded_globals(job[1]):
            return self._call(job[0])

    def _call_with_gradients(self, x: Tensor) -> Tensor:
        if isinstance(self.problem.forward, Simulator) and self.problem.forward.gradient is None:
            raise NoGradients("the model is a Simulator, which has no gradients")
        try:
            outputs = self._call(x)
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise NoGradients("the model leaves torch, so it has no gradients") from error
        if not outputs.requires_grad:
            self.calls += len(x)
            raise NoGradients("the model's outputs carry no gradients")
        return outputs

    def _call(self, x: Tensor) -> Tensor:
        size = self._capped(len(x))
        return self._call_once(x) if size == len(x) else torch.cat([self._call_once(rows) for rows in x.split(size)])

    def _call_once(self, x: Tensor) -> Tensor:
        if self.problem.forward is None:
            raise ValueError(
                "forward is None, so the model cannot be run here. Give the problem a model, or work from "
                "runs made elsewhere with an emulator."
            )
        if isinstance(self.problem.forward, Simulator) and not x.requires_grad:
            return self._simulate(self.problem.forward, x)
        try:
            with self._left_as_it_was():
                result = self.problem.forward(x.to(self.problem.device, copy=True))  # it may write into its input
        except RuntimeError as error:
            error.add_note(
                f"torchlis called the model with a {x.dtype} tensor of shape {tuple(x.shape)}. The width is the "
                "prior's; the dtype is that of the model's parameters, else the prior's."
            )
            raise
        return checked_outputs(self.problem, *read_result(result, rows=True), len(x))

    def _left_as_it_was(self) -> AbstractContextManager[None]:
        """In training mode, a layer with buffers may update them and mix the rows, and one like dropout is random."""
        model = self.problem.forward
        model = getattr(model, "__self__", model)
        modules = model.modules() if isinstance(model, nn.Module) else ()
        return evaluating(m for m in modules if not self.problem.stochastic or list(m.buffers(recurse=False)))

    def _simulate(self, simulator: Simulator, x: Tensor) -> Tensor:
        groups = [x] if simulator.batched else x.split(1)
        outcomes = dict(simulator.stream(((rows, None) for rows in groups), self.problem))
        return torch.cat([self._judged(outcomes[i], len(rows), not self.calls)[0] for i, rows in enumerate(groups)])

    def _judged(self, outcome: Outcome, count: int, is_first: bool) -> tuple[Tensor, Exception | None]:
        """The outputs of one call of a simulator, and its error. Outputs that do not fit make a failed run too.

        But before any run has succeeded, the same misfit twice is the user's slip, unless an early stop explains it.
        """
        if not isinstance(outcome, Exception):
            try:
                return checked_outputs(self.problem, *outcome, count), None
            except Mismatch as error:
                if is_first and not error.is_short and (count > 1 or str(error) in self._mismatches):
                    raise
                self._mismatches.update([str(error)] * is_first)
                outcome = error
        return failed_outputs(count, self.problem.output_dim), outcome
