"""Work out everything that a fit may be asked for, so that it no longer needs its model."""

from dataclasses import replace

from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.fit.contents import Fitted, Named, draws_key, forest_key


def settled(fitted: Fitted) -> Fitted:
    """Return the fit with nothing left to read from the model. Raise if the trace is of another.

    An outcome that cannot be predicted raises only when it is asked for. The draws may be fresh
    from ``pc.Fit(pm.sample())``, and an error here would lose them.
    """
    for likelihood in fitted.likelihoods.values():
        if likelihood.is_mismatch:
            raise ValueError(likelihood.refusal)
    named = {name: _checked(fitted, one) for name, one in fitted.named.items()}
    trained = {name: fitted.trained[name] for name in fitted.data}
    outcomes = {name: fitted.outcomes[name] for name in fitted.likelihoods}
    return trimmed(replace(fitted, named=named, trained=trained, outcomes=outcomes))


def _checked(fitted: Fitted, one: Named | str) -> Named | str:
    """A deterministic may read a variable that the trace was told to leave out."""
    try:
        for leaf in leaves([one.expression.node], "draws") if isinstance(one, Named) else ():
            fitted.draws.values[leaf.name]
    except ValueError as error:
        return str(error)
    return one


def nodes_of(fitted: Fitted) -> list[Node]:
    """The expressions of a fit, but not its priors."""
    expressions = [x for y in fitted.likelihoods.values() for x in (*y.parameters, *y.bounds)]
    expressions += [one.expression for one in fitted.named.values() if isinstance(one, Named)]
    return [*(node for node, _ in expressions), *(f.rows for f in fitted.forests.values())]


def trimmed(fitted: Fitted) -> Fitted:
    """With all that its expressions need, in plain dicts, and no more."""
    nodes = in_order(nodes_of(fitted))
    lookups = tuple(lookup for lookup in fitted.lookups if lookup.node in set(nodes))
    effects = [(x.name, axis) for lookup in lookups for x, axis in lookup.ends if x.op == "draws"]
    priors = {key: fitted.priors[key] for key in effects}
    of_priors = [node for prior in priors.values() if prior for node in prior.parameters]
    used = leaves([*nodes, *of_priors], "data", "draws", "forest")
    values = {draws_key(x): fitted.draws.values[draws_key(x)] for x in used if x.op != "data"}
    inputs = [x.name for x in used if x.op == "data"]
    spans = [(name, -1) for name in inputs if fitted.inputs[name].node.ndim < 2]
    spans += [(name, j) for name, f in fitted.forests.items() for j in range(len(f.schema.columns))]
    labels = [(x, c) for x in inputs for c in fitted.inputs[x].columns or [fitted.short_name(x)]]
    return replace(
        fitted,
        lookups=lookups,
        draws=replace(fitted.draws, values=values),
        priors=priors,
        sampled_at={x.name: fitted.sampled_at[x.name] for x in nodes if x.op == "draws"},
        spans={key: fitted.spans[key] for key in spans},
        codings={key: fitted.codings[key] for key in labels},
        directions={
            forest_key(x): fitted.directions[forest_key(x)] for x in used if x.op == "forest"
        },
    )
