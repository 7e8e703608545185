"""The questions that follow a calibration: what conflicts, what was learned, and what to measure next.

Each function returns a pandas DataFrame, and none runs the model.
"""

from torchlis.analysis.conflicts import residuals
from torchlis.analysis.learned import information
from torchlis.analysis.worth import data_worth

__all__ = ["data_worth", "information", "residuals"]
