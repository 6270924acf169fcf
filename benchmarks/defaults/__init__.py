"""Whether the defaults agree with the plain estimate when the covariates are useless."""
