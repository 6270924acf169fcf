"""Which way a forest moves the outcome, in words for an axis."""

import numpy as np
import pymc as pm

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.families.protocol import Family, Quantity, family_of
from pymc_cloglog.forests.handle import ForestHandle
from pymc_cloglog.prediction.blockwise import some_draws
from pymc_cloglog.prediction.outcomes import predict_outcome
from pymc_cloglog.prediction.predict import predict
from pymc_cloglog.prediction.supplied import SuppliedValues
from pymc_cloglog.sampling.analysis import ModelAnalysis


def larger_means(idata: Trace, model: pm.Model, forest: ForestHandle) -> str:
    """What larger values of a forest mean, such as "lower rating"; empty if that is not known."""
    if forest.outputs:
        return ""
    analysis = ModelAnalysis(model)
    uses = {use.likelihood: use for use in analysis.forest(forest.trees).uses}
    meanings = []
    for rv in analysis.children(forest.trees):
        if rv in model.observed_RVs:
            family, use = family_of(model, rv), uses.get(rv)
            word = family.direction(use.slot, use.sign) if use else _tried(idata, family, forest)
            meanings.append(word and f"{word} {rv.name}")
    return ", ".join(filter(None, meanings))


def _tried(idata: Trace, family: Family, forest: ForestHandle) -> str:
    """Raise the forest in the first draws, and see whether every row's outcome goes one way."""
    first, model = some_draws(idata, 0, 1), family.model
    try:
        name, output = forest.prior.name, forest.prior.output
        whole = predict(first, name, model=model).values[:, 0]
        raised = whole + (1 if output is None else np.arange(whole.shape[-1]) == output)
        quantity, points = _location(family)
        options = {"var_name": family.name, "model": model}
        before, after = (
            predict_outcome(quantity, points, first, {name: SuppliedValues(x)}, **options)
            for x in (whole, raised)
        )
    except (ValueError, TypeError):  # A summary of a forest needs none of the other variables.
        return ""
    change = (after - before).values
    if quantity == "proba":
        change = -change.cumsum(axis=-1)[..., :-1]
    words = ("earlier", "later") if quantity == "survival" else ("lower", "higher")
    falls, rises = (np.any(sign * change > 1e-9 * abs(before).max().item()) for sign in (-1, 1))
    return "" if falls == rises else words[int(rises)]


def _location(family: Family) -> tuple[Quantity, np.ndarray | None]:
    """A prediction that says where the outcome lies."""
    check = family.check()
    if check and check.quantity in ("proba", "survival", "mean"):
        return check.quantity, check.points
    return "quantiles", np.array([0.5])
