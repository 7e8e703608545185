"""One HTML file that tells a reader what a job found, and how far to trust it."""

import os
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from torchlis.analysis.sections import Section, Table, sections_of
from torchlis.conventions.arguments import check_type, describe
from torchlis.files.atomic import replacing
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import output_groups
from torchlis.sampling.summary import Part

_LIBRARIES = "torchlis", "torch", "numpy", "scipy"


def report(posterior: Posterior, path: str | os.PathLike) -> None:
    """Write one HTML file that needs no network and runs no script. It makes no model run.

    The verdict comes first. Then come the fit by group, the conflicts, the parameters, maps of the fields, the
    forecasts, where the runs went, and the versions. Long tables are cut, so it stays small for any problem.
    """
    check_type(posterior, "posterior", Posterior)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must be the name of a file, such as "report.html"; got {describe(path)}.')
    write_report(posterior, Path(path), output_groups(posterior.problem.whitened.observations.whitening))


def write_report(
    posterior: Posterior,
    path: Path,
    groups: Sequence[str],
    stated: Part | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """`report`, given the group of each output, each parameter as a file has `stated` it, and the job's settings."""
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("torchlis.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with replacing(path) as draft:
        sections = [*sections_of(posterior, groups, stated), _versions(settings or {})]
        page = pages.get_template("report.html").render(verdict=posterior.diagnostics.verdict, sections=sections)
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")


def _versions(settings: Mapping[str, Any]) -> Section:
    rows = [[name, str(value)] for name, value in settings.items() if value is not None]
    rows += [[name, _version(name)] for name in _LIBRARIES]
    rows.append(["Python", platform.python_version()])
    remark = "The versions are those that wrote this report."
    return Section("Versions and settings", [remark], [Table(["", "value"], rows)])


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:  # it runs from its source
        return "not installed"
