"""Values of an outcome that are too far from the rest to share their errors."""

import numpy as np

# An outlier is over so many times as far from the median as any ordinary row.
_GAP = 3


def find_outliers(y: np.ndarray) -> np.ndarray:
    """A mask of at most three rows or 1% of them, and never over 10%.

    It takes a gap, so that the long tail of a count or a price keeps its part in the mean.
    """
    distances = abs(y - np.median(y))
    most = min(max(3, len(y) // 100), len(y) // 10)
    farthest = np.sort(distances)[::-1][: most + 1]
    # If all the other rows are tied, the few that differ are the only signal.
    gaps = np.flatnonzero((farthest[:-1] > _GAP * farthest[1:]) & (farthest[1:] > 0))
    return distances >= (farthest[gaps[-1]] if len(gaps) else np.inf)
