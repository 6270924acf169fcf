"""Explain a fit by its covariates: partial dependence, Shapley values and additive summaries."""
