"""The whitening that a `state_dict` describes, for a layer that was made without one."""

from collections.abc import Mapping
from itertools import count, takewhile

from torch import Tensor

from torchlis.noise.observations import OutputWhitening
from torchlis.priors.grids import CosineField
from torchlis.priors.whitening import Blocks, Diagonal, LowRank, Triangular, Whitening

# The maps that are nothing but their tensors, by the names of those.
_PLAIN: dict[frozenset[str], type[Whitening]] = {
    frozenset({"loc", "scale"}): Diagonal,
    frozenset({"loc", "tril"}): Triangular,
    frozenset({"loc", "scale", "axes", "stretch"}): LowRank,
    frozenset({"loc", "scale", "amplitudes"}): CosineField,
}
_ADVICE = "Make the layer with transform=, that of the one that was saved; or use torchlis.save and torchlis.load."


def below(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries of one submodule, by their own names."""
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def whitening_for(state: Mapping[str, Tensor], dim: int) -> Whitening:
    """The map to `dim` whitened coordinates that has this state."""
    whitening = _built(state)
    if whitening.dim != dim:
        raise RuntimeError(f"the state_dict's transform has {whitening.dim} entries, and the layer {dim}. {_ADVICE}")
    return whitening


def _built(state: Mapping[str, Tensor]) -> Whitening:
    if (kind := _PLAIN.get(frozenset(state))) is not None:
        return kind(**{name: value.clone() for name, value in state.items()})
    if parts := list(takewhile(bool, (below(state, f"parts.{index}.") for index in count()))):
        return Blocks([_built(part) for part in parts])
    if "observed" in state and (observed := state["observed"])[-1] == len(observed) - 1:
        return OutputWhitening(_built(below(state, "noise.")), observed.clone(), len(observed))
    raise RuntimeError(f"the state_dict has a transform that its tensors alone do not describe. {_ADVICE}")
