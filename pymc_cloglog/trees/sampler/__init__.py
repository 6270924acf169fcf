"""The moves and the backfitting loop. The layers above know only `ForestSampler`."""

from pymc_cloglog.trees.sampler.forest_sampler import ForestSampler

__all__ = ["ForestSampler"]
