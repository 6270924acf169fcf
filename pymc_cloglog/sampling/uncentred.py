"""Find the hand-written linear terms beside a forest whose columns are not centred.

In ``f + b * year``, a slope of 0.1 adds about 200 to every row, and the forest would have to take
that away again. Its prior does not reach so far, so the slope comes out near 0. If a column's mean
is within a few of its standard deviations, an intercept for the forest mends that. A column that
is further out is refused.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable, clone_replace
from pytensor.tensor.elemwise import Elemwise

from pymc_cloglog._pymc.graphs import interpret, present_value, sources
from pymc_cloglog._pymc.models import prior_centres
from pymc_cloglog.forests.handle import handle_of, trees_behind
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.analysis import ModelAnalysis, operands

# These are distances of a column's mean from 0, in its standard deviations. Beyond the first, the
# forest gets an intercept. Beyond the second, the model is refused. The third takes its place if
# the trees also split on the column. Only priors then decide the slope, so a weak pull moves it.
_OFF_CENTRE, _TOO_FAR, _TOO_FAR_IF_SHARED = 1.0, 20.0, 2.0
# A column that varies by less than this share of its mean is an intercept, up to rounding.
_CONSTANT = 1e-6
# The columns of a matrix are tried one by one, if there are no more than this.
_MOST_COLUMNS = 200


class LinearTerm(NamedTuple):
    """A column that a free variable multiplies, in a sum with one or more forests."""

    slope: str  # such as "b" or "b[2]"
    x: np.ndarray  # (rows,) what a slope of 1 adds
    forests: list[Variable]  # their tables of trees

    @property
    def distance(self) -> float:
        return abs(self.x.mean()) / self.x.std()


def beside_uncentred_terms(analysis: ModelAnalysis) -> set[Variable]:
    """Return the trees of each forest that is added to a term whose column is off centre.

    Raise if a column is too far from 0 for its slope to be sampled.
    """
    terms = [term for term in _linear_terms(analysis) if term.distance > _OFF_CENTRE]
    for term in terms:
        is_shared = any(_splits_on(analysis, trees, term.x) for trees in term.forests)
        if term.distance > (_TOO_FAR_IF_SHARED if is_shared else _TOO_FAR):
            raise ValueError(
                f"{term.slope!r} multiplies values near {term.x.mean():.6g}, which vary by only "
                f"{term.x.std():.3g}. That term would fight the level of the forest "
                f"{term.forests[0].owner.op.spec.name!r}, and its slope would shrink toward 0. Put "
                "the column in the forest's X and name it in linear=[...], in place of the term. "
                f"Or centre it in the term, as in slope * (x - {term.x.mean():.6g})."
            )
    return {trees for term in terms for trees in term.forests}


def _splits_on(analysis: ModelAnalysis, trees: Variable, x: np.ndarray) -> bool:
    """Return whether the trees may split on a column that is ``x`` in other units.

    A dummy does not count. Its mean may be many deviations from 0, but is never many steps.
    """
    forest = handle_of(analysis.model, trees)
    X = np.asarray(present_value(forest.X, "X"), float)[:, forest.prior.weights[:-1] > 0]
    if len(X) != len(x) or len(np.unique(x)) <= 2:
        return False
    with np.errstate(all="ignore"):
        correlations = (x - x.mean()) @ (X - X.mean(axis=0)) / (len(x) * x.std() * X.std(axis=0))
    return bool(np.any(abs(correlations) > 0.999))


def _linear_terms(analysis: ModelAnalysis) -> Iterator[LinearTerm]:
    model, seen = analysis.model, set[tuple[Variable, Variable]]()
    inputs = [x for factor in analysis.parents for x in analysis.inputs(factor)]
    slopes = [rv for rv in model.free_RVs if rv.dtype.startswith("float") and not is_forest(rv)]
    centres: dict[Variable, np.ndarray] = {}
    for expression in sources(inputs, analysis.random) if slopes and analysis.forests else ():
        parts = list(operands(expression, ps.Add | ps.Sub | ps.Neg))
        forests = [x for part in parts for x in trees_behind(part) if x in analysis.forests]
        for part in parts if forests else ():
            if (part, forests[0]) in seen or part.owner is None or part in analysis.random:
                continue
            seen.add((part, forests[0]))
            random = sources([part], analysis.random) & analysis.random
            if not (random and random <= set(slopes) and part.ndim):
                continue
            if not centres:
                values = interpret([], list(prior_centres(model).values()))()
                centres = dict(zip(model.free_RVs, values, strict=True))
            for slope, x in _columns(part, {rv: centres[rv] for rv in slopes if rv in random}):
                if x.std() > _CONSTANT * abs(x.mean()):
                    yield LinearTerm(slope, x, forests)


def _columns(
    term: Variable, centres: dict[Variable, np.ndarray]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each slope in which ``term`` is linear, and the column that it multiplies.

    In a product such as ``b[group] * x``, all the entries of ``b`` rise together. In any other
    term, such as ``X @ b``, each rises alone. ``centres`` has the term's random variables.
    """
    is_product = isinstance(term.owner.op, Elemwise) and isinstance(term.owner.op.scalar_op, ps.Mul)
    inputs = {rv: rv.type() for rv in centres}
    function = interpret(list(inputs.values()), clone_replace([term], inputs))

    def at(rv: Variable, step: np.ndarray) -> np.ndarray:
        moved = centres | {rv: np.asarray(centres[rv] + step, rv.dtype)}
        return np.asarray(function(*moved.values())[0], float).ravel()

    for rv, centre in centres.items():
        steps = {rv.name: np.ones(centre.shape)}
        if not is_product and centre.size > 1:
            units = np.eye(centre.size if centre.size <= _MOST_COLUMNS else 0)
            steps = {f"{rv.name}[{k}]": x.reshape(centre.shape) for k, x in enumerate(units)}
        for name, step in steps.items():
            try:
                with np.errstate(all="ignore"):
                    first, second = np.diff(list(map(partial(at, rv), (0, step, 2 * step))), axis=0)
            except (ValueError, IndexError, AssertionError, np.linalg.LinAlgError):
                continue  # The step left the variable's range, or the term's data do not match.
            if first.size and np.isfinite(first).all() and np.allclose(first, second, 1e-4, 0):
                yield name, first
