"""Accumulated LIS against PCA on Lorenz 96, with the uninformative prior, r = s = 20 and the paper's recipe.

python -m benchmarks.lorenz
"""

from statistics import median

import torchlis as tl
from benchmarks.paper.lorenz import lines
from benchmarks.paper.methods import ensemble_runs


def main() -> None:
    names, results = ("PCA", "α in [0,1]"), []
    for seed in range(5):
        problem = tl.examples.lorenz96(informative=False, seed=seed)
        results.append(lines(problem, ensemble_runs(problem, 200, seed), 200, names, (20,), seed))
        print(seed, results[-1], flush=True)
    pca, lis = (median(result[name][0] for result in results) for name in names)
    print(f"Median distance to the true forcing: PCA {pca:.1f}, accumulated LIS {lis:.1f}; ratio {lis / pca:.2f}")


if __name__ == "__main__":
    main()
