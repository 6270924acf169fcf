"""Find out by small experiments which variables do to the likelihood what a forest's level does.

The graph would tell only for the spellings that we thought of. The log density tells for all.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import Variable, rewrite_graph
from pytensor.graph.rewriting.basic import in2out

from pymc_cloglog._pymc.graphs import interpret
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Point, values_key
from pymc_cloglog.sampling.graphs import Factors, Graphs, value_names, with_forest_inputs

# By key of a point, how far a variable or a forest's values lie from the centre of the prior.
Nudges = Mapping[str, Any]

# Any entry of a vector up to this long may be an intercept, as with a column of ones.
_MOST_ENTRIES = 64
_SAME, _MOST_ROUNDS = 1e-4, 10


class Probe:
    """The log density of some ``data`` factors, near the centre of the prior.

    That centre is not where the chains start, since initial values must not change a posterior.
    A variable's centre follows its parents, so a centred and a non-centred spelling agree.
    """

    def __init__(self, analysis: ModelAnalysis, factors: Factors, data: Sequence[Variable]) -> None:
        self.analysis, self.factors, model = analysis, factors, analysis.model
        self.rvs = dict(zip(value_names(model, model.free_RVs), model.free_RVs, strict=True))
        self.centre = self._centre()
        # A parameter that leaves its range must give a density of zero, and not raise.
        no_raising = in2out(local_check_parameter_to_ninf_switch)
        logps = rewrite_graph([factors.logps[x] for x in data], (), no_raising, clone=True)
        self.data = Graphs(dict(zip(data, logps, strict=True)), None)
        self.followers = dict(self._followers())
        self.variables = [
            name for name, rv in self.rvs.items() if rv.dtype[0] == "f" and not is_forest(rv)
        ]

    def point(self, nudges: Nudges) -> Point:
        point = self.centre | {key: self.centre[key] + nudge for key, nudge in nudges.items()}
        for name, centre in self.followers.items():
            point[name] = centre(point)[0] + nudges.get(name, 0)
        return point

    def logp(self, nudges: Nudges, prior_of: str | None = None) -> float:
        """Of the data and perhaps one variable. It is finite, so that it can be compared."""
        point = self.point(nudges)
        parts = [*self.data(point).values(), self._priors(point)[prior_of] if prior_of else 0.0]
        total = float(sum(np.sum(part, dtype=float) for part in parts))
        return total if total > -1e300 else -1e300

    def width(self, nudges: Nudges, name: str, entries: np.ndarray) -> float:
        """The deviation of a normal that is as high as the prior of these entries."""
        logp = self._priors(self.point(nudges))[name]
        mean = logp[entries].mean() if logp.shape == entries.shape else logp.sum() / entries.size
        return float(np.exp(-mean) / math.sqrt(2 * math.pi)) if mean else math.inf  # 0 is flat.

    @cached_property
    def _priors(self) -> Graphs:
        return Graphs({name: self.factors.logps[self.rvs[name]] for name in self.variables}, None)

    def _centre(self) -> Point:
        model, forests = self.analysis.model, self.analysis.forests
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={},
            return_transformed=True,
        )
        point = dict(zip(self.rvs, interpret([], starts)(), strict=True))
        roots = model.replace_rvs_by_values([handle_of(model, rv).values for rv in forests])
        keys = map(values_key, value_names(model, forests))
        return point | Graphs(dict(zip(keys, roots, strict=True)), None)(point)

    def _followers(self) -> Iterator[tuple[str, Graphs]]:
        model = self.analysis.model
        for name, rv in self.rvs.items():
            if is_forest(rv) or self.analysis.parents[rv].isdisjoint(model.free_RVs):
                continue
            with contextlib.suppress(NotImplementedError):
                centre, transform = support_point(rv), model.rvs_to_transforms[rv]
                centre = transform.forward(centre, *rv.owner.inputs) if transform else centre
                graphs = model.replace_rvs_by_values([centre])
                yield name, Graphs({0: with_forest_inputs(graphs, self.factors.trees)[0]}, None)


class Lever(NamedTuple):
    """Entries of a variable that rise together, and what that does to a forest's predictor."""

    name: str
    entries: np.ndarray  # a mask
    deviation: float  # of one entry's prior, in the forest's units
    is_level: bool  # whether it does just what raising the forest does


