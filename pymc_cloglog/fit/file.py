"""Write and read the file of a fit, which is JSON and arrays under a checksum.

docs/format.md gives the layout.
"""

import hashlib
import json
import math
import os
import secrets
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from pymc_cloglog.data import Column, Schema, require_memory
from pymc_cloglog.data.labels import HiddenLabel
from pymc_cloglog.data.values import label_array, plain_label
from pymc_cloglog.expressions.node import LEAVES, Node, in_order
from pymc_cloglog.expressions.operations import OPERATIONS
from pymc_cloglog.families.recipes import Recipe
from pymc_cloglog.fit import contents
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.trees.stored.draws import StoredForest, from_nodes, to_nodes

# A file has the lowest version that can hold it: 3 if a forest has lines, 2 if there is a
# `HiddenLabel`, and otherwise 1.
FILE_VERSION = 3
_MAGIC = b"\x89PCFIT\r\n"
# The magic bytes, the version, the lengths of the JSON and of the arrays, and their SHA-256.
_PREAMBLE = struct.Struct("<8sIQQ32s")
_RECORDS: dict[str, Any] = {
    "fit": Fitted,
    "column": Column,
    "schema": Schema,
    "recipe": Recipe,
    "expression": contents.Expression,
    "input": contents.Input,
    "forest": contents.ForestInput,
    "named": contents.Named,
    "likelihood": contents.FittedOutcome,
    "lookup": contents.Lookup,
    "prior": contents.GroupPrior,
    "span": contents.Span,
    "coding": contents.Coding,
    "draws": contents.Draws,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_NOT_WRITTEN = {  # fields of `FittedOutcome` and `Fitted`, which take their defaults on loading
    "is_mismatch",
    "spells",
    "row_labels",
    "trained",
    "outcomes",
    "weights",
    "is_loaded",
    "source",
    "cache",
}
_DTYPES = {"bool", "float16", "float32", "float64"}
_DTYPES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# The arrays of a file may unpack to so many times its size, or to so many bytes if that is more.
_MOST_INFLATION, _ALWAYS_ALLOWED = 100, 2**28
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, ArithmeticError)


def write_file(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a draft beside ``path``, and let it replace any file there only once it is whole."""
    target = Path(path).resolve()
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(
            f"{os.fspath(path)!r} is a pipe or a device, and saving would replace it. Save the fit "
            "to an ordinary file, and copy that."
        )
    writer = _Writer(zlib.Z_DEFAULT_COMPRESSION)
    fit = writer.encode(fitted)
    if _unpacked_size(writer.arrays) > _most_unpacked(sum(map(len, writer.blobs))):
        writer = _Writer(zlib.Z_NO_COMPRESSION)  # The reader would refuse so dense a file.
        fit = writer.encode(fitted)
    header = {"fit": fit, "nodes": writer.nodes, "arrays": writer.arrays}
    text = json.dumps(header, allow_nan=False, separators=(",", ":")).encode()
    body = b"".join([text, *writer.blobs])
    sizes = len(text), len(body) - len(text)
    preamble = _PREAMBLE.pack(_MAGIC, writer.version, *sizes, hashlib.sha256(body).digest())
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                os.chmod(draft, target.stat().st_mode & 0o777)
            file.writelines([preamble, body])
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read_file(path: str | os.PathLike[str]) -> Fitted:
    """Read a fit, and raise a ValueError that says so if the file is damaged."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        n_text, n_arrays, checksum = _read_preamble(file.read(_PREAMBLE.size), name)
        expected, size = _PREAMBLE.size + n_text + n_arrays, os.fstat(file.fileno()).st_size
        if size != expected:
            raise _damaged(name, f"it should have {expected:,} bytes, but has {size:,}")
        require_memory(size, f"Reading {name}", "Save the fit with fewer draws.")
        body = file.read()
    if hashlib.sha256(body).digest() != checksum:
        raise _damaged(name, "its checksum does not match")
    try:
        header = json.loads(body[:n_text])
        fitted = _Reader(header, memoryview(body)[n_text:]).decode(header["fit"])
        _require_draws_to_agree(fitted)
    except (*_MALFORMED, RecursionError, zlib.error) as error:
        raise _damaged(name, f"its contents make no sense ({error!r})") from error
    return fitted


def _read_preamble(start: bytes, name: str) -> tuple[int, int, bytes]:
    """Return the lengths of the JSON and of the arrays in bytes, and their checksum."""
    if not start or not _MAGIC.startswith(start[: len(_MAGIC)]):
        raise ValueError(
            f"{name} is not the file of a fit, or its start is damaged. pc.load reads what "
            "Fit.save wrote. For a trace, use xarray.load_datatree."
        )
    if len(start) < _PREAMBLE.size:
        raise _damaged(name, "it is cut short")
    _, version, n_text, n_arrays, checksum = _PREAMBLE.unpack(start)
    if version > FILE_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {FILE_VERSION} that "
            "this release reads. Upgrade pymc-cloglog; if it is current, the file is damaged."
        )
    if version < 1:
        raise _damaged(name, "it has no version")
    return n_text, n_arrays, checksum


