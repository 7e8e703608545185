"""The samplers that `solve(exact=True)` is compared with."""

import math
import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchlis as tl
from benchmarks.running import alone
from torchlis.conventions.seeds import borrowed_globals, make_generator, normal, uniform
from torchlis.mcmc.convergence import measure_convergence
from torchlis.runs.runner import Runner


class Cost(NamedTuple):
    """The least bulk or tail ESS, and the CPU seconds and model calls it took. A gradient is two calls."""

    ess: float
    seconds: float
    calls: float


def _extended(draws: Tensor, warm_up: Cost, sampling: Cost, ess: int) -> Cost:
    """The cost of going on to `ess`, so that a short run's warm-up is not held against it."""
    scale = ess / measure_convergence(draws).ess
    return Cost(ess, warm_up.seconds + scale * sampling.seconds, warm_up.calls + scale * sampling.calls)


def pyro_nuts(problem: tl.InverseProblem, ess: int, steps: int = 300) -> Cost:
    """One chain with Pyro's defaults."""
    import pyro
    from pyro.distributions import Normal
    from pyro.infer import MCMC, NUTS

    calls, marks = 0, {}

    def model() -> None:
        nonlocal calls
        calls += 2
        x = pyro.sample("x", Normal(problem.prior.mean, problem.prior.stddev).to_event(1))
        pyro.sample("y", Normal(problem.forward(x), problem.noise.stddev).to_event(1), obs=problem.observation)

    def mark(kernel: NUTS, samples: dict, stage: str, index: int) -> None:
        marks[stage] = np.array([0, time.process_time() - start, calls])

    start = time.process_time()
    with borrowed_globals(make_generator(0, "pyro")):
        sampler = MCMC(NUTS(model), num_samples=steps, warmup_steps=steps, hook_fn=mark, disable_progbar=True)
        sampler.run()
    warm, total = marks.values()
    return _extended(sampler.get_samples()["x"][None], Cost(*warm), Cost(*total - warm), ess)


def numpyro_nuts(problem: tl.InverseProblem, ess: int, *, dense: bool, steps: int = 3000) -> Cost:
    """One compiled chain on a linear-exponential problem, in a new process. A short run, for free, gives its length."""
    arrays = [tensor.numpy() for tensor in (problem.forward.matrix, problem.prior.stddev, problem.observation)]
    count = math.ceil(ess * steps / _numpyro_chain(*arrays, dense, steps).ess)
    return alone(_numpyro_chain, *arrays, dense, count)


def _numpyro_chain(matrix: np.ndarray, scales: np.ndarray, data: np.ndarray, dense: bool, count: int) -> Cost:
    """Its time counts compiling and the warm-up, but no imports. Its calls leave out the warm-up's."""
    import jax
    import numpyro
    from numpyro.distributions import Normal
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()

    def model() -> None:
        z = numpyro.sample("z", Normal(np.zeros(len(scales)), 1.0))
        numpyro.sample("y", Normal(matrix @ jax.numpy.exp(scales * z), 1.0), obs=data)

    start = time.process_time()
    sampler = MCMC(NUTS(model, dense_mass=dense), num_warmup=1000, num_samples=count, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0), extra_fields=("num_steps",))
    draws, calls = np.array(sampler.get_samples()["z"]), 2 * int(sampler.get_extra_fields()["num_steps"].sum())
    seconds = time.process_time() - start
    return Cost(measure_convergence(torch.from_numpy(draws)[None]).ess, seconds, calls)


def metropolis(problem: tl.InverseProblem, draws: Tensor, kind: str, steps: int) -> Cost:
    """Four chains that start at posterior `draws` for free, with their step tuned for free to accept a quarter.

    `kind` is "pCN", "random walk", or "shaped walk", whose steps have the covariance of the draws.
    """
    runner, start = Runner(problem, make_generator(0, kind)), time.process_time()
    z = problem.whitened.prior(draws)
    shape = torch.linalg.cholesky(z.T.cov()) if kind == "shaped walk" else torch.eye(z.shape[1], dtype=z.dtype)

    def log_density(z: Tensor) -> Tensor:  # pCN keeps the prior by itself
        return -0.5 * (
            (problem.whitened.data - runner.model.evaluate(z)).square().sum(1) + (kind != "pCN") * z.square().sum(1)
        )

    z, size, kept = z[-4:], 0.05, []
    value = log_density(z)
    for step in range(-1000, steps):
        proposal = (
            z * (math.sqrt(1 - size**2) if kind == "pCN" else 1) + size * normal(runner.generator, *z.shape) @ shape.T
        )
        taken = uniform(runner.generator, 4).log() < (proposed := log_density(proposal)) - value
        z, value = proposal.where(taken[:, None], z), proposed.where(taken, value)
        if step < 0:
            size = min(size * math.exp((taken.double().mean() - 0.25) * -step / 5000), 1)
        elif step % 20 == 0:
            kept.append(z)
    seconds = time.process_time() - start
    return Cost(measure_convergence(problem.whitened.prior.inv(torch.stack(kept, dim=1))).ess, seconds, 4 * steps)
