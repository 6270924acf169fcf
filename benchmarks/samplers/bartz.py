"""bartz, at its defaults, for normal outcomes."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from bartz import Bart

from benchmarks.problems import Regression
from benchmarks.samplers import SEED, Fit, Settings, timed

# Numba and PyTensor keep compiled code between processes, so JAX may too.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "results" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def fit(problem: Regression, settings: Settings) -> Fit:
    """Run all chains in one call."""
    model = _sample(problem, settings)

    def sampling_seconds() -> float:
        shortest = _compiled_seconds(problem, replace(settings, draws=1, sweeps=1))
        sweeps = settings.draws * (settings.sweeps or 1)
        return (timed(_sample, problem, settings)[1] - shortest) * sweeps / (sweeps - 1)

    def predict(X: np.ndarray) -> np.ndarray:
        values = np.asarray(model.predict(X.T, kind="latent_samples"))
        return values.reshape(settings.chains, settings.draws, len(X))

    return Fit(sampling_seconds, lambda rows: predict(problem.X[:rows]), predict)


def _compiled_seconds(problem: Regression, settings: Settings) -> float:
    # JAX compiles anew for each length of chain, so only a repeated call is free of it.
    _sample(problem, settings)
    return timed(_sample, problem, settings)[1]


def _sample(problem: Regression, settings: Settings) -> Bart:
    sweeps = settings.sweeps or 1
    model = Bart(
        problem.X.T,
        problem.y.astype(np.float32),
        num_trees=settings.trees or 200,
        n_burn=settings.draws * sweeps,
        n_save=settings.draws,
        n_skip=sweeps,
        num_chains=settings.chains if settings.chains > 1 else None,
        num_chain_devices=None,
        printevery=None,
        seed=SEED,
    )
    return jax.block_until_ready(model)
