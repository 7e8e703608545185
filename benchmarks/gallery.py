"""Run the code of docs/gallery.md, and draw its pictures. Name some problems to draw only those.

python -m benchmarks.gallery
"""

import argparse
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchlis as tl
from benchmarks.catalog import score
from benchmarks.catalog.jobs import all_draws
from benchmarks.problems import FIGURES
from benchmarks.published import ROOT, SUITE

BLUE, ORANGE = "#0072B2", "#D55E00"


def published(name: str) -> Any:
    """One of the suite's problems."""
    return score.load(name)


def solve_as_shown(name: str) -> tuple[Any, tl.Posterior]:
    """Run the page's shared lines and then its block for this problem, so that the code shown makes the picture."""
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    shared, *blocks = re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)
    (block,) = (block for block in blocks if f'published("{name}")' in block)
    exec(shared + block, names := {})
    return names["case"], names["posterior"]


def errors(case: Any, posterior: tl.Posterior) -> tuple[float, float]:
    """The mean error and the spread error of the parameters and the unknowns, against the suite's reference."""
    version = "native" if posterior.unknowns else "known"
    return score.errors(case, version, [*case.names, *posterior.unknowns], all_draws(posterior))


def band(axes: Axes, along: Any, draws: Any, label: str, colour: str = BLUE, alpha: float = 0.4) -> None:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    axes.fill_between(along, low, high, color=colour, alpha=alpha, linewidth=0, label=label)


def histogram(axes: Axes, draws: Any, xlabel: str, colour: str = BLUE, label: str | None = None) -> None:
    axes.hist(np.asarray(draws), 30, density=True, color=colour, alpha=0.7, label=label)
    axes.set(xlabel=xlabel, ylabel="posterior density", yticks=[])


def image(axes: Axes, values: Any, extent: tuple[float, ...], title: str, **colours: Any) -> None:
    """Draw a field whose first index runs across the picture."""
    axes.figure.colorbar(axes.imshow(np.asarray(values).T, origin="lower", extent=extent, **colours))
    axes.set_title(title, fontsize="medium")


