"""What derivatives, α-LIS and Riemannian Adam each give on the growth survey, by public names alone.

Every variant has draws of the prior at the same cost, bases of the same sizes, and the same network.
"""

from statistics import median

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torchlis as tl
from benchmarks.renewal.markdown import grid, number
from benchmarks.renewal.table import Rows, Table, Trial
from benchmarks.surveys import growth_problem, references, simulate

BASES = "PCA", "α-LIS", "α-LIS and Riemannian Adam"
COST = 4400  # what `solve_many` has left of 6,000 after its checks
PROBED, PRODUCTS = 660, 3  # as there: each of so many points costs its products and one more run
DIM, WIDE = 48, 128
OUTPUTS = 25  # all of them. They have the same noise, so their PCA is the one that is whitened by it
STEPS = 300  # of Riemannian Adam
JUDGED = 5  # rows, each of which is sampled for every variant


def ablate(gradients: bool) -> dict[str, tuple[float, float]]:
    """For each basis, the median error of the emulator at fresh runs, and that of the judged rows' means."""
    problem = growth_problem()
    torch.manual_seed(1)
    runs = with_products(problem) if gradients else draw(problem, COST)
    fresh = draw(problem, 1000)
    informed = from_products(problem, runs) if gradients else from_outputs(problem, runs)
    reductions = principal(problem, runs, DIM), *informed
    return {name: judge(emulate(problem, it, runs), fresh) for name, it in zip(BASES, reductions, strict=True)}


def draw(problem: tl.InverseProblem, count: int) -> tl.Runs:
    x = problem.prior.sample((count,)).double().flatten(1)
    return tl.Runs(x, problem.forward(x))


def with_products(problem: tl.InverseProblem) -> tl.Runs:
    """The first runs have products with random vectors, and the others NaN."""
    runs = draw(problem, COST - PROBED * (PRODUCTS + 1))
    vectors = torch.randn(len(runs), PRODUCTS, OUTPUTS, dtype=torch.float64)
    products = torch.full((len(runs), PRODUCTS, problem.input_dim), torch.nan, dtype=torch.float64)
    pull_back = torch.func.vjp(problem.forward, runs.inputs[:PROBED])[1]
    products[:PROBED] = torch.stack([pull_back(rows)[0] for rows in vectors[:PROBED].unbind(1)], dim=1)
    return tl.Runs(runs.inputs, runs.outputs, jacobians=products, cotangents=vectors)


def principal(problem: tl.InverseProblem, runs: tl.Runs, dim: int) -> tl.Reduction:
    return tl.reduce(problem, runs, method="pca", input_dim=dim, output_dim=OUTPUTS, progress=False)


def informed(problem: tl.InverseProblem, x: Tensor, jacobians: Tensor) -> tl.Reduction:
    """The eigenvectors of α-LIS at α = 0, from Jacobians (n, d_y, d_x) at these inputs."""
    runs = tl.Runs(x, torch.zeros(len(x), OUTPUTS))  # at α = 0 the outputs play no part
    return tl.reduce(problem, runs, gradients=jacobians, alpha=0, input_dim=DIM, output_dim=OUTPUTS, progress=False)


def from_products(problem: tl.InverseProblem, runs: tl.Runs) -> tuple[tl.Reduction, tl.Reduction]:
    """α-LIS of the products, and what `reduce` makes of them when it trains the basis with a network."""
    known = runs.derivatives
    vectors, products = (rows.view(PROBED, PRODUCTS, -1) for rows in (known.cotangents, known.products))
    trained = tl.reduce(problem, runs, alpha=0, input_dim=DIM, output_dim=OUTPUTS, progress=False)
    return informed(problem, runs.inputs[:PROBED], torch.linalg.pinv(vectors) @ products), trained


def from_outputs(problem: tl.InverseProblem, runs: tl.Runs) -> tuple[tl.Reduction, tl.Reduction]:
    """α-LIS of a network in many principal components, and that basis once it is trained on the network's errors."""
    from geoopt.optim import RiemannianAdam  # its import is slow and warns, and every table is imported with this one

    wide = emulate(problem, principal(problem, runs, WIDE), runs).requires_grad_(False)
    x = runs.inputs[:256]
    jacobians = torch.func.vmap(torch.func.jacrev(lambda row: predict(wide, row)))(x)
    start, trained = (informed(problem, x, jacobians) for _ in range(2))
    optimizer = RiemannianAdam([trained.input.basis], lr=0.3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        some = runs[torch.randperm(len(runs))[:128]]
        optimizer.zero_grad()
        (predict(wide, trained.input.decode(trained(some.inputs))) - some.outputs).norm(dim=1).mean().backward()
        optimizer.step()
        schedule.step()
    return start, trained


def emulate(problem: tl.InverseProblem, reduction: tl.Reduction, runs: tl.Runs) -> tl.ReducedLikelihood:
    """With a network that warps the means of 2 × 2 cells. The prior's mean is zero, so `decode` is linear."""
    fields = reduction.input.decode(torch.eye(reduction.input.dim)).detach().view(-1, 20, 20)
    network = tl.NeuralEmulator(coordinates=avg_pool2d(fields, 2).flatten(1))
    return tl.ReducedLikelihood(problem, reduction, network).fit(runs)


def predict(likelihood: tl.ReducedLikelihood, x: Tensor) -> Tensor:
    return likelihood.reduction.output.decode(likelihood.emulator.predict(likelihood.reduction(x)))


def judge(likelihood: tl.ReducedLikelihood, fresh: tl.Runs) -> tuple[float, float]:
    problem = likelihood.problem
    gaps = (predict(likelihood, fresh.inputs).detach() - fresh.outputs) / problem.noise.stddev
    errors = []
    for data, known in zip(simulate(problem)[:JUDGED], references("growth")[:JUDGED], strict=True):
        posed = tl.InverseProblem(problem.forward, problem.prior, problem.noise, data)
        own = tl.ReducedLikelihood(posed, likelihood.reduction, likelihood.emulator)
        errors.append(known.errors(tl.sample(own, sampler="hmc", seed=0, progress=False).samples)[0])
    return float(gaps.norm(dim=1).median()), median(errors)


def describe(rows: Rows) -> str:
    return grid(
        {"input basis": basis} | {way: " and ".join(map(number, row["fit"][0][basis])) for way, row in rows.items()}
        for basis in BASES
    )


_WAYS = {"from outputs alone": False, "with derivatives": True}
TABLE = Table({way: {"fit": [Trial(ablate, (gradients,))]} for way, gradients in _WAYS.items()}, {"ablation": describe})
