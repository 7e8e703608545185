"""Accumulated LIS against PCA on Lorenz 96, with the uninformative prior and r = s = 20.

python -m benchmarks.lorenz
"""

from statistics import median

import torchlis as tl


def distances(seed: int) -> list[float]:
    """Of the posterior mean from the true forcing, for PCA and for LIS, from the same 2,200 runs."""
    problem = tl.examples.lorenz96(informative=False, seed=seed)
    runs, results = tl.calibrate(problem, ensemble_size=200, schedule="fixed", seed=seed), []
    for method in "pca", "lis":
        reduction = tl.reduce(problem, runs, input_dim=20, output_dim=20, method=method)
        likelihood = tl.ReducedLikelihood(problem, reduction, tl.GPEmulator()).fit(runs.select(alpha=(0.1, 1)))
        results.append(float((tl.sample(likelihood, sampler="hmc", seed=seed).mean - problem.truth).norm()))
    return results


def main() -> None:
    pca, lis = map(median, zip(*map(distances, range(5)), strict=True))
    print(f"Median distance to the true forcing: PCA {pca:.1f}, accumulated LIS {lis:.1f}; ratio {lis / pca:.2f}")


if __name__ == "__main__":
    main()
