"""Run tutorials, and rewrite what each block of code printed and drew.

    uv run scripts/renew_tutorials.py [docs/tutorials/survival.md ...]

With no argument it renews them all, and the README.
Read the text afterwards: its figures are not renewed.
"""

import contextlib
import io
import re
import sys
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
README = Path(__file__).parents[1] / "README.md"
START, END = "<!-- output -->", "<!-- end of output -->"
BLOCK = re.compile(
    rf"(^```python\n(.*?)^```\n)(?:\n{START}\n.*?{END}\n)?", re.DOTALL | re.MULTILINE
)


def renew(page: Path) -> None:
    namespace: dict[str, Any] = {"__name__": "__main__"}
    pictures = (FOLDER / "images" / f"{page.stem.lower()}-{n}.png" for n in count(1))

    def with_output(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], str(page), "exec"), namespace)
        text = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        parts = [f"```text\n{text}\n```"] if text else []
        parts += _save_figures(pictures, page.resolve().parent)
        return block[1] + (f"\n{START}\n" + "\n\n".join(parts) + f"\n{END}\n" if parts else "")

    page.write_text(BLOCK.sub(with_output, page.read_text("utf-8")), "utf-8")


def _save_figures(pictures: Iterator[Path], folder: Path) -> Iterator[str]:
    for number, picture in zip(plt.get_fignums(), pictures, strict=False):
        figure = plt.figure(number)
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture, dpi=90, bbox_inches="tight")
        axes = figure.axes[0]
        labels = " against ".join(filter(None, [axes.get_ylabel(), axes.get_xlabel()]))
        link = picture.relative_to(folder).as_posix()
        yield f"![{' '.join(labels.split()) or 'The plot'}]({link})"
        plt.close(figure)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    pd.set_option("display.width", 120, "display.max_columns", None)
    with contextlib.ExitStack() as stack:
        for name in ("sample", "compute_log_likelihood"):  # Progress bars are no part of a page.
            quiet = partial(getattr(pm, name), progressbar=False)
            stack.enter_context(mock.patch.object(pm, name, quiet))
        for page in map(Path, sys.argv[1:] or [README, *sorted(FOLDER.glob("*.md"))]):
            renew(page)
