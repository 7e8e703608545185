"""Pictures of subspaces, posteriors and checks.

Each function returns its matplotlib figure and shows nothing. A notebook displays it as a cell's result, and
`savefig` writes it. To draw into a figure of your own, pass `ax=`: one `Axes`, or as many as there are panels.
"""

from torchlis.plot.checks import emulator, fit, progress
from torchlis.plot.outputs import predictions
from torchlis.plot.parameters import bands, field, marginals, pairs
from torchlis.plot.subspaces import directions, spectra

__all__ = [
    "bands",
    "directions",
    "emulator",
    "field",
    "fit",
    "marginals",
    "pairs",
    "predictions",
    "progress",
    "spectra",
]
