"""The step methods, and the reading of a model's graph into counts and exposures."""
