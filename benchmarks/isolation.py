"""Run a function in a fresh process that is pinned to one core (Linux only)."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

# Without cached bytecode, imports would swamp every start-up time, however warm the other caches.
BYTECODE_CACHE = {
    "PYTHONDONTWRITEBYTECODE": "",
    "PYTHONPYCACHEPREFIX": str(Path(__file__).parent / "results" / "bytecode"),
}


def in_fresh_process[T](function: Callable[..., T], *arguments: object) -> T:
    """Return `function(*arguments)`, computed in a new interpreter.

    A `multiprocessing` child would import the calling script first, and be charged the time and
    memory of libraries that its sampler never uses.
    """
    with TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange.pickle"
        exchange.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-m", __name__, str(exchange)]
        # The samplers' own messages must stay out of the tables.
        subprocess.run(command, check=True, stdout=sys.stderr, env=os.environ | BYTECODE_CACHE)
        return pickle.loads(exchange.read_bytes())


def peak_megabytes() -> float:
    """The peak resident memory of this process; `ru_maxrss` would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _serve(exchange: Path) -> None:
    # Staying on the core that the scheduler chose lets two benchmarks run side by side.
    os.sched_setaffinity(0, {psutil.Process().cpu_num()})
    function, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
