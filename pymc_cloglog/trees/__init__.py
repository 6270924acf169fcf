"""Trees and their sampler, written in NumPy and numba alone.

`forest` holds trees in memory, and `passes`, `soft` and `evaluate` send rows through them. `prior`
defines the prior on a forest, `sampler` draws from its posterior, and `stored` reads the draws that
traces and files hold. `jit` compiles the kernels.
"""
