"""PyMC's likelihoods of classes and trials, where the graph shows a logit, probit or softmax."""

from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV, CategoricalRV

from pymc_cloglog._pymc.graphs import (
    AtRows,
    arguments,
    before_indexing,
    column,
    is_built,
    nearest,
    present_shape,
    present_value,
    sources,
    unpadded,
)
from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Term
from pymc_cloglog.families.thresholds import (
    CumulativeTerm,
    Interval,
    ThresholdTerm,
    kinds_that_gain,
    read_codes,
    should_mirror,
)


class _BinomialTerm(ThresholdTerm):
    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        failures = current["trials"].value - self.observed
        return [Interval(1.0 * self.observed, 0.0, np.inf), Interval(failures, -np.inf, 0.0)]


class _SoftmaxTerm(ThresholdTerm):
    """Each class has a slot, and is a logit against the sum of the others."""

    def prepare(self, **data: Any) -> None:
        self.observed = read_codes(data["observed"], len(self.slots))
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
        trials = self.params[0] if len(self.params) == 2 else pt.ones(())
        p, at_rows = before_indexing(self.params[-1])
        log_odds = arguments(p, ps.Sigmoid)
        if not log_odds or not (known := self._fixed(self.observed, trials)):
            return None
        y, n = known
        counts = np.array([max(np.mean(n) * y.size - y.sum(), 0), y.sum()])  # failures, successes
        slots = {
            "eta": Slot(at_rows(log_odds[0], p.ndim), kinds_that_gain(counts, n)),
            "trials": Slot(trials),
        }
        return _BinomialTerm(slots, observed=self.observed)


@register_family(CategoricalRV)
class CategoricalFamily(_ThresholdFamily):
    def term(self) -> Term | None:
        p, at_rows = before_indexing(self.params[0])
        if not (known := self._fixed(self.observed)) or p.ndim != 2 or known[0].ndim != 1:
            return None
        n_classes = present_shape(p)[-1]
        counts = np.bincount(known[0].astype(int).clip(0, n_classes - 1), minlength=n_classes)
        return self._softmax(p, at_rows, counts) or self._ordered(p, at_rows, counts)

    def _softmax(self, p: Variable, at_rows: AtRows, counts: np.ndarray) -> Term | None:
        logits = next((x for x in nearest(p) if is_built(p, _softmax, x)), None)
        if logits is None or len(counts) < 2:
            return None
        slots = {}
        for k, share in enumerate(counts / max(counts.sum(), 1)):
            kinds: tuple[Kind, ...] = ("log-gamma", "normal")
            kinds += ("mirrored",) if should_mirror(share, 1 - share) else ()
            name = f"logit of class {k}"
            slots[name] = Slot(at_rows(column(logits, k), 1), kinds, name)
        return _SoftmaxTerm(slots, observed=self.observed)

    def _ordered(self, p: Variable, at_rows: AtRows, counts: np.ndarray) -> Term | None:
        for difference in nearest(p):
            if not (sides := arguments(difference, ps.Sub)):
                continue
            cutpoints, eta = map(unpadded, sides)
            if is_built(p, pm.OrderedLogistic.compute_p, eta, cutpoints):
                kinds = kinds_that_gain(counts, np.ones(1))
                eta, cutpoints = at_rows(eta, 1), at_rows(cutpoints, 2)
                return CumulativeTerm(kinds, eta, cutpoints, observed=self.observed)
        return None


def _softmax(logits: Variable) -> Variable:
    return pm.math.softmax(logits, axis=-1)
