"""A model's expressions as plain data, which NumPy evaluates for many draws at once.

`reader` turns a PyTensor graph into the nodes of `node`, after the rewrites of `stabilising`.
`operations` computes the nodes' values. `axes` and `dimensions` work out which axes run over the
rows or the groups, without computing any value.
"""
