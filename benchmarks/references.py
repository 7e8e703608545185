"""Make reference posteriors: long runs of Hamiltonian Monte Carlo on the true model, in the full space.

python -m benchmarks.references darcy --seeds 0 1 2 3 4
"""

import argparse
import json

import torchlis as tl
from benchmarks.problems import PROBLEMS, REFERENCES


def sample_true_model(problem: tl.InverseProblem, num_samples: int, seed: int) -> tl.Posterior:
    """Subspaces that keep every direction change nothing, so this is the true posterior."""
    sizes = problem.input_dim, problem.output_dim
    everything = tl.Reduction(*(tl.Subspace(size, size, seed=0) for size in sizes))
    return tl.sample(tl.ReducedLikelihood(problem, everything), num_samples=num_samples, sampler="hmc", seed=seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--samples", type=int, default=10_000)
    arguments = parser.parse_args()
    REFERENCES.mkdir(exist_ok=True)
    for name in arguments.names:
        for seed in arguments.seeds:
            posterior = sample_true_model(PROBLEMS[name](seed=seed), arguments.samples, seed)
            facts = posterior.diagnostics
            record = {"ess": round(facts.ess), "r_hat": round(facts.r_hat, 4), "gradients": facts.model_gradients}
            print(name, seed, record, flush=True)
            if facts.r_hat > 1.02 or facts.ess < 1000:
                print("  not converged, so not stored; raise --samples")
                continue
            for key, values in ("mean", posterior.mean), ("sd", posterior.std):
                record[key] = [float(f"{value:.6g}") for value in values]
            (REFERENCES / f"{name}-{seed}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
