"""Markdown tables, printed a row at a time so that a long run shows its progress."""

from typing import NamedTuple

type Cell = str | int | float


class Target(NamedTuple):
    """A measured figure, the bound that it should keep, and whether it does."""

    name: str
    figure: float
    bound: str
    met: bool


def at_most(name: str, figure: float, bound: float) -> Target:
    """Compare a figure with an upper bound."""
    return Target(name, figure, f"at most {bound:g}", bool(figure <= bound))


def at_least(name: str, figure: float, bound: float) -> Target:
    """Compare a figure with a lower bound."""
    return Target(name, figure, f"at least {bound:g}", bool(figure >= bound))


def note(text: str) -> None:
    """Print a paragraph."""
    print(f"\n{text}", flush=True)


def header(*columns: str) -> None:
    """Start a table."""
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Cell) -> None:
    """Add a row to the table last started."""
    print("| " + " | ".join(map(_text, cells)) + " |", flush=True)


def targets(*results: Target) -> None:
    """Print each figure beside its target."""
    if results:
        header("measure", "figure", "target", "met")
    for result in results:
        row(result.name, result.figure, result.bound, "yes" if result.met else "NO")


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, int):
        return f"{cell:,}"
    return f"{cell:,.1f}" if abs(cell) >= 1000 else f"{cell:.4g}"
