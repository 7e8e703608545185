"""`save` and `load`: one safetensors file, whose metadata describe the rest in JSON."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import nn

from torchlis.conventions.arguments import check_type, describe
from torchlis.conventions.contexts import autograd
from torchlis.files.atomic import replacing
from torchlis.problem.problem import InverseProblem
from torchlis.storage.kinds import KINDS, THINGS
from torchlis.storage.tree import Reader, Refusal, Writer

FORMAT = 5


def save(thing: Any, path: str | os.PathLike) -> None:
    """Write runs, a subspace, a reduction, an emulator of ours, a likelihood or a posterior to one file.

    The file is replaced whole or not at all. It holds numbers and names, and none of the user's code.
    """
    if not isinstance(thing, THINGS):
        raise TypeError(
            f"save takes Runs, a Subspace, a Reduction, one of our emulators, a ReducedLikelihood or a Posterior; "
            f"got {describe(thing)}."
        )
    writer = Writer(KINDS)
    description = json.dumps({"format": FORMAT, "thing": writer.write(thing)}, allow_nan=False)
    with replacing(Path(path)) as draft:
        draft.touch()
        mode = draft.stat().st_mode  # safetensors would keep the file from everyone else
        safetensors.torch.save_file(writer.tensors, draft, {"torchlis": description})
        draft.chmod(mode)


@autograd()
def load(path: str | os.PathLike, *, problem: InverseProblem | None = None, emulator: nn.Module | None = None) -> Any:
    """Read what `save` wrote. No code is run, and the file is not changed.

    Args:
        path: The file.
        problem: Supplies what is the user's own code: the model, and a prior that is known only by its density or
            has a transform of its own. It is refused if it is not the problem that was saved.
        emulator: For a likelihood with the user's own emulator, an instance to load its `state_dict` into.
    """
    if problem is not None:
        check_type(problem, "problem", InverseProblem)
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            if "torchlis" not in (metadata := file.metadata() or {}):
                raise Refusal("it was not written by torchlis.save. Read it with the program that wrote it.")
            description = json.loads(metadata["torchlis"])
            if description["format"] > FORMAT:
                raise Refusal(f"its format, {description['format']}, is newer than {FORMAT}. Upgrade torchlis.")
            return Reader(KINDS, file, problem, emulator).read(description["thing"])
    except Refusal as refusal:
        raise ValueError(f"{path} cannot be loaded: {refusal}") from None
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, or was not written by torchlis.save ({error}). Restore it from a copy."
        ) from None
