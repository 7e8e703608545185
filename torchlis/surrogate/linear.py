"""What our emulators share: learned features, a ridge fit on them, and a scatter from held-out errors."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.arguments import as_tensor, as_vectors
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.scatter import measure_scatter
from torchlis.surrogate.predictions import AxisNormal

# A fixed map of rows (n, r) to rows (n, s). It also returns its pull-back, from rows v (n, s) to vᵀ∇ (n, r).
Frozen = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
# The one-standard-error rule. A tiny penalty often wins by chance, and curved features then invent modes off the runs.
_CAUTION = 1.0


def every_sixth(count: int) -> Tensor:
    """The usual mask of held-out rows."""
    return torch.arange(count) % 6 == 1


class LinearEmulator(nn.Module):
    """A ridge fit on features of x_r: here x_r itself, and in subclasses what `_train` has learned.

    Called on (..., r), it returns the distribution N(m(x), (1 + h(x)) Σ) of one new run, with event shape (s,).
    The leverage h grows away from the runs, and Σ is measured on leave-one-out errors.

    Attributes:
        errors: The error at each run of a fit that leaves it out, shape (n, s).
    """

    centre: Tensor
    errors: Tensor
    feature_centre: Tensor
    leverage: Tensor
    penalty: Tensor
    axes: Tensor
    variances: Tensor
    slope: nn.Parameter
    offset: nn.Parameter

    def __init__(self, *, seed: int | None = 0) -> None:
        super().__init__()
        make_generator(seed, "emulator")  # a bad seed is refused now
        self.seed = seed
        self._declare(buffers="centre errors feature_centre leverage penalty axes variances", parameters="slope offset")

    @autograd()
    def fit(self, inputs: Any, outputs: Any, *, weights: Any = None, held_out: Any = None) -> Self:
        """Learn from runs, forgetting any earlier fit.

        Args:
            inputs: x_r, shape (n, r).
            outputs: y_s, shape (n, s).
            weights: On the squared errors, shape (n,). The distribution is that of a run with the largest weight.
            held_out: A mask (n,) of runs that had no part in choosing the subspaces. The features are
                learned without them, and the scatter is measured on them alone.
        """
        dtype = self.slope.dtype
        device = self.slope.device
        inputs, outputs, weights, judged = _read_runs(inputs, outputs, weights, held_out)
        judged = self._default_held_out(len(inputs)) if judged is None else judged
        taught = torch.ones_like(weights, dtype=torch.bool) if judged is None else ~judged
        votes = weights if judged is None else weights * judged
        self.to_empty(device="cpu").double()
        self._store(centre=weights @ inputs / weights.sum())
        inputs = inputs - self.centre
        start = self._train(inputs, outputs, weights, taught, make_generator(self.seed, "emulator"))
        with torch.no_grad():
            features = self._features(inputs)
            start = features.new_zeros(features.shape[1], outputs.shape[1]) if start is None else start
            caution = _CAUTION * (features.shape[1] > inputs.shape[1])
            fit = fit_ridge(features, outputs - features @ start, weights=weights, judges=votes, caution=caution)
            inflation = fit.inflation + self._unexplained(features) / fit.penalty
            variances, axes = measure_scatter((fit.errors / inflation.sqrt()[:, None])[votes > 0], votes[votes > 0])
        self._store(slope=start + fit.slope, offset=fit.offset + fit.centre @ start, feature_centre=fit.centre)
        self._store(leverage=fit.leverage, penalty=torch.tensor(fit.penalty, dtype=torch.float64))
        self._store(errors=fit.errors, axes=axes, variances=variances.clamp_min(1e-300))
        return self.to(device, dtype)

    def forward(self, inputs: Any) -> AxisNormal:
        """The distribution of a new run at each of the inputs (..., r)."""
        features = self._read_features(inputs)
        centred = features - self.feature_centre
        leverage = (centred @ self.leverage).square().sum(-1) + self._unexplained(features) / self.penalty
        return AxisNormal(self.offset + centred @ self.slope, self.axes, (1 + leverage[..., None]) * self.variances)

    def predict(self, inputs: Any) -> Tensor:
        """The mean alone, (..., r) -> (..., s)."""
        return self.offset + (self._read_features(inputs) - self.feature_centre) @ self.slope

    @torch.no_grad()
    def frozen(self, matrix: Tensor) -> Frozen | None:
        # For samplers: x ↦ predict(x) @ matrix as it now is, in float64; `None` if autograd has to do.
        slope = self.slope.to(matrix) @ matrix
        centre = self.centre
        offset = self.offset.to(matrix) @ matrix - self.feature_centre.to(matrix) @ slope
        if centre.dtype != torch.float64 or (centred := self._freeze(slope)) is None:
            return None

        def predict(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            outputs, pull_back = centred(inputs - centre)
            return outputs.add_(offset), pull_back

        return predict

    def _freeze(self, slope: Tensor) -> Frozen | None:
        """features(x) @ slope for centred x, with derivatives in closed form; `None` if a subclass has given none."""
        if type(self) is not LinearEmulator:
            return None
        return lambda inputs: (inputs @ slope, lambda rows: rows @ slope.T)

    def extra_repr(self) -> str:
        return f"inputs={len(self.centre)}, outputs={len(self.offset)}" if self.slope.numel() else "not fitted"

    def _read_features(self, inputs: Any) -> Tensor:
        if not self.slope.numel():
            raise ValueError(
                f"this {type(self).__name__} has not been fitted. Call fit first, or likelihood.fit(runs)."
            )
        return self._features(as_vectors(inputs, "inputs", len(self.centre)).to(self.centre) - self.centre)

    def _default_held_out(self, count: int) -> Tensor | None:
        """Features with few parameters cannot learn single runs, so they need no runs held out."""
        return None

    def _train(
        self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator
    ) -> Tensor | None:
        """Learn features from the centred inputs that `taught` marks. May return a slope to shrink towards."""
        return None

    def _features(self, inputs: Tensor) -> Tensor:
        return inputs

    def _unexplained(self, features: Tensor) -> Tensor:
        """The prior variance that the features leave out, shape (...)."""
        return features.new_zeros(features.shape[:-1])

    def _declare(self, *, buffers: str = "", parameters: str = "") -> None:
        """Register tensors whose shapes are known only after a fit."""
        for name in buffers.split():
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))
        for name in parameters.split():
            self.register_parameter(name, nn.Parameter(torch.empty(0, dtype=torch.float64)))

    def _store(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            value = tensor.detach().to(getattr(self, name)).contiguous().clone()
            setattr(self, name, nn.Parameter(value) if name in self._parameters else value)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        own = {**self._parameters, **self._buffers}
        given = {name: state[prefix + name] for name in own if prefix + name in state}
        self._store(**{name: value for name, value in given.items() if value.shape != getattr(self, name).shape})
        super()._load_from_state_dict(state, prefix, *rest)


def _read_runs(inputs: Any, outputs: Any, weights: Any, held_out: Any) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    x = as_tensor(inputs, "inputs").cpu().double()
    y = as_tensor(outputs, "outputs").cpu().double()
    if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
        raise ValueError(
            f"inputs has shape {tuple(x.shape)} and outputs {tuple(y.shape)}; expected (n, r) and (n, s), "
            "one row per run."
        )
    if not (x.isfinite().all() and y.isfinite().all()):
        raise ValueError("inputs or outputs holds NaN or Inf. Leave those runs out, as likelihood.fit(runs) does.")
    w = x.new_ones(len(x)) if weights is None else as_tensor(weights, "weights").cpu().double()
    mask = None if held_out is None else as_tensor(held_out, "held_out").cpu().bool()
    for name, column in ("weights", w), ("held_out", mask):
        if column is not None and column.shape != (len(x),):
            raise ValueError(f"{name} has shape {tuple(column.shape)}; expected ({len(x)},), one entry per run.")
    if not (w.isfinite() & (w >= 0)).all():
        raise ValueError("weights holds a negative, NaN or infinite number. Give finite weights of zero or more.")
    kept = w > 0
    if kept.sum() < 4:
        raise ValueError(f"an emulator cannot be fitted to {int(kept.sum())} runs with weight. Give at least 4.")
    if mask is not None and not (mask[kept].any() and (~mask[kept]).sum() > 2):
        raise ValueError("held_out must mark at least one run, and leave at least three unmarked.")
    return x[kept], y[kept], w[kept] / w.max(), None if mask is None else mask[kept]
