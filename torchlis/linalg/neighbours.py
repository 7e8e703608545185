"""Ordering scattered points from coarse to fine, and finding the nearest earlier ones."""

import numpy as np

_GROWTH = 1.5  # of the points that are searched, from one tree to the next: most of those found are then earlier
_ROWS = 2**15  # centres at once, whose comparisons then take some 100 MB
_FINEST = 2.0**-50  # of the extent: float64 tells no finer cells apart


def coarse_to_fine(points: np.ndarray, generator: np.random.RandomState) -> np.ndarray:
    """An order (n,) of points (n, k) in which every beginning covers them evenly.

    Each level has twice the cells of the last. A cell that holds no earlier point gives the one nearest to its centre.
    """
    unit = (points - points.min(0)) / (np.ptp(points, axis=0).max() or 1)
    is_placed = np.zeros(len(points), bool)
    levels = []
    side = 1.0
    while side > _FINEST and not is_placed.all():
        cells, within = np.divmod(unit / side, 1)
        priority = np.where(is_placed, -1, np.square(within - 0.5).sum(1))
        by_cell = np.lexsort([priority, *cells.T])
        firsts = by_cell[np.r_[True, np.diff(cells[by_cell], axis=0).any(1)]]
        levels.append(generator.permutation(firsts[~is_placed[firsts]]))
        is_placed[firsts] = True
        side /= 2 ** (1 / points.shape[1])
    return np.concatenate([*levels, np.flatnonzero(~is_placed)])


def earlier_neighbours(points: np.ndarray, start: int, counts: dict[int, int]) -> np.ndarray:
    """Distinct neighbours (n − start, sum of counts) for each of the points from `start` on, all of them before it.

    For each `thinning: count`, point i gets the `count` nearest that it still lacks among the first i / thinning, or
    among the first `start` if those are more. With a thinning above 1 they lie farther apart.
    """
    found = np.empty((len(points) - start, 0), dtype=np.int32)
    rows = np.arange(start, len(points))
    for thinning, count in counts.items():
        more = _nearest_before(points, points[start:], np.maximum(rows // thinning, start), found, count)
        found = np.hstack([found, more])
    return found


def _nearest_before(
    points: np.ndarray, centres: np.ndarray, ends: np.ndarray, taken: np.ndarray, count: int
) -> np.ndarray:
    """For each centre, the nearest of the points before its end that it has not `taken`. The `ends` never fall."""
    from scipy.spatial import KDTree

    found = np.empty((len(centres), count), dtype=np.int32)
    low = 0
    while low < len(centres):
        high = min(int(ends.searchsorted(_GROWTH * ends[low])), low + _ROWS)
        tree = KDTree(points[: ends[high - 1]])
        rows = np.arange(low, high)
        asked = count
        while len(rows):
            asked = min(2 * asked, tree.n)
            nearest = tree.query(centres[rows], asked)[1]
            is_free = (nearest < ends[rows, None]) & (nearest[:, :, None] != taken[rows, None]).all(2)
            is_done = is_free.sum(1) >= count
            is_kept = is_free & (is_free.cumsum(1) <= count) & is_done[:, None]
            found[rows[is_done]] = nearest[is_kept].reshape(-1, count)
            rows = rows[~is_done]
        low = high
    return found
