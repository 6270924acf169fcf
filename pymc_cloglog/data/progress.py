"""Show one progress bar for an answer that takes more than a moment.

Each long loop goes through `track`. Loops within loops share the bar of the outermost. In the
second of its four turns, with an inner loop half done, the bar stands at 3/8.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from time import monotonic

from rich.console import Console
from rich.progress import Progress, TaskID

# The bar appears after the first number of seconds, and is then drawn at most once in the second.
_DELAY, _INTERVAL = 2.0, 0.1
_settings = {"shown": True}


def show_progress(shown: bool) -> AbstractContextManager[object]:
    """Turn the progress bars of predictions, effects, explanations and scores on or off.

    A bar appears in a terminal or a notebook once a call has run for two seconds, and is erased
    when the call ends. The setting lasts for the whole process, or for a ``with`` block.

    Parameters
    ----------
    shown : bool
        Whether to show the bars. They are on at first.

    Returns
    -------
    context manager
        It restores the earlier setting at the end of a ``with`` block.

    Examples
    --------
    >>> with pc.show_progress(False):
    ...     bins = pc.time_bins([1.0, 2.0, 3.0], [1, 1, 0])
    """
    if not isinstance(shown, bool):
        raise TypeError(f"shown must be True or False, but is {shown!r}.")
    restore = ExitStack()
    restore.callback(_settings.update, dict(_settings))
    _settings["shown"] = shown
    return restore


@dataclass(eq=False)
class _Loop:
    total: int
    done: int = 0


class _Bar(threading.local):
    """The loops that are running in one thread, from the outermost in, and their bar."""

    def __init__(self) -> None:
        self.loops: list[_Loop] = []
        self.display: Progress | None = None
        self.due = self.share = 0.0  # when to draw next, and the share of the work that is done

    def draw(self) -> None:
        share = 0.0
        for loop in reversed(self.loops):
            share = (loop.done + share) / loop.total
        # One turn of a loop may run several inner loops. The bar then waits, and never moves back.
        self.share, self.due = max(self.share, share), monotonic() + _INTERVAL
        if self.display is None:
            console = Console(stderr=True)
            if not (console.is_interactive or console.is_jupyter):
                self.due = float("inf")
                return
            self.display = Progress(
                console=console,
                transient=True,
                auto_refresh=False,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self.display.add_task("Computing", total=1)
            self.display.start()
        self.display.update(TaskID(0), completed=self.share, refresh=True)


_bar = _Bar()


def track[T](items: Collection[T]) -> Iterator[T]:
    """Yield the ``items``, and count each toward the progress of the present call."""
    loop, loops = _Loop(len(items)), _bar.loops
    if not loops:
        _bar.due, _bar.share = monotonic() + _DELAY, 0.0
    loops.append(loop)
    try:
        for item in items:
            if monotonic() >= _bar.due and _settings["shown"]:
                _bar.draw()
            yield item
            loop.done += 1
    finally:
        loops.remove(loop)
        if not _bar.loops and _bar.display is not None:
            _bar.display.stop()
            _bar.display = None
