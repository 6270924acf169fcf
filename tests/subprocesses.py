"""Run code in a new interpreter, for tests of imports and of limits on a process."""

import subprocess
import sys
from pathlib import Path


def run_script(script):
    """What `script` prints. It must succeed, and may import from `tests`."""
    command, root = [sys.executable, "-c", script], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout
