"""Gives a forest an intercept of its own, if nothing else in the model can carry its level.

Take ``pm.Normal("y", f, observed=y)``, with ``y`` near 300 and a forest whose prior is centred on
0. The trees would have to reach 300 against their prior, and the fit would depend on the outcome's
units. Such a forest gets an intercept, which is stored as the offset in its table of trees. The
intercept has a wide Cauchy prior about the constant that fits the data best.

`level_priors` decides which forests get one, by the rules in docs/sampler.md. It learns what
else carries a level by experiment: `probe` nudges each variable, and sees whether the likelihood
changes as it does when a constant is added to the forest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy import optimize

from pymc_cloglog._pymc.graphs import dist_params
from pymc_cloglog.data.messages import warn
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import ForestBlock, Point, values_key
from pymc_cloglog.sampling.graphs import Factors, Graphs, value_names
from pymc_cloglog.sampling.moves.probe import Comparison, Influence, Probe
from pymc_cloglog.trees.prior.kinds import LOG_GAMMA

# The scale of the intercept's prior is this many times the forest's sigma.
_WIDTH = 10.0
# Unless it `has_default_sigma`, a forest gets an intercept only if its best level is over `_FAR`
# sigmas from the prior's centre, and has a log density `_CLEARLY` higher than at that distance.
_FAR, _CLEARLY = 4.0, 10.0
# Fixed effects can carry the level only if the prior deviation of their mean is over this many
# sigmas. The level must also be within `_FAR` prior deviations of a single effect.
_WIDE = 2.0
# The user is warned if their own priors put the best level this many standard deviations away.
_OUT_OF_REACH = 10.0


class LevelPrior(NamedTuple):
    """The centre and the scale of the Cauchy prior on a forest's intercept."""

    mean: float
    scale: float


@dataclass
class FreeIntercept:
    """A forest's own intercept, in the form that lets `LevelRidge` trade it against the leaves."""

    forest: ForestBlock
    prior: LevelPrior

    @property
    def shift_width(self) -> float:
        return self.forest.sigma

    def shift(self, shift: float) -> None:
        self.forest.sampler.shift_offset(shift)

    def shift_logp(self) -> Callable[[float], float]:
        distance = self.forest.sampler.header.offset - self.prior.mean
        return lambda shift: -math.log1p(((distance + shift) / self.prior.scale) ** 2)


def start_at_level(forest: ForestBlock, prior: LevelPrior) -> None:
    """If no tree has split yet, set the intercept so that the forest is the best constant."""
    if forest.sampler.n_nodes == forest.spec.header.m:
        forest.sampler.shift_offset(prior.mean - forest.values.mean())


def forest_sigmas(model: pm.Model, forests: Sequence[Variable], point: Point) -> dict[str, float]:
    """Return each forest's ``sigma`` at ``point``, by the name of its trees."""
    sigmas = model.replace_rvs_by_values([dist_params(rv)[0] for rv in forests])
    graphs = Graphs(dict(zip(value_names(model, forests), sigmas, strict=True)), None)
    return {name: float(sigma) for name, sigma in graphs(point).items()}


def level_priors(
    analysis: ModelAnalysis, factors: Factors, forests: Sequence[Variable]
) -> dict[str, LevelPrior]:
    """Return the intercept's prior for each of ``forests`` that needs one, by its trees' name."""
    model = analysis.model
    # A forest such as `gain` in `base + gain * dose` is a slope. Its prior is meant to be centred
    # on 0, so it gets no intercept. The base may be another forest, or a free scalar.
    slopes = analysis.slopes(beside_base=True)
    data = {rv: _data_factors(analysis, rv) for rv in analysis.forests if rv not in slopes}
    data = {rv: reached for rv, reached in data.items() if reached}
    if data.keys().isdisjoint(forests):
        return {}
    if len(forests) < len(analysis.forests):  # The search also varies other steps' forests.
        factors = Factors(model, analysis.forests)
    with np.errstate(all="ignore"):
        search = _LevelSearch(analysis, factors, data)
        names = value_names(model, forests)
        priors = {f.name: search.prior(f) for f in search.forests if f.name in names}
    return {name: prior for name, prior in priors.items() if prior}


