"""The table of model runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count, as_tensor, describe
from torchlis.conventions.labels import Labels, arrange, in_row_order, read_labelled, row_labels
from torchlis.conventions.seeds import make_generator
from torchlis.runs.derivatives import Derivatives, read_derivatives, stack_derivatives

_COLUMNS = "inputs", "outputs", "alphas", "ids", "failed", "designed"
_LATEST = 100  # runs, which are enough for their quantiles
_SAME_LEVEL = 1e-6  # relative, so that a level written in float32 is found


class Runs:
    """A table of model runs in the user's units, one row for each.

    The columns of a DataFrame, a DataArray or a dict keep their labels, by which they are matched to a problem's.

    Args:
        inputs: Parameters x, shape (n, d_x).
        outputs: Model outputs G(x), shape (n, d_y).
        alphas: The level α in [0, 1] of the tempered posterior that each row was drawn from,
            shape (n,), NaN for none. One number serves all rows.
        jacobians: ∂G/∂x at each run, shape (n, d_y, d_x), in the order of the rows and columns above. An emulator
            learns from them too. A row with NaN is left out, so some runs may have none.
        cotangents: Vectors v, shape (n, q, d_y), if `jacobians` holds only the products vᵀ ∂G/∂x, shape (n, q, d_x).
            An adjoint code or a backward pass gives one such product.

    Attributes:
        ids: A different whole number for each row, which selecting keeps; shape (n,).
        failed: Whether a run returned NaN or Inf, shape (n,). Such rows are kept here and left
            out of every fit, unless they lack only a few of a problem's outputs. Set an entry to leave a run out.
        designed: Whether a row is a step from an earlier one, placed to measure a slope, and not a random draw;
            shape (n,).
        derivatives: The Jacobians' rows or products, which follow their runs when those are selected or stacked; or
            `None` if there are none.
    """

    labels: tuple[Labels | None, Labels | None] = None, None
    derivatives: Derivatives | None = None

    def __init__(
        self, inputs: Any, outputs: Any, *, alphas: Any = None, jacobians: Any = None, cotangents: Any = None
    ) -> None:
        self.inputs, names = _table(inputs, "inputs")
        self.outputs, labels = _table(outputs, "outputs")
        count = len(self.inputs)
        order = row_labels(inputs)
        self.labels = (names, labels)
        if len(self.outputs) != count:
            raise ValueError(
                f"inputs has shape {tuple(self.inputs.shape)} and outputs {tuple(self.outputs.shape)}; "
                "both need one row per run. Transpose them?"
            )
        self.outputs = in_row_order(self.outputs, row_labels(outputs), order)
        if not self.inputs.isfinite().all():
            raise ValueError("inputs holds NaN or Inf. Only outputs may: remove those rows.")
        levels = as_tensor(torch.nan if alphas is None else alphas, "alphas").double()
        if levels.shape not in ((), (count,)):
            raise ValueError(f"alphas has shape {tuple(levels.shape)}; expected ({count},), or one number.")
        if (outside := levels[(levels < 0) | (levels > 1)]).numel():
            raise ValueError(f"alphas holds {float(outside[0]):g}; levels lie in [0, 1], or are NaN for none.")
        self.alphas = in_row_order(levels.expand(count), row_labels(alphas), order).clone()
        self.ids = torch.arange(count)
        self.failed = ~self.outputs.isfinite().all(1)
        self.designed = torch.zeros(count, dtype=torch.bool)
        self.derivatives = read_derivatives(jacobians, cotangents, count, self._widths(), self.labels)

    @property
    def levels(self) -> Tensor:
        """The different levels, in rising order."""
        return self.alphas[~self.alphas.isnan()].unique()

    def select(self, *, alpha: Any = "all", size: int | None = None, seed: int | None = 0) -> "Runs":
        """Take some of the rows.

        Args:
            alpha: One level, a pair (low, high) with both ends included, or "all".
            size: Keep this many successful rows of each level, chosen at random; all, if it has fewer.
            seed: Fixes that choice.
        """
        everything = isinstance(alpha, str) and alpha == "all"
        chosen = self[slice(None) if everything else at_levels(self.alphas, alpha, "alpha")]
        if size is None:
            return chosen
        size = as_count(size, "size")
        order = torch.randperm(len(chosen), generator=make_generator(seed, "select"))
        order = order[~chosen.failed[order]]
        keys = chosen.alphas[order].nan_to_num(-1.0)
        return chosen[torch.cat([order[:0], *(order[keys == key][:size] for key in keys.unique())]).sort().values]

    def __getitem__(self, rows: Any) -> "Runs":
        """The rows picked by a number, a slice, a mask or a list of numbers."""
        rows = torch.arange(len(self))[rows].reshape(-1)
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        derivatives = self.derivatives and self.derivatives.of_runs(rows)
        return from_columns(columns | {"labels": self.labels, "derivatives": derivatives})

    def __add__(self, other: "Runs") -> "Runs":
        """Stack two tables. If they share ids, the second one's rows get new ones."""
        if not isinstance(other, Runs):
            return NotImplemented
        if self._widths() != other._widths():
            raise ValueError(f"cannot add {other} to {self}: they need the same numbers of inputs and outputs.")
        sides = zip((other.inputs, other.outputs), other.labels, self.labels, strict=True)
        inputs, outputs = (arrange(*side, "the second table", "the first") for side in sides)
        labels = self.labels[0] or other.labels[0], self.labels[1] or other.labels[1]
        ours, theirs = (runs.derivatives and runs.derivatives.arranged(labels) for runs in (self, other))
        first = vars(self) | {"labels": labels, "derivatives": ours}
        second = vars(other) | {"inputs": inputs, "outputs": outputs, "derivatives": theirs}
        both = stack_runs([from_columns(first), from_columns(second)])
        if torch.isin(other.ids, self.ids).any():
            both.ids[len(self) :] = self.ids.max() + 1 + torch.arange(len(other))
        return both

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        inputs, outputs = self._widths()
        products = f", {len(self.derivatives.products)} derivative products" if self.derivatives else ""
        return (
            f"Runs({len(self)} rows, {inputs} inputs, {outputs} outputs, "
            f"{len(self.levels)} levels, {int(self.failed.sum())} failed{products})"
        )

    def _widths(self) -> tuple[int, int]:
        return self.inputs.shape[1], self.outputs.shape[1]


