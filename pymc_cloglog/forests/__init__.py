"""The two forest distributions, their PyTensor Ops, and the handle that finds them in a model."""