def _data_factors(analysis: ModelAnalysis, trees: Variable) -> list[Variable]:
    """Return the likelihoods and potentials that depend on a forest, also through other variables.

    Return an empty list if any of them has a baseline, since that carries the level.
    """
    model, reached = analysis.model, {trees}
    for rv in model.free_RVs:
        if analysis.parents[rv] & reached:
            reached.add(rv)
    observed = [y for y in model.observed_RVs if analysis.parents[y] & reached]
    if any(family_of(model, y).baseline for y in observed):
        return []
    return observed + [factor for factor in model.potentials if analysis.parents[factor] & reached]


class _Candidate(NamedTuple):
    """A forest that may need an intercept."""

    name: str  # of its trees, in a point
    spec: ForestSpec
    sigma: float  # at the centre of the prior
    data: list[Variable]  # from `_data_factors`

    @property
    def key(self) -> str:
        return values_key(self.name)

    @property
    def has_default_sigma(self) -> bool:
        """Whether it learns ``sigma`` under our prior. A normal forest's prior is the user's."""
        return bool(self.spec.header.sigma) and self.spec.kind is LOG_GAMMA


class _LevelSearch:
    """Finds the constant that fits best for each forest, and whether the model can reach it.

    Attributes
    ----------
    nudges : dict of float
        The best fit so far, as distances from the centre of the prior. It has the level of each
        forest that may need an intercept, and the model's scalar variables.
    """

    def __init__(
        self, analysis: ModelAnalysis, factors: Factors, data: dict[Variable, list[Variable]]
    ) -> None:
        all_data = list(dict.fromkeys(factor for reached in data.values() for factor in reached))
        self.probe = Probe(analysis, factors, all_data)
        sigmas = forest_sigmas(analysis.model, list(data), self.probe.centre)
        self.forests = [
            _Candidate(name, rv.owner.op.spec, sigma, data[rv])
            for rv, (name, sigma) in zip(data, sigmas.items(), strict=True)
            if 0 < sigma < np.inf
        ]
        self.nudges: dict[str, float] = {}
        self._fit_levels()
        if self.nudges:
            # The best noise depends on the level, and the evidence for the level depends on the
            # noise. So the two are fitted in turn.
            for _ in range(2):
                self._fit_scalars()
                self._fit_levels()

    def prior(self, forest: _Candidate) -> LevelPrior | None:
        """Return the prior of the forest's intercept, or None if it should not have one.

        Warn if the level is left to the user's own priors, and those cannot reach it.
        """
        level = self.nudges.get(forest.key)
        if level is None:
            return None
        if not (forest.has_default_sigma or self._is_beyond(forest, _FAR * forest.sigma)):
            return None
        is_carried = forest.spec.mu_given
        widest = forest.sigma  # the largest prior deviation of anything that moves the predictor
        for factor in forest.data:
            comparison = Comparison(self.probe, factor, self.nudges, forest.key, forest.sigma)
            if not np.isfinite(comparison.before).any():
                # The likelihood is not finite at any of the random test points, so we cannot tell
                # what carries the level.
                return None
            variables = list(comparison.influences())
            forests = [
                comparison.influence(other.key, np.array(True), other.sigma)
                for other in self.forests
                if other is not forest
            ]
            # Of several forests that share a level, the first in the model carries it.
            earlier = forests[: self.forests.index(forest)]
            is_carried |= any(other.is_level for other in earlier) or _can_carry(
                comparison, variables, level
            )
            widest = max([widest, *(influence.deviation for influence in variables + forests)])
        if not is_carried:
            return LevelPrior(level, _WIDTH * forest.sigma)
        if self._is_beyond(forest, _OUT_OF_REACH * widest):
            warn(_out_of_reach(forest, level, widest))
        return None

    def _logp_along(self, key: str, prior_of: str | None = None) -> Callable[[float], float]:
        """Return the log density as a function of one nudge, with the others at their best."""
        return lambda nudge: self.probe.logp(self.nudges | {key: nudge}, prior_of)

    def _fit_levels(self) -> None:
        """Find each forest's best level in turn.

        A forest gets no nudge if the data do not bound its level, or if it has no default ``sigma``
        and the prior's centre fits better than the levels `_FAR` sigmas to each side.
        """
        for forest in self.forests:
            logp, edge = self._logp_along(forest.key), _FAR * forest.sigma
            self.nudges.pop(forest.key, None)
            if forest.has_default_sigma or logp(0.0) <= max(logp(-edge), logp(edge)):
                level = _maximum(logp, forest.sigma)
                if level is not None:
                    self.nudges[forest.key] = level

    def _fit_scalars(self) -> None:
        """Move each scalar variable of the likelihood to its conditional mode.

        At the centre of a vague prior on the noise, the data would seem to say nothing of a level.
        """
        for name in self.probe.variables:
            if name in self.probe.data.dtypes and self.probe.centre[name].size == 1:
                logp = self._logp_along(name, prior_of=name)
                best = _maximum(logp, 1.0)
                if best is not None and logp(best) > logp(self.nudges.get(name, 0.0)):
                    self.nudges[name] = best

    def _is_beyond(self, forest: _Candidate, distance: float) -> bool:
        """Return whether the data clearly put the level over this far from the prior's centre."""
        logp, level = self._logp_along(forest.key), self.nudges[forest.key]
        edge = math.copysign(distance, level)
        return abs(level) > distance and logp(level) > logp(edge) + _CLEARLY


