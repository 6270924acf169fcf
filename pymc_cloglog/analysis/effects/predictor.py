"""A prediction function, bound to a fit and to the inputs that it reads."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_cloglog.prediction.curves as curves
from pymc_cloglog.data import Column
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.families.protocol import Quantity
from pymc_cloglog.fit.contents import Expression, Fitted, FittedOutcome, Named
from pymc_cloglog.fit.fit import Fit, Trained, as_fit, as_fitted
from pymc_cloglog.fit.inputs import Places, input_table
from pymc_cloglog.fit.needs import inputs_behind, needs_of
from pymc_cloglog.fit.traces import posterior_of, with_draws
from pymc_cloglog.prediction.competing_risks import predict_cumulative_incidence
from pymc_cloglog.prediction.lookup import (
    find_likelihood,
    find_named,
    find_predicted,
    likelihoods_with,
    named_likelihood,
)
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.predict import predict as predict_named
from pymc_cloglog.prediction.predict import predict_mean, predict_proba
from pymc_cloglog.prediction.rows.checks import count_rows
from pymc_cloglog.prediction.rows.data_values import group_column
from pymc_cloglog.prediction.rows.reading import Rows, SameRows, read_rows, training_rows

# What a prediction reads from the data, and the places where a name occurs among that.


class Inputs:
    """The forests and the ``pm.Data`` behind some expressions, at the rows of ``data``.

    Attributes
    ----------
    fitted : Fitted
    needs : Needs
    rows : Rows
    variables : list of str
        Every ``pm.Data`` of the user's that enters, also through a forest.
    """

    def __init__(self, fitted: Fitted, expressions: Sequence[Expression], data: Any) -> None:
        self.fitted, self.needs = fitted, needs_of(fitted, expressions)
        self.rows = read_rows(fitted, self.needs, data)
        self.forests = {name: x for name, x in fitted.forests.items() if name in self.needs.forests}
        behind = [x for f in self.forests.values() if not f.own_data for x in inputs_behind(f)]
        self.variables = list(dict.fromkeys([*self.needs.inputs, *behind]))

    @property
    def training_rows(self) -> Rows | None:
        """None for a loaded fit."""
        return training_rows(self.fitted, self.needs)

    @property
    def column_names(self) -> list[str]:
        return list(dict.fromkeys(x for f in self.forests.values() for x in f.schema.names))

    @property
    def names(self) -> list[str]:
        """All that can be set."""
        table = input_table(self.fitted)
        names = (x for x in table.places if table.within(x, self.forests, self.variables))
        return [x for x in names if x == self.fitted.short_name(x) or x in self.column_names]

    def places(self, name: str, argument: str) -> Places:
        """Where a name occurs. ``argument`` is blamed if nowhere."""
        if (found := input_table(self.fitted).within(name, self.forests, self.variables)) is None:
            raise ValueError(
                f"{argument} names {name!r}, which is no column of a forest, and no pm.Data that "
                f"this prediction reads. It reads {first_few(self.names) or 'none'}."
            )
        self._require_one_meaning(name, found.columns)
        if len(found.groups) > 1:
            raise ValueError(
                f"{argument} names {name!r}, which has several indexes. Name one of {found.groups}."
            )
        return found

    def observed(self, places: Places, rows: Rows | None) -> tuple[Column, np.ndarray] | None:
        """The kind of a name's values, and the encoded values in these rows, if they have them."""
        for key, j in places.columns.items():
            if rows and key in rows.tables:
                return rows.tables[key].schema.columns[j], rows.tables[key].X[:, j]
        for place in places.data:
            if rows and place.name in rows.data and not places.columns:
                return Column(places.name, "number"), place.of(rows.data[place.name]).astype(float)
        for name in places.groups:
            if rows and name in rows.data:
                column, codes = group_column(self.fitted.inputs[name]), rows.data[name]
                return column, np.where((codes >= 0) & (codes < len(column.levels)), codes, np.nan)
        return None

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows, if they came from pandas."""
        if self.rows.is_new:
            return self.rows.index
        own = (
            self.fitted.row_labels[name][1]
            for name in self.forests
            if name in self.fitted.row_labels
        )
        return next((index for index in (self.rows.index, *own) if index is not None), None)

    def _require_one_meaning(self, name: str, columns: dict[str, int]) -> None:
        tables = self.rows.tables
        found = [(tables[key], j) for key, j in columns.items() if key in tables]
        for (schema, X), j in found[1:]:
            first = found[0][0].X[:, found[0][1]]
            if not (schema.named or np.array_equal(X[:, j], first, equal_nan=True)):
                raise ValueError(
                    f"The forests have different columns called {name!r}. Build them on "
                    "data frames, so that each covariate has a name of its own."
                )


# A prediction function, bound to a fit and to the inputs that it reads.

Predict = Callable[..., xr.DataArray]
FIRST = slice(1)

# A block of predictions holds about this many numbers.
_BLOCK = 2**23
_QUANTITIES: dict[Predict, Quantity] = {
    predict_proba: "proba",
    predict_mean: "mean",
    curves.predict_survival: "survival",
    curves.predict_hazard: "hazard",
    curves.predict_rmst: "rmst",
    curves.predict_density: "density",
    curves.predict_cdf: "cdf",
    curves.predict_quantiles: "quantiles",
}


class Predictor:
    """Call it with some draws of each chain, and the rows.

    Attributes
    ----------
    inputs : Inputs
    takes_values_by_row : bool
        Whether an argument other than the data has a value for each row.
    by_rows_alone : bool
        Whether it is a function of ours that takes nothing by row but the data. It may then be
        given any rows, and the forests' values in the place of their tables.
    """

    def __init__(
        self,
        idata: Trained,
        model: pm.Model | None,
        predict: Predict | None,
        var_name: str | None,
        data: Any,
        censored: bool = False,
    ) -> None:
        if not (predict is None or callable(predict)):
            raise TypeError(
                f"predict must be a function, such as pc.predict_proba, not {predict!r}."
            )
        fitted = as_fitted(
            idata, model, var_name or getattr(predict, "keywords", {}).get("var_name")
        )
        self._is_default = predict is None
        if predict is None:
            predict, var_name = _default(fitted, var_name, censored)
        options = ({"var_name": var_name} if var_name else {}) | (
            {"censored": True} if censored else {}
        )
        self._idata, self._function = idata, partial(predict, **options)
        expressions, keywords = _expressions(fitted, self._function), self._function.keywords
        self._is_ours = expressions is not None
        self.takes_values_by_row = bool(
            keywords.get("per_row") or np.ndim(keywords.get("given", 0))
        )
        self.by_rows_alone = self._is_ours and not self.takes_values_by_row
        self.inputs = Inputs(fitted, expressions or _everything(fitted), data)

    def __call__(self, draws: slice, rows: Rows) -> xr.DataArray:
        if self._is_ours:
            found = self._function(self.inputs.fitted.some_draws(draws), data=rows)
        else:
            found = self._as_the_user_would(draws, rows)
        if not isinstance(found, xr.DataArray) or found.dims[:3] != ("chain", "draw", "row"):
            raise ValueError(
                "predict must return an array over chain, draw and row. Drop mean=True."
            )
        if not found.sizes["row"]:
            raise ValueError("data has no rows.")
        return found.squeeze("time") if self._is_default and "time" in found.dims else found

    def require_people(self) -> None:
        """Refuse to average a survival curve over training rows that may be spells.

        A person with many spells would count many times, and those who live long have the most.
        """
        fitted, needs = self.inputs.fitted, self.inputs.needs
        if self.inputs.rows.is_new or self.takes_values_by_row:
            return
        for y in fitted.likelihoods.values():
            is_read = y.spells and set(y.parameters) <= set(needs.expressions)
            if is_read and count_rows(fitted, needs, self.inputs.rows) == y.spells:
                raise ValueError(
                    f"{y.name!r} has entry=, so a person may have several rows, and an average "
                    "over the rows would count those who live longest most often. Give one row for "
                    "each person as data, such as data=df[df['start'] == 0], or mark those rows "
                    "with weights=. If every row is a person, give them all as data. Each row "
                    "keeps its covariates for ever; to let them change, see predict_survival_path."
                )

    def at(self, rows: Rows) -> "Predictor":
        """The same function, whose inputs are at these rows."""
        other = copy(self)
        other.inputs = copy(self.inputs)
        other.inputs.rows = rows
        return other

    def in_blocks(self, compute: Callable[[slice], xr.DataArray], size: int) -> xr.DataArray:
        """For all the draws, in bounded memory. One draw of every chain needs ``size`` numbers."""
        step, n = max(1, _BLOCK // size), len(self.inputs.fitted.draws.draw)
        return xr.concat([compute(slice(k, k + step)) for k in range(0, n, step)], "draw")

    def shares(self, found: xr.DataArray, draws: slice, rows: Rows) -> np.ndarray | None:
        """What a row counts for in an average. In one of hazards, its chance to be at risk."""
        if "hazard_of" not in found.attrs or "time" not in found.coords:
            return None
        fitted, times = self.inputs.fitted.some_draws(draws), found["time"]
        likelihood = find_predicted(fitted, found.attrs["hazard_of"], "hazard")
        outcome = Outcome(fitted, likelihood, rows, None, found.attrs["new_groups"] or None)
        points = np.atleast_1d(times.values) - likelihood.discrete
        logs = outcome.predict("log_survival", points, False, times.dims == ("row",)).values
        return np.exp(logs - logs.max(axis=2, keepdims=True)).reshape(found.shape)

    def _as_the_user_would(self, draws: slice, rows: Rows) -> Any:
        """A function of the user's own gets a trace or a fit, and a dict of frames and arrays."""
        fitted, index = self.inputs.fitted, self.inputs.index
        if isinstance(self._idata, Fit | Fitted):
            idata: Any = as_fit(fitted.some_draws(draws))
        else:
            posterior = posterior_of(self._idata)
            # Draws without labels would count from 0 in every block, and labels seed a new group.
            idata = with_draws(
                self._idata, posterior.assign_coords(draw=posterior["draw"]).isel(draw=draws)
            )
        data: dict[str, Any] = {} if rows.is_new else SameRows()
        behind = {fitted.forests[name].data for name in rows.tables.keys() & rows.given}
        data.update({x: rows.data[x] for x in rows.data.keys() & rows.given - behind})
        for name in rows.tables.keys() & rows.given:
            frame = rows.tables[name].schema.decode(rows.tables[name].X)
            data[name] = (
                frame.set_axis(index) if index is not None and len(index) == len(frame) else frame
            )
        return self._function(idata, data=data or None, model=fitted.source and fitted.source.model)


