"""What a fit says about its covariates."""
