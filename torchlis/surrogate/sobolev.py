"""Training a network on a model's outputs and on its derivatives, together with the basis of its inputs.

The loss is that of a Sobolev norm, as in O'Leary-Roseberry and others, "Derivative-Informed Neural Operator".
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.contexts import autograd, quiet_imports
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.bases import orthonormalize
from torchlis.surrogate.neural import JUDGED_EVERY, NeuralEmulator, half_whitening, learning_rate
from torchlis.surrogate.sensitivities import Lesson
from torchlis.surrogate.soap import Soap

_BATCH = 128  # runs, and again products. A product costs three times as much as a run
_BASIS_RATE = 0.25  # times the network's. On 400 inputs, 2 raised the squared error by a quarter, and this kept it
_DECAY = 1e-4  # of the layers. There, ten times more left a squared error of 16, this 11, and ten times less 15


@autograd()
def fit_network(network: NeuralEmulator, lesson: Lesson, basis: Tensor | None = None) -> Tensor:
    """Fit a network to a lesson, in place. It sees the inputs in a basis, which is returned.

    Args:
        basis: Orthonormal columns (k, r) to start from, which Riemannian Adam moves as the network learns. With `None`
            the inputs stay as they are.
    """
    pupil = _Pupil(width=network.width, steps=network.steps, coordinates=network.coordinates, seed=network.seed)
    basis = pupil.learn(lesson, torch.eye(lesson.inputs.shape[1], dtype=torch.float64) if basis is None else basis)
    pupil.fit(lesson.inputs @ basis, lesson.outputs, weights=lesson.weights, held_out=lesson.held)
    network.load_state_dict(pupil.state_dict())
    return basis


class _Pupil(NeuralEmulator):
    """A network whose layers are trained by `learn`, so that `fit` only adjusts the last and measures the scatter."""

    def learn(self, lesson: Lesson, start: Tensor) -> Tensor:
        """Train the layers on what a linear fit leaves. Returns the basis (k, r) that they belong to."""
        generator = make_generator(self.seed, "emulator")
        weights = lesson.weights / lesson.weights.max()
        lesson = replace(lesson, inputs=lesson.inputs - weights @ lesson.inputs / weights.sum(), weights=weights)
        self._initialise(lesson.inputs @ start, weights, generator)
        offset, slope = lesson.in_basis(start).linear_fit()
        residuals = lesson.outputs - offset - lesson.inputs @ start @ slope
        axes, spread = half_whitening(residuals, weights, 1e-20)
        outputs = (lesson.outputs - offset) @ axes / spread
        scaled = replace(lesson, outputs=outputs, sensitivities=lesson.sensitivities.of_outputs(axes * spread))
        trend = self.scale[:, None] * slope @ axes / spread
        head = pad(trend, (0, 0, 0, len(self.first) + self.width - len(trend)))
        basis, head = self.float()._descend_together(scaled, start.float(), head.float(), generator)
        self._head = head[:-1].double() * spread @ axes.T
        self._layers = {name: value.clone() for name, value in self.state_dict().items() if value.numel()}
        return orthonormalize(basis.double())

    def _train(self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> Tensor:
        self._store(**self._layers)
        return self._head

    def _descend_together(
        self, lesson: Lesson, start: Tensor, trend: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Keep the layers that did best on the held runs. Returns their basis, and the last layer with its bias."""
        basis, turner = _on_stiefel(start)
        head = torch.zeros_like(trend, requires_grad=True)
        matrices = [self.shared_warp, self.own_warps, self.first, self.second, head]
        trained = [*matrices, basis] if basis.requires_grad else matrices
        optimizers = [Soap(matrix.detach()) for matrix in matrices]

        def predict(inputs: Tensor) -> Tensor:
            return pad(self._features(inputs @ basis), (0, 1), value=1) @ (trend + head)

        loss = _Loss(lesson, predict, generator)
        best = [tensor.detach().clone() for tensor in trained]
        least = loss.held()
        for step in range(self.steps):
            decay = _DECAY * sum(matrix.square().sum() for matrix in matrices[2:])
            gradients = [part.nan_to_num(0.0, 0.0, 0.0) for part in torch.autograd.grad(loss() + decay, trained)]
            rate = learning_rate(step, self.steps)
            for optimizer, gradient in zip(optimizers, gradients, strict=False):
                optimizer.step(gradient, rate)
            if basis.requires_grad:
                basis.grad = gradients[-1]
                turner.param_groups[0]["lr"] = _BASIS_RATE * rate
                turner.step()
            if (self.steps - step - 1) % JUDGED_EVERY == 0 and (score := loss.held()) < least:
                best = [tensor.detach().clone() for tensor in trained]
                least = score
        for tensor, value in zip(trained, best, strict=True):
            tensor.detach().copy_(value)
        return basis.detach(), trend + head.detach()


class _Loss:
    """For random batches: mean ln(e + median e) over the squared errors e of the outputs, and so of the products.

    It is like Student's, so that far runs do not take the network's capacity. Neither part has units to be weighed by.
    """

    def __init__(self, lesson: Lesson, predict: Callable[[Tensor], Tensor], generator: Generator) -> None:
        self.lesson = lesson
        self.predict = predict
        self.generator = generator
        self.rows = (~lesson.held & (lesson.weights > 0)).nonzero()[:, 0]
        self.taught = lesson.taught.take(lesson.weights[lesson.taught.rows] > 0)
        self.inputs = lesson.inputs.float()
        self.outputs = lesson.outputs.float()

    def __call__(self) -> Tensor:
        rows = self.rows[self._batch(len(self.rows))]
        loss = self._robust(self.predict(self.inputs[rows]) - self.outputs[rows], rows)
        if not len(chosen := self._batch(len(self.taught.rows))):
            return loss
        rows = self.taught.rows[chosen]
        points = self.inputs[rows].requires_grad_()
        cotangents = self.taught.cotangents[chosen].float()
        products = torch.autograd.grad(self.predict(points), points, cotangents, create_graph=True)[0]
        return loss + self._robust(products - self.taught.products[chosen].float(), rows)

    @torch.no_grad()
    def held(self) -> float:
        """The score of the outputs at the held runs."""
        held = self.lesson.held
        return self.lesson.score(self.predict(self.inputs[held]) - self.outputs[held])

    def _batch(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator)[:_BATCH]

    def _robust(self, gaps: Tensor, rows: Tensor) -> Tensor:
        errors = self.lesson.weights[rows].float() * gaps.square().sum(1)
        return (errors + errors.detach().median() + 1e-20).log().mean()


def _on_stiefel(start: Tensor) -> tuple[Tensor, Any]:
    """A basis (k, r) as a parameter, and its optimiser. All bases of the whole space serve alike, so those stay."""
    with quiet_imports():
        import geoopt

    moves = start.shape[1] < len(start)
    basis = geoopt.ManifoldParameter(start.contiguous(), manifold=geoopt.EuclideanStiefel(), requires_grad=moves)
    return basis, geoopt.optim.RiemannianAdam([basis])