class Comparison:
    """Compares other changes with a rise of the forest under ``key``, in one ``factor``."""

    def __init__(
        self, probe: Probe, factor: Variable, nudges: Nudges, key: str, scale: float
    ) -> None:
        self.probe, self.factor, self.nudges, self.key = probe, factor, nudges, key
        self.scale, self.rise = scale, 0.05 * scale
        # A flat forest could not tell a term from a factor. Several serve a sum over the rows.
        scatters = np.random.default_rng(0).uniform(-scale, scale, (3, *probe.centre[key].shape))
        self.bases = [_plus(nudges, key, scatter) for scatter in scatters]
        self.before = self._logps(key, 0.0)
        change = self._logps(key, self.rise) - self.before
        self.rows = np.isfinite(change) & (change != 0)
        self.wanted = change[self.rows]

    def levers(self) -> Iterator[Lever]:
        for name in self.probe.variables:
            shape, size = self.probe.centre[name].shape, self.probe.centre[name].size
            singles = np.eye(size if 1 < size <= _MOST_ENTRIES else 0, dtype=bool)
            for entries in (np.ones(size, bool), *singles):
                yield self.lever(name, entries.reshape(shape))

    def lever(self, name: str, entries: np.ndarray, width: float | None = None) -> Lever:
        width = width or self.probe.width(self.nudges, name, entries)
        step, change = self._matching_step(name, entries, 0.01 * width if width < np.inf else 1.0)
        share = change @ self.wanted / (self.wanted @ self.wanted)
        if not 0 < abs(share) < np.inf:
            return Lever(name, entries, 0.0, False)
        is_level = np.linalg.norm(change / share - self.wanted) < _SAME * np.linalg.norm(
            self.wanted
        )
        return Lever(name, entries, float(abs(share * self.rise / step) * width), bool(is_level))

    def scales_of(self, lever: Lever) -> Iterator[str]:
        """The variables that widen or narrow a lever's prior."""
        for name in self.probe.variables:
            if name == lever.name:
                continue
            width = self.probe.width(self.nudges, name, np.ones_like(self.probe.centre[name], bool))
            nudges = _plus(self.nudges, name, 0.05 * min(width, 1.0))
            there = Comparison(self.probe, self.factor, nudges, self.key, self.scale)
            deviation = there.lever(lever.name, lever.entries).deviation
            if not math.isclose(deviation, lever.deviation, rel_tol=_SAME):
                yield name

    def _matching_step(self, name: str, entries: np.ndarray, step: float) -> tuple[float, Any]:
        """The step that changes the rows by as much as the forest's rise did, and that change."""
        for left in reversed(range(_MOST_ROUNDS)):
            change = (self._logps(name, step * entries) - self.before)[self.rows]
            ratio = np.linalg.norm(change) / np.linalg.norm(self.wanted)
            ratio = ratio if ratio < 1e3 else 1e3
            sign = -1 if change @ self.wanted < 0 else 1
            if not (left and ratio) or abs(sign * ratio - 1) < 0.01 * _SAME:
                break
            if abs(ratio - 1) < 0.1 and abs(change @ self.wanted) < 0.8 * (change @ change):
                break  # Of the right size and another shape: no step will do.
            step /= sign * max(ratio, 1e-3)
        return step, change

    def _logps(self, name: str, nudge: Any) -> np.ndarray:
        points = (self.probe.point(_plus(base, name, nudge)) for base in self.bases)
        return np.concatenate([self.probe.data(point)[self.factor] for point in points], axis=None)


def _plus(nudges: Nudges, name: str, nudge: Any) -> Nudges:
    return {**nudges, name: nudges.get(name, 0.0) + nudge}
