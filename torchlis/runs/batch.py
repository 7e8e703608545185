"""A request for model runs, which is filled in as they finish."""

import copy
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor


class Finished(NamedTuple):
    """Some rows (k,) of a batch, their outputs (k, d_y), and what went wrong with them, if that is known."""

    rows: Tensor
    outputs: Tensor
    error: Exception | str | None = None


@dataclass(eq=False)
class Batch:
    """Model runs that can be made side by side.

    Attributes:
        inputs: In the user's units, shape (n, d_x).
        first: The id of the first row; the others follow.
        alpha: The level that the rows were drawn from, or NaN.
        seed: Added to a row's index, it seeds the global generators while that row is run.
        kept: Whether the runs join the table of all runs. Steps of MCMC do not.
        binding: Whether the asker needs these very inputs, and not just others that were drawn the same way.
        designed: Whether the rows are steps that measure slopes, and not random draws.
        spare: How many slow rows the asker could go on without, at most.
        least: How many must have succeeded for that.
        out: Once it is answered, the ids of all the job's runs that were still out then.
        outputs: Shape (n, d_y), once a row has finished.
        pending: Marks the rows that have not, shape (n,).
        errors: For the rows that failed with a known cause.
    """

    inputs: Tensor
    first: int
    alpha: float
    seed: int
    kept: bool = True
    binding: bool = False
    designed: bool = False
    spare: float = 0
    least: int = 0
    out: frozenset[int] | None = None
    outputs: Tensor = field(init=False)
    pending: Tensor = field(init=False)
    errors: dict[int, Exception | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.outputs = torch.empty(0)
        self.pending = torch.ones(len(self.inputs), dtype=torch.bool)

    @property
    def awaited(self) -> Tensor:
        """The ids of the rows that have not finished."""
        return self.first + self.pending.nonzero()[:, 0]

    @property
    def finished(self) -> Tensor:
        """The rows that have."""
        return (~self.pending).nonzero()[:, 0]

    def marks(self, ids: frozenset[int]) -> Tensor:
        """The mask (n,) of the rows that have one of these ids."""
        return torch.isin(self.first + torch.arange(len(self.inputs)), torch.tensor(list(ids), dtype=torch.long))

    def without(self, rows: Tensor) -> Self:
        """A copy in which the rows that a mask (n,) marks have not finished."""
        earlier = copy.copy(self)
        earlier.outputs = self.outputs.masked_fill(rows[:, None], torch.nan) if rows.any() else self.outputs
        earlier.pending = self.pending | rows
        return earlier

    def fill(self, finished: Finished) -> None:
        """Take in rows that have finished."""
        rows, outputs, error = finished
        if not len(self.outputs):
            self.outputs = outputs.new_full((len(self.inputs), outputs.shape[1]), torch.nan)
        self.outputs = self.outputs.to(torch.promote_types(self.outputs.dtype, outputs.dtype))
        self.outputs[rows] = outputs.to(self.outputs)
        self.pending[rows] = False
        self.errors.update({row: error for row in rows.tolist() if error is not None})


Result = TypeVar("Result")
# An algorithm that needs model runs yields a batch, and is sent it back complete, or as complete as its `spare` allows.
# So it does not matter to it whether the model runs here, or on a cluster next week.
Job = Generator[Batch, Batch, Result]
