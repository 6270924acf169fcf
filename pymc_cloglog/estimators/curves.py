"""One row's curve over time, in the form that scikit-survival's tools expect."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class StepFunction:
    """It is ``start`` before the first of the times ``x``, and ``y[k]`` from ``x[k]`` on."""

    x: np.ndarray
    y: np.ndarray
    start: float

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        times = np.asarray(times, float)
        if not np.all((times >= 0) & (times <= self.x[-1])):
            raise ValueError(
                f"times must lie between 0 and {self.x[-1]:g}, where the follow-up ends. For later "
                "ones, use pc.predict_survival(estimator.fit_, times, X)."
            )
        return np.append(self.start, self.y)[np.searchsorted(self.x, times, "right")]
