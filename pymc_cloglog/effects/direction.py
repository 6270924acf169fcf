"""Which way a forest moves the outcome, in words for an axis."""

import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog.families.protocol import (
    family_of,
)
from pymc_cloglog.sampling.analysis import ModelAnalysis, Use


def larger_means(model: pm.Model, forest: Variable) -> str:
    """What larger values of a forest mean, such as "lower rating"; empty if that is not known."""
    try:
        uses = ModelAnalysis(model).conjugate(forest.owner.inputs[0]).uses
    except ValueError:  # Draws from the prior need no model that could be sampled.
        return ""
    return ", ".join(filter(None, (_meaning(model, use) for use in uses)))


def _meaning(model: pm.Model, use: Use) -> str:
    words = family_of(model, use.likelihood).direction(use.slot, use.sign)
    return words and f"{words} {use.likelihood.name}"
