"""The cost and accuracy of `solve(exact=True)`, with all its set-up counted, beside other samplers.

python -m benchmarks.exact linexp poisson darcy coompana dimensions
"""

import time
import warnings
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks import problems
from benchmarks.running import run_parts
from benchmarks.samplers import Cost, metropolis, numpyro_nuts, pyro_nuts
from torchlis.conventions.seeds import make_generator, normal


def solve(title: str, problem: tl.InverseProblem, **options: Any) -> tuple[tl.Posterior, Cost]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is printed
        posterior = tl.solve(problem, exact=True, seed=0, **options)
    facts = posterior.diagnostics
    cost = Cost(facts.ess, time.process_time() - start, facts.model_runs + facts.model_gradients)
    print(f"\n{title}: {facts.verdict}, R-hat {facts.r_hat:.3f}, {facts.model_gradients} gradients. {facts.reasons}")
    report("solve", cost, cost)
    return posterior, cost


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
    posterior, ours = solve("Poisson", problem, budget=1_000_000, min_ess=2000, num_samples=5000)
    errors = (posterior.mean / problems.read_table("aristoff_bangerth/posterior_mean.csv", "mean")[:, 0] - 1).abs()
    trusted = [k for k in range(64) if k not in (1, 8)]  # these two should be equal, and are not
    print(f"  median relative error against the published means {errors[trusted].median():.1%}")
    for kind, steps in ("random walk", 100_000), ("shaped walk", 40_000):
        report(kind, metropolis(problem, posterior.samples, kind, steps), ours)


def darcy() -> None:
    problem = tl.examples.darcy()
    posterior, ours = solve("Darcy, no gradients", problems.without_gradients(problem), budget=20_000)
    print("  mean error {:.3f}, spread error {:.3f}".format(*problems.reference("darcy", 0).errors(posterior.samples)))
    report("pCN", metropolis(problem, posterior.samples, "pCN", 20_000), ours)


def coompana() -> None:
    truth = problems.reference("coompana", 0)
    for title, budget in ("Coompana, no gradients", 200_000), ("Coompana, cut short", 4500):
        posterior = solve(title, problems.without_gradients(problems.coompana()), budget=budget, num_samples=4000)[0]
        worst = (posterior.std / truth.sd - 1).abs().max()
        print(
            "  mean error {:.3f}, spread error {:.3f}, worst sd off by {:.0%}".format(
                *truth.errors(posterior.samples), worst
            )
        )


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
