"""The Darcy example, solved and drawn."""

import sys
from pathlib import Path
from typing import Any

import torch

from torchlis.examples import darcy
from torchlis.jobs.solve import solve


def run_demo(budget: int, seed: int, path: Path) -> None:
    """Solve, print the summary, and save the true field beside the posterior's mean and sd."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes() or path.is_dir():
        raise ValueError(f"--out {path} is not the name of a picture. End it in .png, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)
    problem = darcy(seed=seed)
    sizes = f"{problem.input_dim} parameters of a permeability field from {problem.output_dim} pressures"
    print(f"Finding {sizes}, in at most {budget} model runs.", file=sys.stderr)
    posterior = solve(problem, budget=budget, seed=seed, progress=True)
    print(posterior.summary())

    model: Any = problem.forward
    truth, fields = model.log_permeability(problem.truth), model.log_permeability(posterior.samples)
    shared = {"cmap": "viridis", "vmin": float(truth.min()), "vmax": float(truth.max())}
    panels = {
        "True log-permeability": (truth, shared),
        "Posterior mean": (fields.mean(0), shared),
        "Posterior sd, and the sensors": (fields.std(0), {"cmap": "magma", "vmin": 0}),
    }
    for axes, (title, (field, colours)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        image = axes.imshow(field.T.numpy(), origin="lower", extent=(0, 1, 0, 1), interpolation="bilinear", **colours)
        figure.colorbar(image)
        axes.set(title=title, xlabel="ξ₁", ylabel="ξ₂")
    axes.plot(*torch.cartesian_prod(*[torch.arange(1, 8) / 8] * 2).T.numpy(), "w.", markersize=3)
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")
