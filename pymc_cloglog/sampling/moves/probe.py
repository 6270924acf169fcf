"""Finds which variables act as an intercept beside a forest, by experiments on the log density.

The experiment raises the forest a little, and records how each row's log likelihood changes. A
variable acts as an intercept if some step in it makes the same changes. In ``f + a + b * x``, ``a``
does and ``b`` does not. Matching patterns in the graph would find only the ways of writing an
intercept that we had thought of. `free_level` uses the answers.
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

# Describes a point by how far some variables, or forests' values, lie from the centre of the prior.
# It has the keys of a point, and each value is a number or an array.
Nudges = Mapping[str, Any]

# Each entry of a variable up to this size is also tried alone, since it may be the coefficient of a
# column of ones.
_MOST_ENTRIES = 64
# Two results count as the same if their relative difference is below this.
_SAME = 1e-4
_MOST_ROUNDS = 10  # of rescaling, in `Comparison._matching_step`


class Probe:
    """The log density of some ``data`` factors, near the centre of the prior.

    The centre is PyMC's default initial point. The user's initial values are ignored, because they
    must not change a posterior.

    Attributes
    ----------
    centre : Point
        The centre of the prior, with the forests' values.
    data : Graphs
        The log density of each data factor, not summed over its rows.
    followers : dict of Graphs
        For each variable whose prior depends on other free variables, its centre given those. Group
        effects thus follow a nudge to their mean, so centred and non-centred models agree.
    variables : list of str
        The continuous variables that are not forests.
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
            name
            for name, rv in self.rvs.items()
            if rv.dtype.startswith("float") and not is_forest(rv)
        ]

    def point(self, nudges: Nudges) -> Point:
        """Return the point that lies at these distances from the centre."""
        point = self.centre | {key: self.centre[key] + nudge for key, nudge in nudges.items()}
        for name, centre in self.followers.items():
            point[name] = centre(point)[0] + nudges.get(name, 0)
        return point

    def logp(self, nudges: Nudges, prior_of: str | None = None) -> float:
        """Return the log density of the data, plus the log prior of the variable ``prior_of``.

        NaN and minus infinity become -1e300, so that results can be compared and subtracted.
        """
        point = self.point(nudges)
        parts = [*self.data(point).values(), self._priors(point)[prior_of] if prior_of else 0.0]
        total = float(sum(np.sum(part, dtype=float) for part in parts))
        return total if total > -1e300 else -1e300

    def width(self, nudges: Nudges, name: str, entries: np.ndarray) -> float:
        """Return the rough prior deviation of the entries of a variable that a mask selects.

        It is the standard deviation of the normal whose peak is as high as their prior density.
        """
        logp = self._priors(self.point(nudges))[name]
        mean = logp[entries].mean() if logp.shape == entries.shape else logp.sum() / entries.size
        # A flat prior has a log density of exactly 0.
        return float(np.exp(-mean) / math.sqrt(2 * math.pi)) if mean else math.inf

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


class Influence(NamedTuple):
    """What happens to a forest's predictor when some entries of a variable rise together."""

    name: str
    entries: np.ndarray  # a boolean mask, in the shape of the variable
    deviation: float  # the prior deviation of one entry, in the forest's units; 0 if no effect
    is_level: bool  # whether it changes the likelihood just as raising the forest does


