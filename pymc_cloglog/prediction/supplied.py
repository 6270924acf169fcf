"""A forest's values, worked out by the caller of a prediction function."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SuppliedValues:
    """Given in ``data`` under a forest's name, in place of its rows."""

    by_draw: np.ndarray  # (chains * draws, rows), and then any stages or outputs

    def __len__(self) -> int:
        return self.by_draw.shape[1]

    def output(self, k: int | None) -> "SuppliedValues":
        return self if k is None else SuppliedValues(self.by_draw[..., k])

    def values(self, draw: int, blank_rows: int | None = None) -> np.ndarray:
        return self.by_draw[draw]
