"""Give an Op a log density and a starting value.

PyMC does this publicly only for a subclass of `Distribution`, whose methods are not told the Op.
"""

from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

register_logp = _logprob.register
register_support_point = _support_point.register
