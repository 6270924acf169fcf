"""What analysts ask of a fit: effects, explanations, scores and comparisons."""
