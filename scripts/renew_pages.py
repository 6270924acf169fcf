"""Run pages of the manual, and rewrite what each block of code printed and drew.

    uv run scripts/renew_pages.py [docs/tutorials/survival.md ...]

With no argument, it renews every page that shows some output. Read the text afterwards, because
the figures in its sentences are not renewed. Read the warnings too: show no result of chains that
disagree.
"""

import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_cloglog as pc

ROOT = Path(__file__).resolve().parents[1]
START, END = "<!-- output -->", "<!-- end of output -->"
BLOCK = re.compile(
    rf"(^```python\n(.*?)^```\n)(?:\n{START}\n.*?{END}\n)?", re.DOTALL | re.MULTILINE
)
# Progress bars are no part of a page.
WITH_PROGRESS_BARS = [
    (pm, "sample"),
    (pm, "sample_posterior_predictive"),
    (pm, "compute_log_likelihood"),
    (pc, "extend"),
    (pc, "kfold"),
]


def renew(page: Path) -> None:
    namespace: dict[str, Any] = {"__name__": "__main__"}
    folder = ROOT / "docs" if page.parent == ROOT else page.parent
    pictures = (folder / "images" / f"{page.stem.lower()}-{n}.png" for n in count(1))

    def with_output(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], str(page), "exec"), namespace)
        text = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        parts = [f"```text\n{text}\n```"] if text else []
        parts += _save_figures(pictures, page.parent)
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
        for module, name in WITH_PROGRESS_BARS:
            quiet = partial(getattr(module, name), progressbar=False)
            stack.enter_context(mock.patch.object(module, name, quiet))
        manual = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
        pages = [Path(name).resolve() for name in sys.argv[1:]]
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        for page in pages or [page for page in manual if START in page.read_text("utf-8")]:
            print(f"Renewing {page.relative_to(ROOT)}", file=sys.stderr)
            renew(page)
