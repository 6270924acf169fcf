"""Everything that knows PyTensor's graphs or PyMC's private parts, but nothing of forests."""
