"""Links, each given by ``F``: the probability of an event as a function of the predictor."""

from typing import Literal

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.graph import Variable
from scipy import special

LinkName = Literal["cloglog", "loglog", "logit", "probit"]


class Link:
    """A link. All but `hazard` work on tensors, and have finite gradients far into the tails.

    Attributes
    ----------
    name : str
    symmetric : bool
        Whether ``1 - F(x) = F(-x)``.
    increasing : bool
        Whether a larger predictor makes the event more likely.
    """

    name: LinkName
    symmetric = True
    increasing = True

    def log_event(self, x: Variable) -> Variable:
        """``log F(x)``."""
        raise NotImplementedError

    def log_no_event(self, x: Variable) -> Variable:
        """``log(1 - F(x))``."""
        return self.log_event(-x)

    def log_density(self, x: Variable) -> Variable:
        """``log F'(x)``. Only a symmetric link needs it."""
        raise NotImplementedError

    def hazard(self, x: np.ndarray) -> np.ndarray:
        """``-log(1 - F(x))``, in NumPy, for predictions."""
        raise NotImplementedError

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        """The predictor whose `hazard` has this logarithm."""
        raise NotImplementedError

    @property
    def code(self) -> np.ndarray:
        """The number by which a random variable holds its link."""
        return np.array(LINKS.index(self))


class CLogLog(Link):
    name, symmetric = "cloglog", False

    def log_event(self, x: Variable) -> Variable:
        exact = pt.log1mexp(-pt.exp(pt.clip(x, -37.0, 6.5)))
        return pt.switch(x < -37, x, exact)

    def log_no_event(self, x: Variable) -> Variable:
        return -pt.exp(x)

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x)

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        return log_hazard


class LogLog(Link):
    """The complementary log-log link, with the event and its absence swapped."""

    name, symmetric, increasing = "loglog", False, False

    def log_event(self, x: Variable) -> Variable:
        return CLOGLOG.log_no_event(x)

    def log_no_event(self, x: Variable) -> Variable:
        return CLOGLOG.log_event(x)

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return -np.log(-np.expm1(-np.exp(x)))

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        return pt.log(-CLOGLOG.log_event(log_hazard))


class Logit(Link):
    name = "logit"

    def log_event(self, x: Variable) -> Variable:
        return -pt.softplus(-x)

    def log_density(self, x: Variable) -> Variable:
        return self.log_event(x) + self.log_no_event(x)

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, x)

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        return CLOGLOG.log_event(log_hazard) + pt.exp(log_hazard)


class Probit(Link):
    name = "probit"

    def log_event(self, x: Variable) -> Variable:
        return normal_lcdf(0.0, 1.0, x)

    def log_density(self, x: Variable) -> Variable:
        return -(x**2 + np.log(2 * np.pi)) / 2

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return -special.log_ndtr(-x)

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        return -pt.ndtri_exp(-pt.exp(pt.maximum(log_hazard, -600.0)))


LINKS = CLOGLOG, LOGLOG, LOGIT, PROBIT = CLogLog(), LogLog(), Logit(), Probit()


def read_link(name: LinkName) -> Link:
    for link in LINKS:
        if isinstance(name, str) and link.name == name:
            return link
    raise ValueError(f"link must be one of {[link.name for link in LINKS]}, but is {name!r}.")


def link_of(code: Variable) -> Link:
    """The link that a random variable's parameter stands for."""
    return LINKS[int(pt.get_underlying_scalar_constant_value(code))]
