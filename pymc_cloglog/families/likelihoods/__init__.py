"""Our own likelihoods, one file each, and what they share."""
