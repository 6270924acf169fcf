"""The Markov chain of one forest.

Start reading at `ForestSampler`, which the layers above use. It runs `sweeps`, a sweep runs
`backfit`, and that proposes `moves`.
"""

from pymc_cloglog.trees.sampler.forest_sampler import ForestSampler

__all__ = ["ForestSampler"]