def at_levels(alphas: Tensor, alpha: Any, name: str) -> Tensor:
    """Mark the entries of `alphas` at one level, within a pair (low, high), or at "all" levels."""
    if isinstance(alpha, str) and alpha == "all":
        return ~alphas.isnan()
    ends = torch.empty(0) if isinstance(alpha, str) else as_tensor(alpha, name).double().flatten()
    if len(ends) not in (1, 2) or not 0 <= ends[0] <= ends[-1] <= 1:
        raise ValueError(
            f'{name} must be a level in [0, 1], a pair (low, high) of them, or "all"; got {describe(alpha)}.'
        )
    mask = (alphas >= ends[0] * (1 - _SAME_LEVEL)) & (alphas <= ends[-1] * (1 + _SAME_LEVEL))
    if not mask.any():
        levels = ", ".join(f"{level:.6g}" for level in alphas[~alphas.isnan()].unique()) or "none"
        raise ValueError(
            f"{name}={alpha} was never sampled: the levels of the runs are {levels}. "
            "Use one of those, or pass the level in `alphas` when making the runs."
        )
    return mask


def _table(value: Any, name: str) -> tuple[Tensor, Labels | None]:
    table, labels = read_labelled(value, name, rows=True)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {tuple(table.shape)}; expected (n, d), one row per run.")
    return (table[:, None] if table.ndim == 1 else table).detach().cpu(), labels


def stack_runs(tables: Sequence[Runs]) -> Runs:
    """Put tables below each other, with the ids that they have, under the labels of the first."""
    columns = {name: torch.cat([getattr(table, name) for table in tables]) for name in _COLUMNS}
    derivatives = stack_derivatives([table.derivatives for table in tables], [len(table) for table in tables])
    return from_columns(columns | {"labels": tables[0].labels, "derivatives": derivatives})


def from_columns(columns: Mapping[str, Any]) -> Runs:
    """A table of these very tensors, with no copy and no check."""
    runs = object.__new__(Runs)
    vars(runs).update(columns)
    return runs


def latest_outputs(runs: Runs) -> Tensor:
    """Those of the last runs that succeeded and share a level, up to 100. After `solve` they are at the draws."""
    good = (~runs.failed).nonzero()[:, 0]
    at_draws = good[runs.alphas[good] == 1]
    if len(at_draws) and runs.alphas[good[-1]].isnan() and not runs.designed[good[-1]]:
        good = at_draws  # after `solve_many`, the later ones checked other observations
    alphas = runs.alphas[good].nan_to_num(-1.0)
    return runs.outputs[good[(alphas == alphas[-1]).flip(0).cumprod(0).flip(0).bool()][-_LATEST:]].double()
