"""Benchmarks, run from the repository's root as ``python -m benchmarks.<name>``."""

import logging
import os

# The libraries read these once, on import, so they are set before any script loads.
for _library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ["JAX_PLATFORMS"] = "cpu"

# With a handler already in place, PyMC adds none of its own and does not announce every fit.
_handler = logging.StreamHandler()
_handler.setLevel(logging.WARNING)
logging.basicConfig(handlers=[_handler])
