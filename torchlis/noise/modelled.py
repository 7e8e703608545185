"""Observations under an `ObservationModel`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from torchlis.conventions.labels import Labels
from torchlis.linalg.newton import Peak, maximize
from torchlis.noise.density import Density
from torchlis.noise.examine import examine, trial_points
from torchlis.noise.observation_model import ObservationModel
from torchlis.noise.observations import Observations, OutputWhitening
from torchlis.noise.working import whitened_pull, working_noise
from torchlis.priors.whitening import Whitening

_DRIFT = 0.1  # the share by which the working Gaussian's pull may differ from the true one before it is renewed
_EXACT = 1e-8  # the noise's sd over the range of the data, below which its square is lost to rounding
_MARKS, _REPLICATES = 4, 8  # rows of a fingerprint, and sets of simulated data that give a typical log-density


@dataclass
class ModelledObservations(Observations):
    """Data with the user's own density. `whitening` and `data` are a working Gaussian, which `renewed` moves.

    Attributes:
        source: The density; `None` if this comes from a file, which keeps no code.
        stored_marks: What stands for the density in a file.
    """

    source: Density | None = None
    stored_marks: Tensor | None = None

    @classmethod
    def of(cls, model: ObservationModel, observation: Tensor, labels: Labels | None) -> Self:
        """With the working Gaussian of a perfect fit, and of the unknowns' prior median."""
        density = examine(model, observation, labels)
        centre = density.unknowns.centre.clone()
        noise = working_noise(density, density.anchor, centre)
        whitening = OutputWhitening(noise, density.used.nonzero()[:, 0], len(density.used))
        whitening.labels = labels if density.is_paired else model.labels
        values = density.reference[density.used]
        return cls(
            whitening,
            noise(values + noise.inv(0 * values)),
            False,
            density.unknowns,
            centre,
            is_paired=density.is_paired,
            own_labels=None if density.is_paired else labels,
            source=density,
        )

    @property
    def density(self) -> Density:
        if self.source is None:
            raise ValueError(
                "this needs the function of the ObservationModel, but a saved file holds no code. "
                "Give it back with torchlis.load(path, problem=problem)."
            )
        return self.source

    def log_prob(self, outputs: Tensor, u: Tensor | None = None) -> Tensor:
        return self.density.log_prob(outputs.double(), self.estimate if u is None else u)

    def marks(self) -> Tensor:
        return self._marks if self.stored_marks is None else self.stored_marks

    def with_noise(self, noise: Whitening) -> Self:
        """With another working Gaussian."""
        old = self.whitening
        if self.source is None:  # a file keeps the data only as they are whitened
            values = old.noise.inv(self.data) - old.noise.inv(0 * self.data)
        else:
            values = self.source.reference[old.observed]
        whitening = OutputWhitening(noise, old.observed, old.size)
        whitening.labels = old.labels
        return replace(self, whitening=whitening, data=noise(values + noise.inv(0 * values)))

    def most_likely(self, outputs: Tensor, level: float = 1.0) -> Peak:
        """The u (k,) with the most prior × likelihood^α, in the mean of the logarithm over outputs (n, d_y).

        The outputs should be spread as the posterior's are. At the best fit alone, many parameters leave no noise.
        """
        density, rows = self.density, self.density.clamp(outputs)
        rows = rows[is_possible] if (is_possible := self.log_prob(rows).isfinite()).any() else rows[:1]
        prior = self.unknowns.prior
        return maximize(
            lambda u: level * density.log_prob(rows, u[:, None]).mean(1) + prior.log_density(u), self.estimate
        )

    def renewed(self, outputs: Tensor, level: float = 1.0, u: Tensor | None = None) -> Self:
        density, u = self.density, self.most_likely(outputs, level).point if u is None else u
        rows, whitening = density.clamp(outputs).where(density.used, density.anchor), self.whitening
        pulls = whitened_pull(whitening.noise, density.slopes(rows, u)[1][:, whitening.observed])
        if (pulls - (residuals := self.residuals(rows))).norm() < _DRIFT * residuals.norm():
            return self
        noise = working_noise(density, rows.mean(0), u)
        self._refuse_exact_fit(noise)
        return replace(self.with_noise(noise), estimate=u)

    def sample(self, outputs: Tensor, unknowns: Tensor, generator: Generator) -> Tensor:
        density = self.density
        is_known = outputs.isfinite()
        draws = density.simulate(density.clamp(outputs).where(is_known, density.anchor), unknowns, generator)
        if not self.is_paired:  # a datum that was not observed may depend on any output
            is_known = is_known.all(-1, keepdim=True) | (is_known[..., density.used].all(-1, True) & density.observed)
        return draws.where(is_known, torch.nan)

    def misfit(self, working: float, outputs: Tensor, u: Tensor, generator: Generator) -> float:
        """How much less likely the data are than simulated ones, as the RMS residual that would make Gaussian data so.

        That is taken from the typical datum, or from all together as far as the `working` residuals agree. Those alone
        would blame the wide part of a mixture, and the mean alone would blame outliers that the density expects.
        """
        density = self.density
        outputs = density.clamp(outputs.double()).where(density.used & outputs.isfinite(), density.anchor)
        copies = outputs.expand(_REPLICATES, -1, -1)
        try:
            simulated = density.simulate(copies, self.unknowns.prior.inv(u), generator)
        except (NotImplementedError, RuntimeError):  # it cannot be sampled, or not at these outputs
            return working
        gaps = density.terms(copies, u[None], simulated).mean(0) - density.terms(outputs, u)
        is_joint = gaps.shape[1] != len(density.data)
        gaps = gaps / density.observed.sum() if is_joint else gaps[:, density.observed]
        squares = 1 + 2 * gaps.nan_to_num(torch.inf)
        typical, whole = (float(part.median().clamp_min(0).sqrt()) for part in (squares, squares.mean(1)))
        return max(typical, min(whole, working))

    def _refuse_exact_fit(self, noise: Whitening) -> None:
        """With no residuals, an unknown sd sinks without end, and the posterior cannot be normalised."""
        values = self.density.data[self.density.observed]
        size = float((noise.inv(torch.ones_like(self.data)) - noise.inv(torch.zeros_like(self.data))).abs().max())
        if self.unknowns.dim and self.is_paired and size < _EXACT * float(values.max() - values.min()):
            raise ValueError(
                f"the model fits the data exactly, so the unknown noise has shrunk to an sd of {size:.0e} and has no "
                "posterior. If the data are made up, add noise to them. Otherwise state the sd, or give its prior a "
                "lower bound."
            )

    @cached_property
    def _marks(self) -> Tensor:
        outputs, u = trial_points(self.density, _MARKS)
        sizes = torch.linspace(1, 100, _MARKS, dtype=torch.float64)[:, None]  # so that the tails count too
        values = self.density.log_prob(self.density.anchor.lerp(outputs, sizes), u)
        return torch.cat([values[:, None], self.unknowns.prior.inv(u)], dim=1).detach()
