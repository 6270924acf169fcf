"""The stick-breaking family, with its own priors and moves."""
