"""The families of ``pm.Bernoulli``, ``pm.Binomial`` and ``pm.Categorical``.

These Ops receive only probabilities. So each family looks at how the graph computes them. If it
finds a logit, an ordered logit or a softmax, it returns a term from `thresholds`. Under any other
link, or if the outcomes or trials are random, it returns none, and forests take the general path.
"""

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
    """Successes and failures, which lie above and below one cutpoint at 0."""

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        failures = current["trials"].value - self.observed
        return [Interval(1.0 * self.observed, 0.0, np.inf), Interval(failures, -np.inf, 0.0)]


class _SoftmaxTerm(ThresholdTerm):
    """A softmax, with one slot for the logit of each class.

    With the other logits fixed, "this class or another" is a binary logit. Its cutpoint is the
    logarithm of the sum of the other classes' ``exp(logit)``.
    """

    def prepare(self, **data: Any) -> None:
        self.observed = read_codes(data["observed"], len(self.slots))
        self._chosen = {slot: 1.0 * (self.observed == k) for k, slot in enumerate(self.slots)}

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        others = [current[x] for x in self.slots if x != slot]
        cut = np.log(sum(other.exp for other in others))
        if not np.all(abs(cut) < 700):
            # `exp` overflows or underflows near here. `logaddexp` is safe, but much slower.
            cut = reduce(np.logaddexp, (other.value for other in others))
        return [
            Interval(self._chosen[slot], cut, np.inf),
            Interval(1 - self._chosen[slot], -np.inf, cut),
        ]


class _ThresholdFamily(Family):
    directions: ClassVar = {"eta": "higher"}

    def _values_if_fixed(self, *variables: Variable) -> list[np.ndarray]:
        """Return the variables' values, or an empty list if any depends on a random variable."""
        random = self.model.basic_RVs
        is_fixed = sources(list(variables), random).isdisjoint(random)
        return [present_value(x, self.name) for x in variables] if is_fixed else []


@register_family(BernoulliRV)
@register_family(BinomialRV)
class BinomialFamily(_ThresholdFamily):
    """Bernoulli or binomial outcomes. They are conjugate if ``p`` is the sigmoid of a predictor."""

    def term(self) -> Term | None:
        trials = self.params[0] if len(self.params) == 2 else pt.ones(())
        p, at_rows = before_indexing(self.params[-1])
        log_odds = arguments(p, ps.Sigmoid)
        fixed = self._values_if_fixed(self.observed, trials) if log_odds else []
        if not fixed:
            return None
        y, n = fixed
        counts = np.array([max(np.mean(n) * y.size - y.sum(), 0), y.sum()])  # failures, successes
        slots = {
            "eta": Slot(at_rows(log_odds[0], p.ndim), kinds_that_gain(counts, n)),
            "trials": Slot(trials),
        }
        return _BinomialTerm(slots, observed=self.observed)


@register_family(CategoricalRV)
class CategoricalFamily(_ThresholdFamily):
    """Categorical outcomes. They are conjugate if ``p`` is a softmax or an ordered logit."""

    def term(self) -> Term | None:
        p, at_rows = before_indexing(self.params[0])
        fixed = self._values_if_fixed(self.observed)
        if not fixed or p.ndim != 2 or (y := fixed[0]).ndim != 1:
            return None
        n_classes = present_shape(p)[-1]
        counts = np.bincount(y.astype(int).clip(0, n_classes - 1), minlength=n_classes)
        return self._softmax(p, at_rows, counts) or self._ordered(p, at_rows, counts)

    def _softmax(self, p: Variable, at_rows: AtRows, counts: np.ndarray) -> Term | None:
        """Return a term if ``p``, of shape (rows, classes), is a softmax over two or more classes.

        ``at_rows`` applies any indexing that the model applied to ``p``, and ``counts`` holds the
        number of observations in each class.
        """
        logits = next((x for x in nearest(p) if is_built(p, _softmax, x)), None)
        if logits is None or len(counts) < 2:
            return None
        slots = {}
        for k, share in enumerate(counts / max(counts.sum(), 1)):
            kinds: tuple[Kind, ...] = ("log-gamma", "normal")
            if should_mirror(share, 1 - share):
                kinds += ("mirrored",)
            name = f"logit of class {k}"
            slots[name] = Slot(at_rows(column(logits, k), 1), kinds, level=name)
        return _SoftmaxTerm(slots, observed=self.observed)

    def _ordered(self, p: Variable, at_rows: AtRows, counts: np.ndarray) -> Term | None:
        """Return a term if ``p`` is just the graph that ``pm.OrderedLogistic`` builds.

        That graph contains ``cutpoints - eta``, so each subtraction in ``p`` is tried as that one.
        """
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
