"""The parts of the pages that lie between `<!-- begin NAME -->` and `<!-- end NAME -->`."""

import re
from pathlib import Path

_BLOCK = re.compile(r"^<!-- begin ([\w-]+) -->\n.*?^<!-- end \1 -->$", flags=re.DOTALL | re.MULTILINE)


class Pages:
    """The README and the pages under docs/ of a repository."""

    def __init__(self, root: Path) -> None:
        self.figures = root / "docs" / "figures"
        self._paths = [root / "README.md", *sorted(root.glob("docs/*.md"))]

    def markers(self) -> list[str]:
        return [name for path in self._paths for name in _BLOCK.findall(path.read_text(encoding="utf-8"))]

    def write(self, marker: str, text: str) -> None:
        block = f"<!-- begin {marker} -->\n\n{text}\n\n<!-- end {marker} -->"
        for path in self._paths:
            old = path.read_text(encoding="utf-8")
            new = _BLOCK.sub(lambda found: block if found[1] == marker else found[0], old)
            if new != old:
                path.write_text(new, encoding="utf-8")
