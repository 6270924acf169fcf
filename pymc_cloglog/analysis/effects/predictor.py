"""Bind a prediction function to a fit, so that it can be called at many versions of the rows.

Effects and explanations all work by changing some inputs and predicting again. `Inputs` says what
a prediction reads, and where a name occurs among that. `Predictor` makes the predictions, a block
of draws at a time.
"""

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
from pymc_cloglog.data.memory import blocks
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.progress import track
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

Predict = Callable[..., xr.DataArray]
# The first draw of each chain is enough to learn the shape and the labels of a prediction.
FIRST_DRAW = slice(1)

# This is the quantity that each of our prediction functions asks of a likelihood.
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


class Inputs:
    """The forests and the ``pm.Data`` that some expressions read, at the rows of ``data``.

    Attributes
    ----------
    needs : Needs
        What the expressions read, and which of that has an entry for each row.
    rows : Rows
        The value of each input.
    forests : dict of ForestInput
        The forests that are read, by name.
    variables : list of str
        The user's ``pm.Data`` that are read, directly or through a forest.
    """

    def __init__(self, fitted: Fitted, expressions: Sequence[Expression], data: Any) -> None:
        self.fitted, self.needs = fitted, needs_of(fitted, expressions)
        self.rows = read_rows(fitted, self.needs, data)
        self.forests = {name: x for name, x in fitted.forests.items() if name in self.needs.forests}
        behind = [x for f in self.forests.values() if not f.own_data for x in inputs_behind(f)]
        self.variables = list(dict.fromkeys([*self.needs.inputs, *behind]))

    @property
    def training_rows(self) -> Rows | None:
        """The rows that the model was fitted to, or None for a loaded fit, which has none."""
        return training_rows(self.fitted, self.needs)

    @property
    def column_names(self) -> list[str]:
        return list(dict.fromkeys(x for f in self.forests.values() for x in f.schema.names))

    @property
    def names(self) -> list[str]:
        """The names of all the inputs that can be set."""
        table = input_table(self.fitted)
        names = (x for x in table.places if table.within(x, self.forests, self.variables))
        return [x for x in names if x == self.fitted.short_name(x) or x in self.column_names]

    def places(self, name: str, argument: str) -> Places:
        """Return where a name occurs, or raise an error that mentions the user's ``argument``."""
        places = input_table(self.fitted).within(name, self.forests, self.variables)
        if places is None:
            raise ValueError(
                f"{argument} names {name!r}, which is no column of a forest, and no pm.Data that "
                f"this prediction reads. It reads {first_few(self.names) or 'none'}."
            )
        self._require_one_meaning(name, places.columns)
        if len(places.groups) > 1:
            raise ValueError(
                f"{argument} names {name!r}, which has several indexes. Name one of "
                f"{places.groups}."
            )
        return places

    def observed(self, places: Places, rows: Rows | None) -> tuple[Column, np.ndarray] | None:
        """Return the description of an input, and its encoded values in ``rows``.

        Return None if the rows do not give that input. A group that is new has the value NaN.
        """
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
        labels = [self.fitted.row_labels[x] for x in self.forests if x in self.fitted.row_labels]
        indexes = [self.rows.index, *(frame_index for _, frame_index in labels)]
        return next((index for index in indexes if index is not None), None)

    def _require_one_meaning(self, name: str, columns: dict[str, int]) -> None:
        """Refuse an automatic name, such as "x0", that means different columns in two forests."""
        tables = self.rows.tables
        uses = [(tables[x].schema, tables[x].X[:, j]) for x, j in columns.items() if x in tables]
        for schema, values in uses[1:]:
            _, first_values = uses[0]
            if not (schema.named or np.array_equal(values, first_values, equal_nan=True)):
                raise ValueError(
                    f"The forests have different columns called {name!r}. Build them on "
                    "data frames, so that each covariate has a name of its own."
                )


