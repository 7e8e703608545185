"""The cost and accuracy of `solve(exact=True)`, with all its set-up counted, beside other samplers.

Our figures are medians over seeds. Each of the other samplers is run once.

python -m benchmarks.exact linexp poisson darcy coompana dimensions
"""

import time
import warnings
from statistics import median
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks import problems
from benchmarks.running import run_parts
from benchmarks.samplers import Cost, metropolis, numpyro_nuts, pyro_nuts
from torchlis.conventions.seeds import make_generator, normal

SEEDS = range(3)


def solve(title: str, problem: tl.InverseProblem, **options: Any) -> tuple[list[tl.Posterior], Cost]:
    """The posterior of each seed, and the median cost."""
    posteriors, costs = [], []
    for seed in SEEDS:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is printed
            posteriors.append(tl.solve(problem, exact=True, seed=seed, **options))
        facts = posteriors[-1].diagnostics
        costs.append(Cost(facts.ess, time.process_time() - start, facts.model_runs + facts.model_gradients))
        print(f"{title}, seed {seed}: {facts.verdict}, R-hat {facts.r_hat:.3f}, {facts.model_gradients} gradients")
    cost = Cost(*map(median, zip(*costs, strict=True)))
    report("solve", cost, cost)
    return posteriors, cost


def report_errors(name: str, posteriors: list[tl.Posterior]) -> None:
    truth = problems.reference(name, 0)
    errors = [(*truth.errors(each.samples), float((each.std / truth.sd - 1).abs().max())) for each in posteriors]
    print("  mean error {:.3f}, spread error {:.3f}, worst sd off by {:.0%}".format(*np.median(errors, axis=0)))


def report(name: str, cost: Cost, ours: Cost) -> None:
    (speed, thrift), (our_speed, our_thrift) = ((c.ess / c.seconds, 1000 * c.ess / c.calls) for c in (cost, ours))
    print(
        f"  {name}: ESS {cost.ess:.0f} in {cost.seconds:.0f} s and {cost.calls:.0f} calls; {speed:.3g} a second, "
        f"{thrift:.3g} for 1,000 calls; solve has {our_speed / speed:.1f} and {our_thrift / thrift:.1f} times that",
        flush=True,
    )


def linexp() -> None:
    problem = tl.examples.linear_exponential()
    ours = solve("linear-exponential", problem, min_ess=10_000, num_samples=10_000)[1]
    report("Pyro NUTS", pyro_nuts(problem, 10_000), ours)
    for dense in True, False:
        report(f"NumPyro NUTS, dense_mass={dense}", numpyro_nuts(problem, 10_000, dense=dense), ours)


def poisson() -> None:
    problem = tl.examples.poisson(data=np.loadtxt(problems.DATA / "aristoff_bangerth/z_hat.csv"))
    posteriors, ours = solve("Poisson", problem, budget=1_000_000, min_ess=2000, num_samples=5000)
    published = problems.read_table("aristoff_bangerth/posterior_mean.csv", "mean")[:, 0]
    trusted = [k for k in range(64) if k not in (1, 8)]  # these two should be equal, and are not
    error = median((each.mean / published - 1)[trusted].abs().median() for each in posteriors)
    print(f"  median relative error against the published means {error:.1%}")
    for kind, steps in ("random walk", 100_000), ("shaped walk", 40_000):
        report(kind, metropolis(problem, posteriors[0].samples, kind, steps), ours)


def darcy() -> None:
    problem = tl.examples.darcy()
    posteriors, ours = solve("Darcy, no gradients", problems.without_gradients(problem), budget=20_000)
    report_errors("darcy", posteriors)
    report("pCN", metropolis(problem, posteriors[0].samples, "pCN", 20_000), ours)


def coompana() -> None:
    problem = problems.without_gradients(problems.coompana())
    for title, budget in ("Coompana, no gradients", 200_000), ("Coompana, cut short", 4500):
        report_errors("coompana", solve(title, problem, budget=budget, num_samples=4000)[0])


def ten_directions(dim: int) -> tl.InverseProblem:
    """Ten mildly nonlinear observations of ten random directions."""
    axes = torch.linalg.qr(normal(make_generator(0, "axes"), dim, 10)).Q
    prior, data = Normal(torch.zeros(dim, dtype=torch.float64), 1.0), torch.linspace(-1, 1, 10)
    return tl.InverseProblem(lambda x: (inner := x @ axes) + 0.3 * inner.sin(), prior, Normal(0.0, 0.2), data)


def dimensions() -> None:
    for dim in 100, 10_000:
        solve(f"Ten directions of {dim}", ten_directions(dim))


if __name__ == "__main__":
    import arviz  # noqa: F401  (no side pays for imports)

    run_parts(__doc__, linexp, poisson, darcy, coompana, dimensions)
