"""Check a built site: each link must lead to a file and an anchor in it, and no page may load anything from outside.

python scripts/links.py build/site
"""

import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The anchors of an HTML file, and the addresses that it names, each with its tag."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str | None] = {""}
        self.addresses: list[tuple[str, str]] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors.add(dict(attrs).get("id"))
        self.addresses += [(tag, value) for name, value in attrs if name in ("href", "src") and value]


def find_faults(site: Path) -> Iterator[str]:
    """A line for each address that would not work with no internet access, except for links that leave the site."""
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html") if "_static" not in path.parts}
    if not pages:
        yield f"{site} has no pages"
    for path, page in pages.items():
        for tag, address in page.addresses:
            parts = urlsplit(address)
            target = (path.parent / unquote(parts.path or path.name)).resolve()
            if parts.netloc or parts.scheme:
                if parts.netloc and tag != "a":
                    yield f"{path} loads {address} from outside"
            elif not target.is_file() or (target in pages and unquote(parts.fragment) not in pages[target].anchors):
                yield f"{path} has a broken link to {address}"


if __name__ == "__main__":
    sys.exit("\n".join(find_faults(Path(sys.argv[1]))) or None)