class Predictor:
    """A prediction function that is bound to a fit.

    ``predictor(draws, rows)`` predicts at the `Rows`, under a slice of the draws of each chain. It
    returns an array over chain, draw, row, and then the prediction's own dimensions.

    Attributes
    ----------
    inputs : Inputs
        What the function reads. A function of the user's is taken to read the whole model.
    n_draws : int
        The number of draws in each chain.
    takes_values_by_row : bool
        Whether an argument other than the data, such as ``given``, has a value for each row.
    accepts_any_rows : bool
        Whether it is one of our functions, and only its data have an entry for each row. It can
        then be given any number of rows, and a forest's values in place of its columns.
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
        options: dict[str, Any] = {"var_name": var_name} if var_name else {}
        if censored:
            options["censored"] = True
        self._idata, self._function = idata, partial(predict, **options)
        expressions, keywords = _expressions(fitted, self._function), self._function.keywords
        self._is_ours = expressions is not None
        self.takes_values_by_row = bool(
            keywords.get("per_row") or np.ndim(keywords.get("given", 0))
        )
        self.accepts_any_rows = self._is_ours and not self.takes_values_by_row
        self.inputs = Inputs(fitted, expressions or _everything(fitted), data)
        self.n_draws = len(fitted.draws.draw)

    def __call__(self, draws: slice, rows: Rows) -> xr.DataArray:
        if self._is_ours:
            result = self._function(self.inputs.fitted.some_draws(draws), data=rows)
        else:
            result = self._call_users_function(draws, rows)
        if not isinstance(result, xr.DataArray) or result.dims[:3] != ("chain", "draw", "row"):
            raise ValueError(
                "predict must return an array over chain, draw and row. Drop mean=True."
            )
        if not result.sizes["row"]:
            raise ValueError("data has no rows.")
        # The default for survival has a single time, which the user did not ask for as an axis.
        return result.squeeze("time") if self._is_default and "time" in result.dims else result

    def _reads(self, likelihood: FittedOutcome) -> bool:
        """Return whether the prediction uses all the parameters of this likelihood."""
        return set(likelihood.parameters) <= set(self.inputs.needs.expressions)

    def require_people(self) -> None:
        """Refuse to average a survival prediction over training rows that may not be people.

        With ``entry=``, a person may have a row for each spell of their follow-up. They would
        count once for each, and those who live longest have the most spells.
        """
        fitted, needs = self.inputs.fitted, self.inputs.needs
        if self.inputs.rows.is_new or self.takes_values_by_row:
            return
        for y in fitted.likelihoods.values():
            is_read = y.spells and self._reads(y)
            if is_read and count_rows(fitted, needs, self.inputs.rows) == y.spells:
                raise ValueError(
                    f"{y.name!r} has entry=, so a person may have several rows, and an average "
                    "over the rows would count those who live longest most often. Give one row for "
                    "each person as data, such as data=df[df['start'] == 0], or mark those rows "
                    "with weights=. If every row is a person, give them all as data. Each row "
                    "keeps its covariates for ever; to let them change, see predict_survival_path."
                )

    def default_weights(self) -> np.ndarray | None:
        """Return the likelihood's weights, if the rows are the training rows and it has any.

        A row of weight 3 stands for three people, so it counts three times in an average too.
        Like `require_people`, this raises if a person may have several rows.
        """
        self.require_people()
        fitted, needs, rows = self.inputs.fitted, self.inputs.needs, self.inputs.rows
        if rows.is_new or fitted.is_loaded:
            return None
        for name, y in fitted.likelihoods.items():
            if self._reads(y):
                weights = fitted.weights[name]
                if np.ptp(weights) and weights.shape == (count_rows(fitted, needs, rows),):
                    return weights
        return None

    def at(self, rows: Rows) -> "Predictor":
        """Return a copy of this predictor whose inputs have the values in ``rows``."""
        other = copy(self)
        other.inputs = copy(self.inputs)
        other.inputs.rows = rows
        return other

    def in_blocks(self, compute: Callable[[slice], xr.DataArray], size: int) -> xr.DataArray:
        """Call ``compute`` on successive slices of the draws, and join its results.

        ``size`` is how many numbers it holds for one draw of every chain. This bounds the memory.
        """
        return xr.concat([compute(draws) for draws in track(blocks(self.n_draws, size))], "draw")

    def at_risk(self, prediction: xr.DataArray, draws: slice, rows: Rows) -> np.ndarray | None:
        """Return each row's weight in an average of hazards, or None for any other prediction.

        A population's hazard at a time is the mean hazard of those who have survived until then.
        So the weights are in proportion to each row's chance of that. They have the shape of the
        ``prediction``, which was made at these ``draws`` and ``rows``.
        """
        if "hazard_of" not in prediction.attrs or "time" not in prediction.coords:
            return None
        fitted, times = self.inputs.fitted.some_draws(draws), prediction["time"]
        likelihood = find_predicted(fitted, prediction.attrs["hazard_of"], "hazard")
        outcome = Outcome(fitted, likelihood, rows, None, prediction.attrs["new_groups"] or None)
        # In discrete time, those at risk in a period are those who survived the one before.
        points = np.atleast_1d(times.values) - likelihood.discrete
        logs = outcome.predict("log_survival", points, False, times.dims == ("row",)).values
        return np.exp(logs - logs.max(axis=2, keepdims=True)).reshape(prediction.shape)

    def _call_users_function(self, draws: slice, rows: Rows) -> Any:
        """Call the function with public types: a trace or a `Fit`, and a dict of data."""
        fitted, index = self.inputs.fitted, self.inputs.index
        if isinstance(self._idata, Fit | Fitted):
            idata: Any = as_fit(fitted.some_draws(draws))
        else:
            posterior = posterior_of(self._idata)
            # A draw's label seeds the effects of new groups, so it must not depend on the block.
            # Without explicit labels, the draws of every block would count from 0.
            idata = with_draws(
                self._idata, posterior.assign_coords(draw=posterior["draw"]).isel(draw=draws)
            )
        data: dict[str, Any] = {} if rows.is_new else SameRows()
        forests = rows.tables.keys() & rows.given
        forest_data = {fitted.forests[name].data for name in forests}
        data.update({x: rows.data[x] for x in (rows.data.keys() & rows.given) - forest_data})
        for name in forests:
            frame = rows.tables[name].schema.decode(rows.tables[name].X)
            data[name] = (
                frame.set_axis(index) if index is not None and len(index) == len(frame) else frame
            )
        return self._function(idata, data=data or None, model=fitted.source and fitted.source.model)


def _default(fitted: Fitted, var_name: str | None, censored: bool) -> tuple[Predict, str]:
    """Choose what to predict if the user does not say. Return the function and its outcome."""
    outcomes = {x.name: x for x in fitted.likelihoods.values() if x.observed and x.quantities}
    if var_name is None and len(outcomes) > 1:
        raise ValueError(f"The model has several outcomes. Give var_name, one of {list(outcomes)}.")
    y = named_likelihood(fitted, var_name) if var_name else next(iter(outcomes.values()), None)
    if y and "proba" in y.quantities:
        return predict_proba, y.name
    # A mean survival time would rest on the hazard after the follow-up, which nobody saw. So the
    # default is the restricted mean, up to a time within the follow-up.
    if y and y.is_survival and not censored:
        if y.last_time == np.inf:
            raise ValueError(
                f"The fit does not say how long {y.name!r} was followed up. Say what to "
                "predict, as in predict=functools.partial(pc.predict_rmst, times=5)."
            )
        return partial(curves.predict_rmst, times=y.last_time), y.name
    if (y is None and var_name is None) or (y and "mean" not in y.quantities):
        raise ValueError(
            "This outcome has neither classes nor a mean. Say what to predict, as in "
            "predict=functools.partial(pc.predict_survival, times=[1, 2])."
        )
    return predict_mean, (y or find_likelihood(fitted, var_name, "mean")).name


def _expressions(fitted: Fitted, predict: partial[Any]) -> list[Expression] | None:
    """Return the expressions that one of our functions evaluates, or None if it is not ours."""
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
    expressions: list[Expression] = []
    for likelihood in likelihoods:
        expressions += likelihood.parameters
        if keywords.get("censored"):
            expressions += likelihood.bounds
    return expressions


def _everything(fitted: Fitted) -> list[Expression]:
    """Return all that a user's function might evaluate: parameters, and per-row variables."""
    named = [
        x.expression for x in fitted.named.values() if isinstance(x, Named) and x.expression.by_row
    ]
    return [*(x for y in fitted.likelihoods.values() for x in y.parameters), *named]
