"""The prior on a forest: the candidate cuts, the splitting rules, and the two kinds of leaves."""
