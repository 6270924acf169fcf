"""Turn any of PyMC's distributions into a `Predictive`, which is called the variable's *law*.

`forms` chooses how to compute a variable's law. Most laws evaluate PyMC's own `formulas`, and the
others are in `law`.
"""
