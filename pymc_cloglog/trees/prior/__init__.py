"""The prior on a forest: the grid, the rules, and the two kinds of leaves."""
