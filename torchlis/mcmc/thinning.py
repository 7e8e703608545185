"""A bounded record of a long chain."""

from typing import Generic, TypeVar

Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """Evenly spaced `items` of all that were added: at least `least` of them, and at most twice that."""

    def __init__(self, least: int) -> None:
        self.least = least
        self.added = 0
        self._stride = 1
        self.items: list[Item] = []

    def add(self, item: Item) -> None:
        """Offer the next item."""
        if self.added % self._stride == 0:
            self.items.append(item)
        self.added += 1
        if len(self.items) > 2 * self.least:
            self.items, self._stride = self.items[::2], 2 * self._stride
