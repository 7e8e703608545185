"""Where the published data are. They are not in the repository, and docs/data.md says where each file comes from."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_OWN = ROOT / "benchmarks" / "data"
_BESIDE = ROOT.parent / "shared" / "data"  # one copy that serves several checkouts

DATA = Path(os.environ.get("TORCHLIS_DATA", _BESIDE if _BESIDE.is_dir() and not _OWN.is_dir() else _OWN))
_NEIGHBOUR = DATA.parent / "suite"
SUITE = Path(os.environ.get("TORCHLIS_SUITE", _NEIGHBOUR if (_NEIGHBOUR / "problems").is_dir() else DATA))


class Absent(FileNotFoundError):
    """Data or a program that the repository does not hold. What needs them is skipped."""


def require(path: Path) -> Path:
    """The path of a published file, or an error that says how to get it."""
    if not path.is_file():
        raise Absent(f"{path} is absent. It is published data, and docs/data.md says where to get it.")
    return path


def suite_file(problem: str, name: str = "data.csv") -> Path:
    """A published file of one of the suite's problems."""
    return require(SUITE / "problems" / problem / name)
