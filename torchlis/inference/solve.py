import os, time
import torch
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals, make_generator, normal, uniform
from torchlis.inference.check import compare, movement
from torchlis.inference.sample import conclude
from torchlis.inference.surrogate import emulate, E
from torchlis.inference.target import Target
from torchlis.mcmc.chains import run_chains, warm_up
from torchlis.problem.runner import Runner
from torchlis.tempering.calibrate import temper
from torchlis.tempering.kalman import anomalies

HOOK = None

@autograd()
def solve(problem, *, budget, num_samples=1000, seed=None):
    generator = make_generator(seed, "solve")
    runner = Runner(problem, generator)
    check = min(max(budget // 25, 8), 100)
    first = int(E("CAL", 0.35) * budget)
    levels = min(max(first // 8, 2), E("LEV", 10))
    temper(runner, first // levels, E("METH", "auto"), [1.0], "misfit", levels - 1, False)
    rounds = E("ROUNDS", 6)
    for left in range(rounds, 0, -1):
        likelihood = emulate(problem, runner.runs, None, None, None, E("EFF", 0.6), generator)
        t = time.time()
        target = Target(likelihood, generator)
        population = target.populate(128)
        size = (budget - check - runner.calls) // left
        population.adapt(4, 32)
        draws = []
        while len(draws) * 128 < max(size, 384):
            population.move(32); population.move(32)
            draws.append(population.state.position)
        draws = torch.cat(draws)
        before = target.lift(draws)
        reach = E("JIT", 1.0 if problem.stochastic else 0.3)
        z = before[:size] + 2 * reach * uniform(generator, size, 1) * (normal(generator, size, len(before)) @ anomalies(before))
        fresh = runner.run(z, torch.nan)
        agreement = compare(likelihood, fresh)
        if HOOK: HOOK(f"r={likelihood.reduction.input.dim} s={likelihood.reduction.output.dim} mc={time.time()-t:.1f}s fresh={agreement.error:.2f} mis={agreement.misfit:.2f}", problem._to_user(before))
        if agreement.error < 0.01 and not problem.stochastic:
            break
    likelihood = emulate(problem, runner.runs, None, None, None, E("LAST", 2.0), generator)
    t = time.time()
    target = Target(likelihood, generator)
    population = target.populate(128)
    warm_up(population)
    chains = run_chains(population, num_samples, "hmc", False)
    z = target.lift(chains.rows(1000))
    agreement = compare(likelihood, runner.run(z[torch.randperm(1000, generator=generator)[:check]], 1.0))
    moved = movement(before, z, 1000)
    if HOOK: HOOK(f"r={likelihood.reduction.input.dim} mc={time.time()-t:.1f}s fresh={agreement.error:.2f} mis={agreement.misfit:.2f} moved={moved[0]:.2f} {moved[1]:.2f} {chains.convergence}", problem._to_user(z))
    return conclude(target, chains, num_samples, "approximate", [], model_runs=runner.calls, model_gradients=0)