def _can_carry(comparison: Comparison, influences: list[Influence], level: float) -> bool:
    """Return whether an intercept, or fixed effects with a wide prior, can carry ``level``.

    Group effects with a learned scale do not count, because they could carry the level only by
    inflating that scale. Nor does the scale count as an intercept, even where it moves the effects'
    mean, as in a log-normal frailty.
    """
    like_levels = [influence for influence in influences if influence.is_level]
    all_scales: set[str] = set()
    for effects in like_levels:
        n = effects.entries.sum()
        if n > 1:
            scales = set(comparison.scales_of(effects))
            all_scales |= scales
            needed = max(_WIDE * comparison.scale * math.sqrt(n), abs(level) / _FAR)
            if not scales and effects.deviation > needed:
                return True
    return any(x.entries.sum() == 1 and x.name not in all_scales for x in like_levels)


def _out_of_reach(forest: _Candidate, level: float, deviation: float) -> str:
    """Return the warning for a level that is far outside the user's priors."""
    cure = "Centre the intercept's prior there, widen it, or leave the intercept out."
    if forest.spec.mu_given:
        mu = forest.spec.header.offset + level
        cure = f"Give the forest a mu near {mu:.4g}, or leave mu out."
    return (
        f"The data put the level of {forest.spec.label!r} about {abs(level):.4g} "
        f"{'above' if level > 0 else 'below'} the centre of its prior. That is "
        f"{abs(level) / deviation:,.0f} prior deviations, so the fit may be far off. {cure}"
    )


def _maximum(logp: Callable[[float], float], scale: float) -> float | None:
    """Return the mode of ``logp``, or None if it never falls by 1 on the uphill side of 0.

    Steps that start at ``scale`` and double bracket the mode, and SciPy then refines it.
    """
    # Find which side is uphill. Far from the data, the density may underflow on both sides of 0,
    # so look further out until the two sides differ.
    step = -scale
    for k in range(50):
        rise = logp(scale * 2**k) - logp(-scale * 2**k)
        if rise:
            step = math.copysign(scale, rise)
            break
    before, best, height = -step, 0.0, logp(0.0)
    for _ in range(50):
        beyond = best + step
        next_height = logp(beyond)
        if next_height < height - 1:
            bounds, options = sorted([before, beyond]), {"xatol": 0.01 * scale}
            return optimize.minimize_scalar(lambda x: -logp(x), bounds=bounds, options=options).x
        if next_height > height:
            before, best, height = best, beyond, next_height
        step *= 2
    return None