class Comparison:
    """Compares steps in other variables with a small rise of one forest, in one data ``factor``.

    The forest has the values ``point[key]``, and its ``sigma`` is ``scale``.

    Attributes
    ----------
    bases : list of Nudges
        The three points from which each step is taken.
    before : ndarray of shape (3 * rows,)
        The factor's log density at those points, end to end.
    rows : ndarray of bool, of the same shape
        Where raising the forest changes that log density by a finite amount.
    wanted : ndarray
        The change at those places, which an intercept must match.
    """

    def __init__(
        self, probe: Probe, factor: Variable, nudges: Nudges, key: str, scale: float
    ) -> None:
        self.probe, self.factor, self.nudges, self.key = probe, factor, nudges, key
        self.scale, self.rise = scale, 0.05 * scale
        # At a constant value, adding to the forest and multiplying it look alike, so test at random
        # values. A factor that is summed over its rows gives only one number, so use several sets.
        scatters = np.random.default_rng(0).uniform(-scale, scale, (3, *probe.centre[key].shape))
        self.bases = [_plus(nudges, key, scatter) for scatter in scatters]
        self.before = self._logps(key, 0.0)
        change = self._logps(key, self.rise) - self.before
        self.rows = np.isfinite(change) & (change != 0)
        self.wanted = change[self.rows]

    def influences(self) -> Iterator[Influence]:
        """Yield the influence of each whole variable, and of each entry of the short ones."""
        for name in self.probe.variables:
            shape, size = self.probe.centre[name].shape, self.probe.centre[name].size
            yield self.influence(name, np.ones(shape, bool))
            if 1 < size <= _MOST_ENTRIES:
                for entry in np.eye(size, dtype=bool):
                    yield self.influence(name, entry.reshape(shape))

    def influence(self, name: str, entries: np.ndarray, width: float | None = None) -> Influence:
        """Measure the influence of some entries. ``width`` is their prior deviation, if known."""
        width = width or self.probe.width(self.nudges, name, entries)
        step, change = self._matching_step(name, entries, 0.01 * width if width < np.inf else 1.0)
        # By least squares, the step did `multiple` times what the forest's rise did.
        multiple = change @ self.wanted / (self.wanted @ self.wanted)
        if not 0 < abs(multiple) < np.inf:
            return Influence(name, entries, 0.0, False)
        deviation = abs(multiple * self.rise / step) * width
        mismatch = np.linalg.norm(change / multiple - self.wanted)
        is_level = mismatch < _SAME * np.linalg.norm(self.wanted)
        return Influence(name, entries, float(deviation), bool(is_level))

    def scales_of(self, effects: Influence) -> Iterator[str]:
        """Yield the variables that change the prior deviation of ``effects`` when nudged."""
        for name in self.probe.variables:
            if name == effects.name:
                continue
            width = self.probe.width(self.nudges, name, np.ones_like(self.probe.centre[name], bool))
            nudges = _plus(self.nudges, name, 0.05 * min(width, 1.0))
            nudged = Comparison(self.probe, self.factor, nudges, self.key, self.scale)
            deviation = nudged.influence(effects.name, effects.entries).deviation
            if not math.isclose(deviation, effects.deviation, rel_tol=_SAME):
                yield name

    def _matching_step(self, name: str, entries: np.ndarray, step: float) -> tuple[float, Any]:
        """Rescale ``step`` until it changes the log densities as much as the forest's rise did.

        Return that step, and the change that it makes, in the shape of `wanted`.
        """
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            change = (self._logps(name, step * entries) - self.before)[self.rows]
            ratio = np.linalg.norm(change) / np.linalg.norm(self.wanted)
            ratio = ratio if ratio < 1e3 else 1e3  # Unlike `min`, this also replaces NaN.
            sign = -1 if change @ self.wanted < 0 else 1
            if rounds_left == 0 or ratio == 0 or abs(sign * ratio - 1) < 0.01 * _SAME:
                break
            if abs(ratio - 1) < 0.1 and abs(change @ self.wanted) < 0.8 * (change @ change):
                break  # The change has the right size but another pattern, so no step will match.
            step /= sign * max(ratio, 1e-3)
        return step, change

    def _logps(self, name: str, nudge: Any) -> np.ndarray:
        """Return the factor's log densities after this nudge, in the shape of `before`."""
        points = (self.probe.point(_plus(base, name, nudge)) for base in self.bases)
        return np.concatenate([self.probe.data(point)[self.factor] for point in points], axis=None)


def _plus(nudges: Nudges, name: str, nudge: Any) -> Nudges:
    return {**nudges, name: nudges.get(name, 0.0) + nudge}
