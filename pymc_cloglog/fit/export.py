"""Choose what the file of a fit holds: all that predicts new rows, and nothing of the old ones.

The training outcomes can enter a model in many ways: as a plain array or a ``pm.Data``, whole or in
part, raw or transformed. They cannot be recognised in all those forms. So an array that varies is
kept only if an outcome's prediction needs it, or it is lined up with a parameter, as a contrast is.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cloglog.expressions.axes import long_axes
from pymc_cloglog.expressions.dimensions import looked_up
from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.fit.columns import are_outcomes, span_of_nothing
from pymc_cloglog.fit.contents import Expression, Fitted, FittedOutcome, Input, Named, Span
from pymc_cloglog.fit.identifiers import without_identifiers
from pymc_cloglog.fit.layout import DimensionRoles
from pymc_cloglog.fit.needs import describe_fixed, needs_of, nodes_of, nodes_of_priors, trimmed
from pymc_cloglog.fit.training import describe_mixing, rows_stay_apart

# This stands for bounds of censoring that were the training rows' own times.
_UNKNOWN = Expression(
    Node("constant", (), (True, True), "float64", {"value": np.full((1, 1), np.nan)}), True
)


def without_training_rows(fitted: Fitted) -> Fitted:
    """Return what a file holds. Raise if an outcome could then not be predicted."""
    return fitted if fitted.is_loaded else _Export(fitted).contents()


class _Export:
    """Decides, part by part, what of one fit may go into its file."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        outcomes = np.unique(np.concatenate([np.empty(0), *fitted.outcomes.values()]))
        with np.errstate(all="ignore"):  # A model often has its outcome on the other scale too.
            self._outcomes = np.concatenate([outcomes, np.log(outcomes), np.exp(outcomes)])
        self._roles = DimensionRoles(
            fitted.likelihoods.values(),
            fitted.named.values(),
            fitted.forests,
            nodes_of_priors(fitted.priors),
        )
        self._dims = dims = self._roles.dimensions
        self._parameter_dims = dims.of_leaves("draws", "forest") - self._roles.units
        # A dimension of parameters or of groups may be as long as the rows by chance.
        self._drawn = dims.of_leaves("draws", "forest") - self._roles.rows
        by_row = [name for name, x in fitted.inputs.items() if x.by_row and x.node.ndim]
        self._row_counts = {len(x[name]) for x in (fitted.data, fitted.trained) for name in by_row}
        self._row_counts |= {len(values) for values in fitted.outcomes.values()}
        self._row_counts -= {0, 1}

    def contents(self) -> Fitted:
        """Return the fit without anything that holds or betrays its training rows."""
        fitted = self._fitted
        likelihoods = {name: self._likelihood(y) for name, y in fitted.likelihoods.items()}
        core = [node for y in likelihoods.values() for node, _ in y.parameters]
        core += [forest.rows for forest in fitted.forests.values()]
        needed = set(in_order(core))
        named = {name: self._named(name, x, needed) for name, x in fitted.named.items()}
        kept = trimmed(replace(fitted, likelihoods=likelihoods, named=named, cache={}))
        needed |= set(in_order(nodes_of_priors(kept.priors)))
        used = leaves([*nodes_of(kept), *nodes_of_priors(kept.priors)], "data")
        data = {x.name: fitted.data[x.name] for x in used if self._keeps_value(x, x in needed)}
        # What only a deterministic or a bound of censoring reads may well be an outcome.
        covariates = {x.name for x in used if x in needed or x.name in data}
        spans = {
            (name, j): self._rounded(span) if j >= 0 or name in covariates else span_of_nothing()
            for (name, j), span in kept.spans.items()
            if j >= -1 or not self._columns_may_be_rows(name)
        }
        kept = replace(
            kept,
            inputs={x.name: self._input(fitted.inputs[x.name]) for x in used},
            data=data,
            spans=spans,
            codings={
                (name, column): coding
                for (name, column), coding in kept.codings.items()
                if not self._has_row_labels(fitted.inputs[name])
            },
        )
        return without_identifiers(kept, fitted.trained)

    def _likelihood(self, y: FittedOutcome) -> FittedOutcome:
        """Drop an outcome's per-row bounds and labels. Raise or refuse it if it needs the rows."""
        if y.refusal:
            return y._replace(refusal=_unreadable(y.name))
        if reason := self._why_tied_to_rows(y.name, y.parameters):
            needs = needs_of(self._fitted, y.parameters)
            if needs.forests or needs.row_inputs:
                raise ValueError(reason)
            return FittedOutcome(y.name, (), reason)  # It has no covariates to predict from.
        if self._why_tied_to_rows(y.name, y.bounds):
            y = y._replace(bounds=(_UNKNOWN, _UNKNOWN))
        outputs = tuple(
            (dim, np.arange(len(labels)) if len(labels) in self._row_counts else labels)
            for dim, labels in y.outputs
        )
        return y._replace(outputs=outputs, gaps=_rounded_gaps(y))

    def _named(self, name: str, variable: Named | str, needed: set[Node]) -> Named | str:
        """Return a forest or deterministic as it is saved, or the reason why it is left out.

        ``needed`` holds the nodes that the outcomes need, which are saved in any case.
        """
        if isinstance(variable, str):
            return _unreadable(name)
        if reason := self._why_tied_to_rows(name, [variable.expression]):
            return reason
        node = variable.expression.node
        extra = [x for x in in_order([node], needed) if x not in needed]
        harmless = {x for lookup in extra for x in self._picks_parameters(lookup)}
        for x in extra:
            if x.op == "constant" and x not in harmless and self._may_be_data(x, x.args["value"]):
                return (
                    f"{name!r} was not saved, since it holds plain values that may be training "
                    "data. Keep those in a pm.Data, and give them with the new rows."
                )
        if variable.forest:
            # With nearly as many outputs as rows, their labels may name the rows.
            most = max(self._row_counts, default=np.inf) / 2
            return variable._replace(dims=tuple(_numbered(x, most) for x in variable.dims))
        dims = tuple(
            (dim, None if self._are_row_labels(node, axis, labels) else labels)
            for axis, (dim, labels) in enumerate(variable.dims, node.ndim - len(variable.dims))
        )
        return variable._replace(dims=dims)

    def _why_tied_to_rows(self, name: str, expressions: Sequence[Expression]) -> str:
        """Say why these expressions cannot do without the training rows, or return ""."""
        needs, start = needs_of(self._fitted, expressions), f"{name!r} cannot be saved"
        constants = leaves((node for node, by_row in expressions if by_row), "constant")
        fixed = needs.fixed + [x for x in constants if self._is_as_long_as_rows(x, x.args["value"])]
        if fixed:
            return f"{start}, since a file holds no training rows. {describe_fixed(fixed, False)}"
        if not rows_stay_apart(self._fitted, expressions):
            return f"{start}, since it cannot predict new rows. {describe_mixing(needs)}"
        return ""

    def _keeps_value(self, data: Node, is_needed: bool) -> bool:
        """Return whether to save what a ``pm.Data`` holds. If not, the user must give it anew."""
        value = self._fitted.data[data.name]
        if self._fitted.inputs[data.name].by_row or self._is_as_long_as_rows(data, value):
            return False
        if is_needed:
            return value.size == 1 or not are_outcomes(value, self._outcomes)
        return not self._may_be_data(data, value)

    def _is_as_long_as_rows(self, node: Node, value: np.ndarray) -> bool:
        """Return whether the value varies and has an axis that may run over the training rows."""
        free = [k for k in long_axes(node) if not self._dims.of([(node, k)]) <= self._drawn]
        return any(value.shape[k] in self._row_counts for k in free) and bool(np.ptp(1.0 * value))

    def _may_be_data(self, node: Node, value: np.ndarray) -> bool:
        """Return whether the value holds outcomes, or varies along an axis of no parameter."""
        if are_outcomes(value, self._outcomes):
            return True
        is_lined_up = self._dims.of((node, k) for k in range(node.ndim)) <= self._parameter_dims
        return len(np.unique(value)) > 1 and not is_lined_up

    def _picks_parameters(self, node: Node) -> Iterable[Node]:
        """Return the constant indices into a parameter, as in ``b[[0, 2]]``, that never repeat."""
        if not looked_up(node) or not self._dims.of(looked_up(node)) <= self._parameter_dims:
            return []
        indices = [x for x in node.inputs[1:] if x.op == "constant"]
        return [x for x in indices if len(np.unique(x.args["value"])) == x.args["value"].size]

    def _are_row_labels(self, node: Node, axis: int, labels: np.ndarray | None) -> bool:
        """Return whether the labels along this axis of a deterministic may name training rows."""
        if labels is None or len(labels) in self._row_counts:
            return labels is not None
        dims = self._dims
        are_groups = dims.carried(node, [axis]) & self._roles.units
        if are_groups and 2 * len(labels) > max(self._row_counts, default=np.inf):
            return True  # The groups have fewer than two rows each.
        of_parameters = self._parameter_dims | dims.of_leaves("draws") - self._roles.rows
        return bool(dims.carried(node, [axis]) & dims.of_leaves("data", "forest") - of_parameters)

    def _has_row_labels(self, data: Input) -> bool:
        """Return whether a matrix has the rows as its columns, which are then named for them."""
        return data.node.ndim == 2 and bool(data.columns) and self._has_rows_as_columns(data)

    def _has_rows_as_columns(self, matrix: Input) -> bool:
        return self._dims.of([(matrix.node, 1)]) & self._roles.units != set()

    def _columns_may_be_rows(self, matrix: str) -> bool:
        is_as_wide = self._fitted.trained[matrix].shape[1] in self._row_counts
        return is_as_wide or self._has_rows_as_columns(self._fitted.inputs[matrix])

    def _input(self, data: Input) -> Input:
        return data._replace(columns=()) if self._has_row_labels(data) else data

    def _rounded(self, span: Span) -> Span:
        """Round the values of a covariate that is also an outcome, as a mediator or a lag is."""
        numbers = np.array([span.low, span.high, *span.grid])
        if not are_outcomes(numbers, self._outcomes):
            return span
        step = 10 ** np.floor(np.log10((span.high - span.low or abs(span.low)) / 20))
        low, high, far_low, far_high = (
            np.round(np.array([span.low, span.high, *span.far]) / step) * step
        ).tolist()
        grid = np.unique(np.round(span.grid / step) * step)
        return span._replace(low=low, high=high, far=(far_low, far_high), grid=grid)


def _unreadable(name: str) -> str:
    """Return a message to save in the place of an error's own, which may quote the data."""
    return f"{name!r} was not saved, since the fit could not predict it either."


def _rounded_gaps(y: FittedOutcome) -> np.ndarray | None:
    """Round the gaps in the follow-up, since each begins at some row's own time.

    Both ends are rounded up, by at most 1% of ``y.last_time``. A gap that closes is dropped. The
    end is an entry, which a warning tells the user to type, so it becomes a round number. The start
    does not, unless it is a period, because a time in whole days would then stay as it is.
    """
    if y.gaps is None:
        return None
    decimal = 10 ** np.floor(np.log10(y.last_time / 100))
    steps = np.array([decimal if y.discrete else y.last_time / (100 + np.pi), decimal])
    gaps = np.ceil(y.gaps / steps - 1e-9) * steps
    return gaps[gaps[:, 0] < gaps[:, 1]] if (np.diff(gaps) > 0).any() else None


def _numbered(dim: tuple[str, Any], most: float) -> tuple[str, np.ndarray]:
    """Return a dimension's name and labels, or its positions if it has over ``most``."""
    name, labels = dim
    return name, np.arange(len(labels)) if len(labels) > most else labels