def _damaged(name: str, why: str) -> ValueError:
    return ValueError(f"The file {name} is damaged: {why}. Copy it again, or save the fit again.")


def _require_draws_to_agree(fitted: Fitted) -> None:
    """Raise unless every variable has every draw, since compiled code checks no index."""
    draws = fitted.draws
    n = len(draws.chain) * len(draws.draw)
    counts = {len(x.offsets if isinstance(x, StoredForest) else x) for x in draws.values.values()}
    if (
        counts - {n}
        or draws.positions.dtype != np.int64
        or not np.array_equal(draws.positions, range(n))
    ):
        raise ValueError("the variables differ in their number of draws")


class _Writer:
    """Turns records into JSON's types.

    Arrays and nodes go into two lists, and a record refers to one by its position, as in
    ``{"array": 3}``. A node is listed only once, but an array is listed each time that it is met.
    """

    def __init__(self, compression: int) -> None:
        self._compression, self.version = compression, 1
        self.nodes: list[Any] = []
        self.arrays: list[Any] = []
        self.blobs: list[bytes] = []
        self._places: dict[Node, int] = {}

    def encode(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if isinstance(value, HiddenLabel):
            self.version = max(self.version, 2)
            return {"hidden": [value, value.salt, value.keys]}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Node):
            return {"node": self._node(value)}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, StoredForest):
            self.version = 3 if value.lines.size else self.version
            return {"trees": {key: self.encode(x) for key, x in to_nodes(value).items()}}
        if type(value) in _TAGS:
            names = [f.name for f in fields(value)] if is_dataclass(value) else value._fields
            written = [name for name in names if name not in _NOT_WRITTEN]
            return {_TAGS[type(value)]: {x: self.encode(getattr(value, x)) for x in written}}
        if isinstance(value, Mapping):
            return {"map": [self.encode(pair) for pair in value.items()]}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        raise ValueError(
            f"The fit cannot be saved, since a file holds no code, and it needs the function "
            f"{getattr(value, '__qualname__', type(value).__name__)}. Give the family a Recipe as "
            "its distribution, or pickle the fit."
        )

    def _node(self, output: Node) -> int:
        """List a node, after any of its inputs that are not yet listed, and return its position."""
        for node in in_order([output], self._places):
            if node.op == "opaque":
                raise ValueError(
                    f"The fit cannot be saved, since a file has no way to write the operation "
                    f"{node.args['function'].name}. Spell that part of the model with the "
                    "operations that the manual lists under the file's format, or pickle the fit."
                )
            if node not in self._places:
                args = {key: self.encode(value) for key, value in node.args.items()}
                inputs = [self._places[x] for x in node.inputs]
                self._places[node] = len(self.nodes)
                self.nodes.append([node.op, inputs, list(node.broadcastable), node.dtype, args])
        return self._places[output]

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        """Store an array of numbers as compressed bytes, and an array of labels as a list."""
        if array.dtype.name not in _DTYPES:
            is_time = array.dtype.kind in "mM"
            labels = array.view(np.int64) if is_time else [plain_label(label) for label in array]
            return {"labels": self.encode([labels, array.dtype.str if is_time else None])}
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        # All first bytes come first, then all second bytes, and so on. Neighbouring numbers have
        # similar high bytes, so that order compresses better.
        planes = little.reshape(-1).view(np.uint8).reshape(-1, array.itemsize).T
        self.blobs.append(zlib.compress(planes.tobytes(), self._compression))
        self.arrays.append([array.dtype.name, list(array.shape), len(self.blobs[-1])])
        return {"array": len(self.arrays) - 1}


