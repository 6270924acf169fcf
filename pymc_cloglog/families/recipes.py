"""Recipes, which let a saved fit describe a distribution without holding any code.

A recipe is the registered name of a function, together with keyword arguments that are plain data.
For example, this makes ``weibull(power=2.0)`` return ``Recipe("weibull", {"power": 2.0})``, and
calling that recipe with ``eta`` then runs the function::

    @recipe("weibull")
    def weibull(eta, *, power): ...
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

# Saved fits hold these names and the keywords of their functions, so neither may ever change.
RECIPES: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True)
class Recipe:
    """A distribution that is made by calling this object with the values of its parameters."""

    kind: str  # the function's name in `RECIPES`
    settings: Mapping[str, Any]  # numbers, text, arrays, expressions and other recipes

    def __call__(self, *values: Any) -> Any:
        if self.kind not in RECIPES:
            raise ValueError(f"Import the package that gives the likelihood {self.kind!r}.")
        return RECIPES[self.kind](*values, **self.settings)


def recipe(kind: str) -> Callable[[Callable[..., Any]], Callable[..., Recipe]]:
    """Return a decorator that registers ``function(*values, **settings)`` under ``kind``.

    The decorator replaces the function by one that takes only the settings, and returns a `Recipe`.
    """

    def register(function: Callable[..., Any]) -> Callable[..., Recipe]:
        RECIPES[kind] = function
        return lambda **settings: Recipe(kind, settings)

    return register
