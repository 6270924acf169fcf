"""PyMC's likelihoods of classes and trials, where the graph shows a logit, probit or softmax."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV, CategoricalRV
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_cloglog._graph.graphs import present_shape, present_value, sources, stacked_part
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Term
from pymc_cloglog.families.thresholds import (
    CumulativeTerm,
    Interval,
    Noise,
    ThresholdTerm,
    kinds_that_gain,
)

# Takes some rows of a tensor, if it has this many axes and so has rows.
AtRows = Callable[[Variable, int], Variable]


class _BinomialTerm(ThresholdTerm):
    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        failures = current["trials"].value - self.observed
        return [Interval(1.0 * self.observed, 0.0, np.inf), Interval(failures, -np.inf, 0.0)]


class _OrderedTerm(CumulativeTerm):
    def prepare(self, **data: Any) -> None:
        super().prepare(**data | {"observed": _codes(data["observed"], data["stages"] + 1)})


class _SoftmaxTerm(ThresholdTerm):
    """Each class has a slot, and is a logit against the sum of the others."""

    def prepare(self, **data: Any) -> None:
        self.observed = _codes(data["observed"], len(self.slots))
        self._chosen = {slot: 1.0 * (self.observed == k) for k, slot in enumerate(self.slots)}

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        others = [current[x] for x in self.slots if x != slot]
        cut = np.log(sum(other.exp for other in others))
        if not np.all(abs(cut) < 700):  # Exact, but several times slower.
            cut = reduce(np.logaddexp, (other.value for other in others))
        return [
            Interval(self._chosen[slot], cut, np.inf),
            Interval(1 - self._chosen[slot], -np.inf, cut),
        ]


def _codes(observed: np.ndarray, n_classes: int) -> np.ndarray:
    cure = f"Give codes from 0 to {n_classes - 1}."
    refuse_rows((observed < 0) | (observed >= n_classes), "observed is outside the classes", cure)
    return observed.astype(int)


class _ThresholdFamily(Family):
    directions: ClassVar = {"eta": "higher"}

    def _fixed(self, *variables: Variable) -> list[np.ndarray]:
        """Their values, or none if any is random."""
        random = self.model.basic_RVs
        is_fixed = sources(list(variables), random).isdisjoint(random)
        return [present_value(x, self.name) for x in variables] if is_fixed else []


@register_family(BernoulliRV)
@register_family(BinomialRV)
class BinomialFamily(_ThresholdFamily):
    def term(self) -> Term | None:
        *_, trials, p = pt.ones(()), *self.params
        p, at_rows = _before_indexing(p)
        log_odds = _arguments(p, ps.Sigmoid)
        noise: Noise = "logistic" if log_odds else "normal"
        probits = (x for x in _nearest(p) if _is_built(p, pm.math.invprobit, x))
        eta = log_odds[0] if log_odds else next(probits, None)
        if eta is None or not (known := self._fixed(self.observed, trials)):
            return None
        y, n = known
        counts = np.array([max(np.mean(n) * y.size - y.sum(), 0), y.sum()])
        slots = {
            "eta": Slot(at_rows(eta, p.ndim), kinds_that_gain(noise, counts, n)),
            "trials": Slot(trials),
        }
        return _BinomialTerm(noise, slots, observed=self.observed)


@register_family(CategoricalRV)
class CategoricalFamily(_ThresholdFamily):
    def term(self) -> Term | None:
        p, at_rows = _before_indexing(self.params[0])
        if not (known := self._fixed(self.observed)) or p.ndim != 2 or known[0].ndim != 1:
            return None
        n_classes = present_shape(p)[-1]
        counts = np.bincount(known[0].astype(int).clip(0, n_classes - 1), minlength=n_classes)
        return self._softmax(p, at_rows, len(counts)) or self._ordered(p, at_rows, counts)

    def _softmax(self, p: Variable, at_rows: AtRows, n_classes: int) -> Term | None:
        logits = next((x for x in _nearest(p) if _is_built(p, _softmax, x)), None)
        if logits is None or n_classes < 2:
            return None
        kinds: tuple[Kind, ...] = ("log-gamma", "normal")
        names = [f"logit of class {k}" for k in range(n_classes)]
        slots = {
            name: Slot(at_rows(_column(logits, k), 1), kinds, name) for k, name in enumerate(names)
        }
        return _SoftmaxTerm("logistic", slots, observed=self.observed)

    def _ordered(self, p: Variable, at_rows: AtRows, counts: np.ndarray) -> Term | None:
        for noise, eta, cutpoints in _ordered_forms(p):
            kinds = kinds_that_gain(noise, counts, np.ones(1))
            eta, cutpoints = at_rows(eta, 1), at_rows(cutpoints, 2)
            return _OrderedTerm(noise, kinds, eta, cutpoints, observed=self.observed)
        return None


def _before_indexing(p: Variable) -> tuple[Variable, AtRows]:
    """For ``p[rows]``, as cross-validation writes it: ``p``, and the means to index its parts."""
    node = _viewed(p).owner
    is_indexed = node and isinstance(node.op, AdvancedSubtensor) and node.op.idx_list == (0,)
    if not is_indexed or node.inputs[1].ndim != 1:
        return _viewed(p), lambda x, _: x
    (whole, inner), rows = _before_indexing(node.inputs[0]), node.inputs[1]
    return (
        whole,
        lambda x, ndim: inner(x, ndim)[rows] if x.ndim == ndim and not x.broadcastable[0] else x,
    )


def _ordered_forms(p: Variable) -> Iterator[tuple[Noise, Variable, Variable]]:
    """The predictor and cutpoints from which PyMC would build just this graph."""
    for difference in _nearest(p):
        if not (sides := _arguments(difference, ps.Sub)):
            continue
        first, second = map(_unpadded, sides)
        if _is_built(p, pm.OrderedLogistic.compute_p, second, first):
            yield "logistic", second, first
        if _is_built(p, pm.OrderedProbit.compute_p, first, second, 1):
            yield "normal", first, second


def _softmax(logits: Variable) -> Variable:
    return pm.math.softmax(logits, axis=-1)


def _nearest(p: Variable, most: int = 200) -> list[Variable]:
    """The first tensors that ``p`` is computed from, breadth first."""
    found = [_viewed(p)]
    for x in found:
        if x.owner and len(found) < most:
            found += [y for y in x.owner.inputs if y not in found and hasattr(y, "ndim")]
    return found[1:]


def _is_built(p: Variable, build: Callable[..., Variable], *parts: Any) -> bool:
    try:
        return equal_computations([_viewed(p)], [build(*parts)])
    except (TypeError, ValueError, IndexError):  # The parts have other shapes or types.
        return False


def _viewed(x: Variable) -> Variable:
    """What a ``pm.Deterministic`` names."""
    while x.owner and isinstance(x.owner.op, ViewOp):
        x = x.owner.inputs[0]
    return x


def _arguments(x: Variable, function: type) -> list[Variable]:
    """What ``x`` is this elementwise function of, if it is."""
    node = _viewed(x).owner
    return node.inputs if isinstance(getattr(node and node.op, "scalar_op", 0), function) else []


def _unpadded(x: Variable) -> Variable:
    return x.owner.inputs[0] if x.owner and isinstance(x.owner.op, DimShuffle) else x


def _column(matrix: Variable, k: int) -> Variable:
    """``matrix[:, k]``, computed from what that column needs alone, as far as the graph shows."""
    matrix = _viewed(matrix)
    if matrix.broadcastable[1]:
        return matrix[:, 0]
    if matrix.owner and isinstance(matrix.owner.op, Elemwise) and len(matrix.owner.outputs) == 1:
        return matrix.owner.op(*(_column(x, k) for x in matrix.owner.inputs))
    part = stacked_part(matrix[:, k])
    return matrix[:, k] if part is None else part
