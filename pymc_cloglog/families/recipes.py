"""A function with its settings, by name, so that a file can hold it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

# Files of fits hold these names and their functions' keywords, so neither may ever change.
RECIPES: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True)
class Recipe:
    """Call it with the values of a distribution's parameters."""

    kind: str
    settings: Mapping[str, Any]  # numbers, text, arrays, expressions and other recipes

    def __call__(self, *values: Any) -> Any:
        if self.kind not in RECIPES:
            raise ValueError(f"Import the package that gives the likelihood {self.kind!r}.")
        return RECIPES[self.kind](*values, **self.settings)


def recipe(kind: str) -> Callable[[Callable[..., Any]], Callable[..., Recipe]]:
    """Register ``function(*values, **settings)``. Its name then takes the settings alone."""

    def register(function: Callable[..., Any]) -> Callable[..., Recipe]:
        RECIPES[kind] = function
        return lambda **settings: Recipe(kind, settings)

    return register
