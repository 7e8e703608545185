"""A case in standard normal coordinates, with its runs counted."""

import numpy as np
from scipy.special import ndtr

from benchmarks.catalog.case import Case, Gaussian


class NormalScores:
    def __init__(self, case: Case):
        self.case, self.dim, self.runs = case, len(case.names), 0
        if isinstance(case.prior, Gaussian):
            values, axes = np.linalg.eigh(case.prior.cov)
            self.root = axes[:, ::-1] * np.sqrt(values[::-1].clip(0))

    def to_user(self, z):
        """(n, d) -> (n, d)."""
        if isinstance(self.case.prior, Gaussian):
            return self.case.prior.mean + z @ self.root.T
        columns = zip(self.case.prior, z.T, strict=True)
        return np.column_stack([np.where(v < 0, p.ppf(ndtr(v)), p.isf(ndtr(-v))) for p, v in columns])

    def residuals(self, z):
        """Of the known version, in noise sd; (n, d) -> (n, outputs)."""
        self.runs += len(z)
        return self.case.residuals(self.to_user(z))
