"""Read the argument ``interaction_constraints`` of a forest."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from pymc_cloglog.data import Schema
from pymc_cloglog.data.arguments import is_one_name
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import column_name
from pymc_cloglog.trees.prior.interactions import Groups

type InteractionConstraints = Literal["additive", "pairs"] | Sequence[Collection[str]] | None

# A group names the stage by this. The brackets tell it from a column such as a tumour's "stage".
STAGE = "(stage)"
_FORMS = "'additive', 'pairs', or a list of groups of columns such as [['a', 'b'], ['c']]"


def read_groups(constraints: Any, schema: Schema, has_stages: bool) -> Groups:
    """Check the user's constraints, and return them with positions in place of names."""
    if constraints is None:
        return None
    if isinstance(constraints, str):
        if constraints not in ("additive", "pairs"):
            raise ValueError(f"interaction_constraints must be {_FORMS}, but is {constraints!r}.")
        return "pairs" if constraints == "pairs" else ()
    # An iterator is refused, since it would be empty for a second forest or a second fit.
    if not _is_list(constraints):
        raise TypeError(f"interaction_constraints must be {_FORMS}, but is {constraints!r}.")
    for group in constraints:
        if not _is_list(group) or is_one_name(group, schema.names):
            raise TypeError(
                f"interaction_constraints has the entry {group!r}, which is not a list of columns. "
                "Put each group in a list of its own, as in [['a', 'b'], ['c']]."
            )
    if not any(map(len, constraints)):
        raise ValueError(
            "interaction_constraints names no column. Give 'additive' to allow no interaction, or "
            "None to allow all."
        )
    positions = {name: j for j, name in enumerate(schema.names)}
    if has_stages:
        positions.setdefault(STAGE, len(schema.names))
    return tuple(
        frozenset(_position(name, positions, has_stages) for name in group) for group in constraints
    )


def is_additive(groups: Groups) -> bool:
    return isinstance(groups, tuple) and all(len(group) < 2 for group in groups)


def _is_list(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)


def _position(name: Any, positions: dict[str, int], has_stages: bool) -> int:
    if column_name(name) in positions:
        return positions[column_name(name)]
    if column_name(name) == STAGE:
        raise ValueError(
            f"interaction_constraints names {STAGE!r}, but this forest has no stages. Leave it out "
            "of the groups, or use a LogGammaBART with stages=."
        )
    raise ValueError(
        f"interaction_constraints names {name!r}, which is not a column of X. The columns are "
        f"{first_few([known for known in positions if known != STAGE])}."
        + (f" The forest's stage is called {STAGE!r}." if has_stages else "")
    )
