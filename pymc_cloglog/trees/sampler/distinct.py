"""Rows that no tree can tell apart share one cell, so a table costs by its distinct rows."""

import numpy as np

# With a larger share of distinct rows, adding up the others costs about what it saves.
_MOST_DISTINCT = 0.9
_LARGEST_KEY = 2**62


class DistinctRows:
    """The distinct columns of ``bins`` (columns, rows), and the way there and back."""

    def __init__(self, bins: np.ndarray) -> None:
        self._places = _places(bins)
        self._examples = np.arange(bins.shape[1])
        if self._places is not None:
            self._examples = np.empty(self._places.max() + 1, int)
            self._examples[self._places] = np.arange(len(self._places))

    def __len__(self) -> int:
        return len(self._examples)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Of (columns, rows) values, those of the distinct rows."""
        return columns if self._places is None else columns.take(self._examples, axis=1)

    def merge(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows' values, which may also have an axis of stages."""
        if self._places is None:
            return values
        if values.ndim == 2:
            return np.array([self.merge(stage) for stage in values.T]).T
        return np.bincount(self._places, values, len(self))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value of its distinct row."""
        return values if self._places is None else values.T.take(self._places, axis=-1).T


def _places(bins: np.ndarray) -> np.ndarray | None:
    """Each row's place among the distinct rows, or None if too few are repeats."""
    keys, size = np.zeros(bins.shape[1], np.int64), 1
    for j, column in enumerate(bins):
        base = int(column.max(initial=0)) + 1
        keys, size = keys * base + column, size * base
        if j == len(bins) - 1 or size * (np.iinfo(bins.dtype).max + 1) > _LARGEST_KEY:
            distinct, keys = np.unique_inverse(keys)
            if (size := len(distinct)) >= _MOST_DISTINCT * len(keys):
                return None
    return keys
