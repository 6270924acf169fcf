"""A model's expressions as plain data, which NumPy evaluates for many draws at once."""
