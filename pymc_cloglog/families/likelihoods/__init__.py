"""Our own likelihoods, and the modules that they share.

`ordinal`, `discrete_survival`, `piecewise_exponential` and `loggamma` each have the same parts: an
Op that draws, the distribution that users call, a `Family`, and its `Term`.

All but the last are built from *stages*, which are ordered classes, periods, or bins of time. A row
passes through the stages in order until it stops, and each stage has a hazard of stopping.
`hazards` has the formulas for that in PyTensor, `stages` has them in NumPy for predictions,
`spells` has the conjugate update of log hazards, and `baselines` has the default priors.
`cumulative` has the formulas of an ordinal outcome under logit and probit.
"""
