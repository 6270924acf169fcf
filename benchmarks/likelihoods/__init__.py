"""Forests under PyMC's own likelihoods, beside pymc-bart: ``python -m benchmarks.likelihoods``."""