class _Reader:
    """Reverses `_Writer`. It builds only the records in `_RECORDS`, so a file can run no code."""

    def __init__(self, header: Mapping[str, Any], blobs: memoryview) -> None:
        if (size := _unpacked_size(header["arrays"])) > (most := _most_unpacked(len(blobs))):
            raise ValueError(f"its arrays claim {size:,} bytes, and the limit is {most:,}")
        require_memory(3 * size, "The arrays of this file", "Save the fit with fewer draws.")
        # An array is unpacked when a record cites it, so one that none cites costs nothing.
        self._arrays, start = [], 0
        for dtype, shape, size in header["arrays"]:
            blob, start = blobs[start : start + size], start + size
            self._arrays.append(cache(partial(_inflated, blob, dtype, shape)))
        self._nodes: list[Node] = []
        for op, inputs, broadcastable, dtype, args in header["nodes"]:
            if (op not in OPERATIONS and op not in LEAVES) or dtype not in _DTYPES:
                raise ValueError(f"there is no operation {op!r} of type {dtype!r}")
            sources = tuple(self._nodes[place] for place in inputs)
            self._nodes.append(
                Node(op, sources, tuple(broadcastable), dtype, self._decode_each(args))
            )

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        [(tag, content)] = value.items()
        match tag:
            case "float":
                return float(content)
            case "node":
                return self._nodes[content]
            case "array":
                return self._arrays[content]()
            case "labels":
                labels, unit = self.decode(content)
                return label_array(labels) if unit is None else _as_times(labels, unit)
            case "hidden":
                return HiddenLabel(*content)
            case "map":
                return dict(self.decode(content))
            case "trees":
                return from_nodes(**self._decode_each(content))
        return _RECORDS[tag](**self._decode_each(content))

    def _decode_each(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self.decode(value) for key, value in entries.items()}


def _as_times(ticks: np.ndarray, unit: str) -> np.ndarray:
    if np.dtype(unit).kind not in "mM":
        raise ValueError(f"{unit!r} is no type of dates or durations")
    return ticks.view(unit)


def _unpacked_size(arrays: Sequence[Sequence[Any]]) -> int:
    """Return the bytes that the arrays take, from the type and the shape listed for each."""
    if any(dtype not in _DTYPES or min(shape, default=0) < 0 for dtype, shape, _ in arrays):
        raise ValueError("an array has an unknown type or a negative length")
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for dtype, shape, _ in arrays)


def _most_unpacked(packed: int) -> int:
    return max(_MOST_INFLATION * packed, _ALWAYS_ALLOWED)


def _inflated(blob: memoryview, dtype: str, shape: list[int]) -> np.ndarray:
    """Decompress one array, and undo the reordering of its bytes by `_Writer._array`."""
    kind = np.dtype(dtype).newbyteorder("<")
    size = math.prod(shape) * kind.itemsize
    planes = np.frombuffer(zlib.decompressobj().decompress(blob, size + 1), np.uint8)
    numbers = planes.reshape(kind.itemsize, size // kind.itemsize).T.copy().view(kind)
    return numbers.reshape(shape).astype(dtype, copy=False)