def flu_school(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    (left, right), days = figure.subplots(1, 2, width_ratios=(2, 1)), np.arange(1, 15)
    band(left, days, posterior.predict(noise=True, seed=0), "90% of counts", alpha=0.15)
    band(left, days, posterior.predict(seed=0), "90% of fits")
    left.plot(days, case.y, "k.", label="counted")
    left.set(xlabel="day", ylabel="boys in bed")
    left.legend()
    histogram(right, posterior.samples[:, 0] / posterior.samples[:, 1], "reproduction number, beta / gamma")


def lynx_hare(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    axes, years, fits = figure.subplots(), np.arange(1900, 1921), posterior.predict(seed=0).exp()
    for species, columns, colour in ("hare", slice(21), BLUE), ("lynx", slice(21, 42), ORANGE):
        band(axes, years, fits[:, columns], f"{species}, 90% of fits", colour)
        axes.plot(years, np.exp(case.y[columns]), "o", color=colour, markersize=4, label=f"{species}, counted")
    axes.set(xlabel="year", ylabel="thousands of pelts", xticks=years[::5], ylim=(0, 110))
    axes.legend(ncols=4, loc="upper center")


def bruno(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.errorbar(posterior.predict(seed=0).mean(0), case.y, case.sigma, fmt=".", color=BLUE, elinewidth=0.7)
    left.axline((0, 0), slope=1, color="black", linewidth=0.7)
    left.set(xlabel="fitted concentration", ylabel="measured, ± 1 sd")
    names = [name.removeprefix("log10_") for name in case.names]
    right.hlines(names, -5, 3, color="0.85", linewidth=6)
    low, high = np.quantile(posterior.samples, [0.05, 0.95], axis=0)
    right.barh(names, high - low, 0.6, low, color=BLUE, edgecolor=BLUE, zorder=3)
    right.set(xlabel="log₁₀: prior in grey, 90% of posterior in blue")


def hymod(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    def flow(transformed: Any) -> np.ndarray:  # undoes the suite's Box–Cox transform, for the days of 2016
        return (0.3 * np.asarray(transformed)[..., -366:] + 1).clip(0) ** (1 / 0.3)

    axes, days = figure.subplots(), np.arange(1, 367)
    band(axes, days, flow(posterior.predict(seed=0)), "90% of fits", alpha=0.7)
    axes.plot(days, flow(case.y), "k.", markersize=2.5, label="measured")
    axes.set(xlabel="day of 2016", ylabel="flow in litres a second")
    axes.legend()


def rv_k2_24(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    times = np.loadtxt(SUITE / "problems" / "rv_k2_24" / "data.csv", delimiter=",", skiprows=1, usecols=0)
    low, high = np.quantile(posterior.predict(seed=0), [0.05, 0.95], axis=0)
    left.vlines(times - times.min(), low, high, color=BLUE, alpha=0.5, linewidth=4, label="90% of fits")
    left.plot(times - times.min(), case.y, "k.", label="measured")
    left.set(xlabel="day", ylabel="radial velocity in m/s")
    left.legend()
    for planet, colour in ("b", BLUE), ("c", ORANGE):
        amplitude = posterior.samples[:, case.names.index(f"log_k_{planet}")].exp()
        histogram(right, amplitude, "amplitude in m/s", colour, f"planet {planet}")
    right.legend()


def crosshole(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    draw = posterior.samples[0]
    shared = {"vmin": float(draw.min()), "vmax": float(draw.max())}
    panels = (
        ("mean slowness in ns/m", posterior.mean, shared),
        ("one draw", draw, shared),
        ("sd", posterior.std, {"cmap": "magma", "vmin": 0}),
    )
    for axes, (title, values, colours) in zip(figure.subplots(1, 3), panels, strict=True):
        image(axes, values.reshape(20, 49), (0, 5, 0.375, 12.625), title, **colours)
        axes.set(xlabel="distance in m", ylabel="depth in m", ylim=(12.625, 0.375))


def aquifer(figure: Figure, case: Any, posterior: tl.Posterior) -> None:
    left, middle, right = figure.subplots(1, 3, width_ratios=(4, 4, 3))
    image(left, posterior.mean.reshape(40, 40), (0, 4, 0, 4), "mean of ln(conductivity in m/d)")
    image(middle, posterior.std.reshape(40, 40), (0, 4, 0, 4), "sd, and the measured wells", cmap="magma")
    middle.plot(*case.output_xy[:36].T / 1000, "w.", markersize=3)
    for axes in left, middle:
        axes.set(xlabel="km", ylabel="km")
    histogram(right, posterior.predict(seed=0)[:, -2], "drawdown in m")


PICTURES = {draw.__name__: draw for draw in (flu_school, lynx_hare, bruno, hymod, rv_k2_24, crosshole, aquifer)}


def save_picture(name: str, case: Any, posterior: tl.Posterior, folder: Path) -> None:
    figure, facts = Figure(figsize=(9, 3.5), layout="constrained"), posterior.diagnostics
    PICTURES[name](figure, case, posterior)
    figure.suptitle(f"{facts.model_runs:,} model runs, verdict: {facts.verdict}", x=0.01, ha="left")
    figure.savefig(folder / f"gallery-{name}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}")
    if unknown := set(names := parser.parse_args().names or PICTURES) - set(PICTURES):
        parser.error(f"the gallery has no {', '.join(unknown)}")
    for name in names:
        start, (case, posterior) = time.process_time(), solve_as_shown(name)
        save_picture(name, case, posterior, FIGURES)
        found = "mean error {:.3f}, spread error {:.3f}".format(*errors(case, posterior))
        print(f"{name}: {posterior.diagnostics.verdict}, {found}, {time.process_time() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
