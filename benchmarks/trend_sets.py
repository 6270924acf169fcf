"""Real series and panels that have a trend. Each has a column "time", and is sorted by it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import real_sets
from benchmarks.real_sets import Table


def _series(package: str, name: str, seasons: int, log: bool) -> Table:
    frame = real_sets.read(package, name).dropna()
    X = pd.DataFrame({"time": frame["time"]})
    if seasons > 1:
        X["season"] = (np.round(frame["time"] * seasons) % seasons).astype(int).astype(str)
    return real_sets.numbers(X.assign(y=np.log(frame["value"]) if log else frame["value"]), "y")


def _panel(package: str, name: str, unit: str, time: str, outcome: str, log: bool) -> Table:
    frame = real_sets.read(package, name).dropna(subset=outcome).sort_values(time, kind="stable")
    y = np.log(frame[outcome]) if log else frame[outcome]
    columns = {"time": frame[time], "unit": frame[unit].astype(str), "y": y}
    return real_sets.numbers(pd.DataFrame(columns), "y")


# The list was fixed before any forecast was scored. What grows by a percentage is in logarithms.
SETS: dict[str, Callable[[], Table]] = {
    "drug sales": partial(_series, "fpp2", "a10", 12, True),
    "air passengers": partial(_series, "datasets", "AirPassengers", 12, True),
    "US electricity": partial(_series, "fpp2", "usmelec", 12, False),
    "gas use": partial(_series, "datasets", "UKgas", 4, True),
    "earnings": partial(_series, "datasets", "JohnsonJohnson", 4, True),
    "residents": partial(_series, "datasets", "austres", 1, False),
    "Australian electricity": partial(_series, "fpp2", "qauselec", 4, False),
    "visitors": partial(_series, "fpp2", "austourists", 4, False),
    "life expectancy": partial(
        _panel, "gapminder", "gapminder", "country", "year", "lifeExp", False
    ),
    "state product": partial(_panel, "plm", "Produc", "state", "year", "gsp", True),
    "investment": partial(_panel, "plm", "Grunfeld", "firm", "year", "inv", True),
    "cigarette prices": partial(_panel, "plm", "Cigar", "state", "year", "price", True),
}


def split(name: str) -> tuple[Table, Table]:
    """Return the rows before the last tenth of the times, and the rows in it."""
    table = SETS[name]()
    times = np.unique(table.X["time"])
    is_past = (table.X["time"] < times[-max(round(len(times) / 10), 1)]).to_numpy()
    return table.rows(np.flatnonzero(is_past)), table.rows(np.flatnonzero(~is_past))
