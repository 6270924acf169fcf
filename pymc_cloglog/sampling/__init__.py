"""The step methods, and the Gibbs sampler behind them.

1. `analysis` reads the model's graph, to find which variables are conjugate.
2. `plan` compiles what the sampler must compute from the model.
3. `chain` binds that plan to the data and takes draws. Start reading at `Chain.draw`.
4. `blocks` hold the variables during a draw, and `moves` update them.

`gibbs` wraps all this as PyMC's step methods.
"""
