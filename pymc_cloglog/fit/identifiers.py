"""Hide the labels that identify training rows, before a fit is written to a file.

A forest's column, or a dimension of groups, *identifies rows* if most rows are alone in their
level, as in ``effect[person]`` with every person once. Its labels then become `HiddenLabel`, except
those that several rows share.
"""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cloglog.data import Column, Schema
from pymc_cloglog.data.labels import hide_label
from pymc_cloglog.fit.contents import Dims, Fitted, Input, Named
from pymc_cloglog.fit.training import forest_rows


def without_identifiers(fitted: Fitted, trained: Mapping[str, np.ndarray]) -> Fitted:
    """Return the fit with its rows' labels hidden. ``trained`` holds the training ``pm.Data``."""
    # For each name that identifies rows, the labels that stay. A name may have several uses.
    shared: dict[str, set[str]] = {}
    for name, levels, codes in _groupings(fitted, trained):
        counts = np.bincount(codes[codes < len(levels)].astype(int), minlength=len(levels))
        if _identifies_rows(counts):
            several = {str(level) for level, n in zip(levels, counts, strict=True) if n > 1}
            shared[name] = shared.get(name, several) & several
    salt = secrets.token_hex(8)

    def labels(name: str, levels: Sequence[Any]) -> tuple[Any, ...]:
        if name not in shared:
            return tuple(levels)
        return tuple(x if str(x) in shared[name] else hide_label(x, salt) for x in levels)

    def column(x: Column) -> Column:
        # Spare levels name the rows that were held out. Without them, those count as new.
        return Column(x.name, x.kind, labels(x.name, x.levels)) if x.name in shared else x

    def schema(x: Schema) -> Schema:
        return replace(x, columns=tuple(map(column, x.columns)))

    def dims(x: Dims) -> Dims:
        return tuple((dim, None if dim in shared else along) for dim, along in x)

    def data(name: str, x: Input) -> Input:
        columns = () if x.columns and x.by_row and _are_dummies(trained[name]) else x.columns
        return x._replace(levels=labels(x.dimension, x.levels), columns=columns)

    inputs = {name: data(name, x) for name, x in fitted.inputs.items()}
    return replace(
        fitted,
        inputs=inputs,
        forests={
            name: x._replace(schema=schema(x.schema), built=schema(x.built))
            for name, x in fitted.forests.items()
        },
        named={
            name: x._replace(dims=dims(x.dims)) if isinstance(x, Named) and not x.forest else x
            for name, x in fitted.named.items()
        },
        codings={
            (name, label): x and x._replace(column=column(x.column))
            for (name, label), x in fitted.codings.items()
            if inputs[name].columns == fitted.inputs[name].columns
        },
    )


def _groupings(
    fitted: Fitted, trained: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, Sequence[Any], np.ndarray]]:
    """Yield the name, the labels and the training rows' codes of each column or index of labels."""
    for name, index in fitted.inputs.items():
        if index.levels and index.node.ndim:
            yield index.dimension, index.levels, trained[name].ravel() % len(index.levels)
    for forest in fitted.forests.values():
        if any(column.levels for column in forest.schema.columns):
            columns = zip(forest.schema.columns, forest_rows(forest, trained).T, strict=True)
            yield from ((x.name, x.levels, codes) for x, codes in columns if x.levels)


def _identifies_rows(counts: np.ndarray) -> bool:
    """Return whether most rows are alone in their level, given the number of rows in each."""
    return bool(2 * np.sum(counts == 1) > counts.sum())


def _are_dummies(matrix: np.ndarray) -> bool:
    """Return whether a matrix of shape (rows, columns) has a column of its own for most rows."""
    return bool(2 * np.sum(np.count_nonzero(matrix, axis=0) == 1) > len(matrix) > 1)
