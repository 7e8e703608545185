"""What stands for the model in a reduction's bases: an emulator, or the model itself on the reduced inputs."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlis.linalg.bases import reject
from torchlis.mcmc.densities import ClosedForm, LogDensity
from torchlis.noise.modelled import ModelledObservations
from torchlis.noise.observations import Observations
from torchlis.problem.whitened import WhitenedProblem
from torchlis.runs.model import Model, NoGradients
from torchlis.surrogate.linear import Frozen
from torchlis.surrogate.predictions import log_likelihood, predicted_mean
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.single import frozen_single

# Each takes the log-likelihoods (n, m) at m draws of the discarded directions.
AVERAGES: dict[str, Callable[[Tensor], Tensor]] = {
    "likelihood": lambda values: values.logsumexp(1) - math.log(values.shape[1]),
    "sqrt": lambda values: 2 * ((values / 2).logsumexp(1) - math.log(values.shape[1])),
    "log": lambda values: values.mean(1),
    "output": lambda values: values[:, 0],
}


@dataclass(eq=False)
class EmulatedModel:
    """An emulator between an input basis U (d_x, r) and an output basis V (d_y, s). Reduced inputs are rows (n, r).

    Attributes:
        data: The reduced data y_s, shape (s,); or (n, s), for the `log_likelihood` of each row by its own.
        offset: The typical whitened outputs outside V, shape (d_y,).
    """

    problem: WhitenedProblem
    input_basis: Tensor
    output_basis: Tensor
    data: Tensor
    emulator: nn.Module
    offset: Tensor | float

    def predict(self, reduced: Tensor) -> Tensor:
        """The mean of the reduced outputs, shape (n, s)."""
        return predicted_mean(self.emulator(cast(reduced, self.emulator)), (reduced.shape[0], self.data.shape[-1]))

    def outputs(self, reduced: Tensor) -> Tensor:
        """The mean of the outputs in the user's units, shape (n, d_y); NaN where nothing is observed."""
        return self.problem.observations.whitening.inv(self.offset + self.predict(reduced) @ self.output_basis.T)

    def log_likelihood(self, reduced: Tensor) -> Tensor:
        """Of the reduced data, with the emulator's own error as more noise; shape (n,)."""
        prediction = self.emulator(cast(reduced, self.emulator))
        # `len` would fix the batch size of an exported program.
        return log_likelihood(prediction, self.data, reduced.shape[0], self.problem.observations)

    def log_density(self) -> LogDensity:
        """`log_likelihood` for a sampler. The emulators that "auto" chooses give its gradient in closed form."""
        emulator = self.emulator
        observations = self.problem.observations
        if not isinstance(emulator, Restricted):
            return self.log_likelihood
        variances = 1 + observations.beyond_noise(emulator.variances.double())
        whitener = emulator.scatter_axes.double() / variances.sqrt()
        if (predict := emulator.frozen(whitener)) is None:
            return self.log_likelihood
        data = self.data @ whitener
        peak = -0.5 * (2 * math.pi * variances).log().sum()

        def with_gradient(predict: Frozen, reduced: Tensor) -> tuple[Tensor, Tensor]:
            outputs, pull_back = predict(reduced)
            residuals = data - outputs
            return peak.sub(torch.linalg.vecdot(residuals, residuals), alpha=0.5), pull_back(residuals)

        single = frozen_single(emulator, whitener)
        coarse = single and ClosedForm(self.log_likelihood, partial(with_gradient, single))
        return ClosedForm(self.log_likelihood, partial(with_gradient, predict), coarse=coarse)


class ProjectedModel(NamedTuple):
    """The model between the same bases, with the discarded inputs at each of the rows `complement` (m, d_x)."""

    model: Model
    input_basis: Tensor
    output_basis: Tensor
    data: Tensor
    complement: Tensor
    average: str
    observation: Tensor | None = None  # as in `EmulatedDensity`

    def log_likelihood(self, positions: Tensor) -> Tensor:
        """Of the reduced data, averaged over the complement; shape (n,). An `ObservationModel` gets all outputs."""
        reduced, u = self.model.whitened.split(positions)
        observations = self.model.whitened.observations
        z = (reduced @ self.input_basis.T)[:, None] + reject(self.complement, self.input_basis)
        predicted = self._evaluate(z.flatten(0, 1), reduced.requires_grad).unflatten(0, z.shape[:2])
        if self.average == "output":
            predicted = predicted.mean(1, keepdim=True)
        if isinstance(observations, ModelledObservations):
            data = None if self.observation is None else self.observation[:, None]
            outputs = observations.whitening.inv(predicted)
            return AVERAGES[self.average](observations.density.log_prob(outputs, u[:, None], data))
        outputs = predicted @ self.output_basis
        rows = outputs.flatten(0, 1)
        data = self.data[..., None, :].expand_as(outputs).flatten(0, 1)
        return AVERAGES[self.average](log_likelihood(rows, data, len(rows), observations).view(predicted.shape[:2]))

    def log_density(self) -> LogDensity:
        """`log_likelihood` for a sampler."""
        return self.log_likelihood

    def _evaluate(self, z: Tensor, needs_gradients: bool) -> Tensor:
        if not needs_gradients:  # only the basis asks for them, so a model that has none still gives values
            with suppress(NoGradients):
                return self.model.evaluate(z)
        return self.model.evaluate(z if needs_gradients else z.detach())


def cast(rows: Tensor, emulator: nn.Module) -> Tensor:
    """Into the dtype and onto the device of an emulator's parameters, if it has any."""
    return rows.to(next(emulator.parameters(), rows))


def whiten_data(observations: Observations, values: Tensor) -> Tensor:
    """Other data (..., d_y) in the coordinates of `observations.data`, on their own device."""
    whitening = observations.whitening
    if not values.is_cpu:
        whitening = copy.deepcopy(whitening).to(values.device)
    return whitening(values) - whitening(values.new_zeros(whitening.size))
