"""Which way a forest moves the outcome, in words for an axis."""

import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor.random.basic import ExponentialRV, GammaRV, NormalRV, PoissonRV

from pymc_cloglog.families.discrete_survival import DiscreteSurvivalRV
from pymc_cloglog.families.loggamma import LogGammaRV
from pymc_cloglog.families.ordinal import BinaryRV, OrdinalRV, is_reversed
from pymc_cloglog.families.piecewise_exponential import PiecewiseExponentialRV
from pymc_cloglog.mixture.stick_breaking import StickBreakingRV
from pymc_cloglog.sampling.analysis import ModelAnalysis, Use

# By family, or by family and slot: what becomes of the outcome as the slot rises.
_AS_IT_RISES: dict[type | tuple[type, str], str] = {
    OrdinalRV: "lower",
    BinaryRV: "lower",
    DiscreteSurvivalRV: "earlier",
    PiecewiseExponentialRV: "earlier",
    StickBreakingRV: "earlier components of",
    (StickBreakingRV, "loc"): "higher",
    LogGammaRV: "lower",
    PoissonRV: "higher",
    ExponentialRV: "lower",
    GammaRV: "lower",
    NormalRV: "higher",
    (NormalRV, "precision"): "less spread in",
}
_OPPOSITE = {"lower": "higher", "higher": "lower"}


def larger_means(model: pm.Model, forest: Variable) -> str:
    """What larger values of a forest mean, such as "lower rating"; empty if that is not known."""
    try:
        uses = ModelAnalysis(model).conjugate(forest.owner.inputs[0]).uses
    except ValueError:  # Draws from the prior need no model that could be sampled.
        return ""
    return ", ".join(filter(None, map(_meaning, uses)))


def _meaning(use: Use) -> str:
    rv, family = use.likelihood, type(use.likelihood.owner.op)
    words = _AS_IT_RISES.get((family, use.slot)) or _AS_IT_RISES.get(family)
    if words is None:
        return ""
    flipped = is_reversed(rv) if issubclass(family, OrdinalRV) else use.sign < 0
    return f"{_OPPOSITE[words] if flipped else words} {rv.name}"
