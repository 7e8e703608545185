"""Make reference posteriors: long runs of Hamiltonian Monte Carlo on the true model, in the full space.

The problem with two modes is integrated instead.

python -m benchmarks.references darcy --seeds 0 1 2 3 4
"""

import argparse
import json

import torch

import torchlis as tl
from benchmarks.problems import PROBLEMS, REFERENCES, Moments


def sample_true_model(problem: tl.InverseProblem, num_samples: int, seed: int) -> tl.Posterior:
    """Subspaces that keep every direction change nothing, so this is the true posterior."""
    sizes = problem.input_dim, problem.output_dim
    everything = tl.Reduction(*(tl.Subspace(size, size, seed=0) for size in sizes))
    return tl.sample(tl.ReducedLikelihood(problem, everything), num_samples=num_samples, sampler="hmc", seed=seed)


def integrate_two_modes(problem: tl.InverseProblem) -> Moments:
    """Given the first parameter the problem is linear, which leaves an integral in one dimension."""
    matrix, prior = problem.forward(torch.eye(10, dtype=torch.float64)).T, problem.prior
    first, rest = torch.linspace(-6, 6, 24_001, dtype=torch.float64), matrix[:, 1:]
    residuals = problem.observation - first[:, None].square() * matrix[:, 0] - rest @ prior.mean[1:]
    precision = (rest @ rest.T + torch.eye(10)).inverse()
    weights = (-0.5 * ((residuals @ precision * residuals).sum(1) + (first - prior.mean[0]).square())).softmax(0)
    means = torch.cat([first[:, None], prior.mean[1:] + residuals @ precision @ rest], dim=1)
    within = torch.cat([first.new_zeros(1), 1 - (rest.T @ precision @ rest).diagonal()])
    return Moments(weights @ means, (within + weights @ (means - weights @ means).square()).sqrt())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--samples", type=int, default=10_000)
    arguments = parser.parse_args()
    REFERENCES.mkdir(exist_ok=True)
    for name in arguments.names:
        for seed in arguments.seeds:
            problem, record = PROBLEMS[name](seed=seed), {}
            if name == "two-modes":
                moments = integrate_two_modes(problem)
            else:
                posterior = sample_true_model(problem, arguments.samples, seed)
                facts, moments = posterior.diagnostics, Moments(posterior.mean, posterior.std)
                record = {"ess": round(facts.ess), "r_hat": round(facts.r_hat, 4), "gradients": facts.model_gradients}
                print(name, seed, record, flush=True)
                if facts.r_hat > 1.02 or facts.ess < 1000:
                    print("  not converged, so not stored; raise --samples")
                    continue
            for key, values in moments._asdict().items():
                record[key] = [float(f"{value:.6g}") for value in values]
            (REFERENCES / f"{name}-{seed}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