def _default(fitted: Fitted, var_name: str | None, censored: bool) -> tuple[Predict, str]:
    outcomes = {y.name: y for y in fitted.likelihoods.values() if y.observed and y.quantities}
    if var_name is None and len(outcomes) > 1:
        raise ValueError(f"The model has several outcomes. Give var_name, one of {list(outcomes)}.")
    found = named_likelihood(fitted, var_name) if var_name else next(iter(outcomes.values()), None)
    if found and "proba" in found.quantities:
        return predict_proba, found.name
    # The mean of a censored time rests on the hazard beyond the follow-up, which nobody saw.
    if found and found.is_survival and not censored:
        if found.last_time == np.inf:
            raise ValueError(
                f"The fit does not say how long {found.name!r} was followed up. Say what to "
                "predict, as in predict=functools.partial(pc.predict_rmst, times=5)."
            )
        return partial(curves.predict_rmst, times=found.last_time), found.name
    if (found is None and var_name is None) or (found and "mean" not in found.quantities):
        raise ValueError(
            "This outcome has neither classes nor a mean. Say what to predict, as in "
            "predict=functools.partial(pc.predict_survival, times=[1, 2])."
        )
    return predict_mean, (found or find_likelihood(fitted, var_name, "mean")).name


def _expressions(fitted: Fitted, predict: partial[Any]) -> list[Expression] | None:
    """What a function of ours is computed from. None for any other function."""
    function, keywords = predict.func, predict.keywords
    if function is predict_named:
        return [find_named(fitted, keywords.get("name")).expression]
    likelihoods: list[FittedOutcome]
    if function is predict_cumulative_incidence:
        names = keywords.get("var_names") or list(likelihoods_with(fitted, "hazard"))
        likelihoods = [
            find_likelihood(fitted, str(name), "hazard") for name in np.atleast_1d(names)
        ]
    elif quantity := next((q for ours, q in _QUANTITIES.items() if ours is function), None):
        likelihoods = [find_predicted(fitted, keywords.get("var_name"), quantity)]
    else:
        return None
    return [
        x for y in likelihoods for x in (*y.parameters, *y.bounds * bool(keywords.get("censored")))
    ]


def _everything(fitted: Fitted) -> list[Expression]:
    named = [
        x.expression for x in fitted.named.values() if isinstance(x, Named) and x.expression.by_row
    ]
    return [*(x for y in fitted.likelihoods.values() for x in y.parameters), *named]
