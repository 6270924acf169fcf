"""Compare speed, convergence, accuracy and memory with the other BART and survival libraries."""

from benchmarks import convergence, kernel, speed, survset
from benchmarks.command import main

main(__doc__, [*speed.PARTS, kernel.limit, *convergence.PARTS, survset.brier])
