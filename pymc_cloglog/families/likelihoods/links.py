"""The links. Each is given by ``F``, the chance of an event as a function of the predictor."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.graph import Variable
from scipy import special

from pymc_cloglog.families.likelihoods.loggamma import LogGamma

LinkName = Literal["cloglog", "loglog", "logit", "probit"]


class Link:
    """The base class of the links.

    Every method but `hazard` works on tensors, and must have finite gradients far into the tails.
    The likelihoods have formulas for two sorts of link: the conjugate ones, and those that are
    symmetric and increasing. The constructor refuses any other.

    Attributes
    ----------
    name : str
        What users pass as ``link=``.
    conjugate : bool
        Whether ``exp(x)`` is the hazard of the event or of its absence, as under cloglog and
        loglog. It does not decide the sampler: each family's `term` does.
    symmetric : bool
        Whether ``1 - F(x) = F(-x)``.
    increasing : bool
        Whether a larger predictor makes the event more likely.
    """

    name: str
    conjugate = False
    symmetric = True
    increasing = True

    def __init__(self) -> None:
        if not (self.conjugate or self._is_symmetric_and_increasing()):
            raise ValueError(
                f"The link {self.name!r} must increase, with 1 - F(x) = F(-x). Write any other "
                "as the p of a pm.Bernoulli or pm.Categorical."
            )

    def _is_symmetric_and_increasing(self) -> bool:
        """Check that the link declares both properties, and that it has them at a few points."""
        no_event = np.exp(-self.hazard(np.linspace(-2, 2, 9)))
        as_declared = np.allclose(no_event + no_event[::-1], 1) and no_event[0] > no_event[-1]
        return bool(self.symmetric and self.increasing and as_declared)

    def intercept(self, name: str) -> Variable:
        """Add an intercept to the model, with the prior under which ``F(intercept)`` is uniform."""
        raise NotImplementedError(f"The link {self.name!r} declares no intercept. Give gamma=.")

    def log_event(self, x: Variable) -> Variable:
        """Return ``log F(x)``."""
        raise NotImplementedError

    def log_no_event(self, x: Variable) -> Variable:
        """Return ``log(1 - F(x))``. The default is right for a symmetric link."""
        return self.log_event(-x)

    def log_density(self, x: Variable) -> Variable:
        """Return ``log |F'(x)|``. The transforms in `baselines` read it."""
        raise NotImplementedError

    def hazard(self, x: np.ndarray) -> np.ndarray:
        """Return ``-log(1 - F(x))``. This method works in NumPy, for predictions."""
        raise NotImplementedError

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        """Return the ``x`` at which ``log(hazard(x))`` equals ``log_hazard``."""
        raise NotImplementedError

    @property
    def code(self) -> np.ndarray:
        """The link's position in `LINKS`. An Op holds its link as this constant parameter."""
        return np.array(LINKS.index(self))


class _Conjugate(Link):
    conjugate, symmetric = True, False

    def intercept(self, name: str) -> Variable:
        return LogGamma(name, 1.0)

    def log_density(self, x: Variable) -> Variable:
        return x - pt.exp(x)


class CLogLog(_Conjugate):
    """The complementary log-log link, ``F(x) = 1 - exp(-exp(x))``."""

    name = "cloglog"

    def log_event(self, x: Variable) -> Variable:
        # Below -37 the result equals x in a float64, and above 6.5 it is all but 0. Clipping keeps
        # the gradient finite in both tails.
        exact = pt.log1mexp(-pt.exp(pt.clip(x, -37.0, 6.5)))
        return pt.switch(x < -37, x, exact)

    def log_no_event(self, x: Variable) -> Variable:
        return -pt.exp(x)

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x)

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        return log_hazard


class LogLog(_Conjugate):
    """The link ``F(x) = exp(-exp(x))``, which is cloglog with the event and its absence swapped."""

    name = "loglog"
    increasing = False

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

    def intercept(self, name: str) -> Variable:
        return pm.Logistic(name, 0.0, 1.0)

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

    def intercept(self, name: str) -> Variable:
        return pm.Normal(name, 0.0, 1.0)

    def log_event(self, x: Variable) -> Variable:
        return normal_lcdf(0.0, 1.0, x)

    def log_density(self, x: Variable) -> Variable:
        return -(x**2 + np.log(2 * np.pi)) / 2

    def hazard(self, x: np.ndarray) -> np.ndarray:
        return -special.log_ndtr(-x)

    def at_log_hazard(self, log_hazard: Variable) -> Variable:
        # The floor keeps the hazard from underflowing to 0.
        return -pt.ndtri_exp(-pt.exp(pt.maximum(log_hazard, -600.0)))


CLOGLOG, LOGLOG, LOGIT, PROBIT = CLogLog(), LogLog(), Logit(), Probit()
# A link's place here is its code, so a new one goes last.
LINKS = [CLOGLOG, LOGLOG, LOGIT, PROBIT]


def read_link(name: LinkName) -> Link:
    """Return the link that the user named."""
    for link in LINKS:
        if isinstance(name, str) and link.name == name:
            return link
    raise ValueError(f"link must be one of {[link.name for link in LINKS]}, but is {name!r}.")


def link_of(code: Variable) -> Link:
    """Return the link whose `Link.code` is held in this parameter of a random variable."""
    return LINKS[int(pt.get_underlying_scalar_constant_value(code))]
