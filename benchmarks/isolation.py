"""Run a function in a fresh process that is pinned to one core (Linux only)."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

# Without cached bytecode, imports would swamp every start-up time, however warm the other caches.
BYTECODE_CACHE = {
    "PYTHONDONTWRITEBYTECODE": "",
    "PYTHONPYCACHEPREFIX": str(Path(__file__).parent / "results" / "bytecode"),
}


_thread = threading.local()


def on_cores[A, T](function: Callable[[A], T], items: Iterable[A], jobs: int) -> Iterator[T]:
    """`map`, in `jobs` threads. The fresh processes of each thread have a core of their own."""
    cores = cycle(sorted(os.sched_getaffinity(0)))

    def claim_core() -> None:
        _thread.core = next(cores)

    if jobs == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(jobs, initializer=claim_core) as pool:
        yield from pool.map(function, items)


def in_fresh_process[T](function: Callable[..., T], *arguments: object) -> T:
    """Return `function(*arguments)`, computed in a new interpreter.

    A `multiprocessing` child would import the calling script first, and be charged the time and
    memory of libraries that its sampler never uses.
    """
    with TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange.pickle"
        exchange.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-m", __name__, str(exchange), str(getattr(_thread, "core", ""))]
        # The samplers' own messages must stay out of the tables.
        subprocess.run(command, check=True, stdout=sys.stderr, env=os.environ | BYTECODE_CACHE)
        return pickle.loads(exchange.read_bytes())


def peak_megabytes() -> float:
    """The peak resident memory of this process; `ru_maxrss` would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _serve(exchange: Path, core: str) -> None:
    os.sched_setaffinity(0, {int(core) if core else psutil.Process().cpu_num()})
    function, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2])
