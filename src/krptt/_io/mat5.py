"""MATLAB files before version 7.3.

SciPy decodes them, but it trusts their sizes and type codes: a damaged file can make it allocate
without limit or crash. So each variable's structure is checked here first.
"""

from __future__ import annotations

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

HEADER_SIZE = 128
# Element types, and the bytes per value of the numeric ones.
INT32, UINT32, MATRIX, COMPRESSED = 5, 6, 14, 15
VALUE_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
# Array classes.
CELL, STRUCT, OBJECT, CHAR, NUMERIC = 1, 2, 3, 4, range(6, 16)
COMPLEX_FLAG = 0x800
# A tt_matrix is nested three deep; nothing much deeper can be a train.
MAX_DEPTH = 8


class Foreign(Exception):
    """A variable that is well formed as far as it was read, but cannot be a train."""


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(f"it is truncated or corrupt: {problem}")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        _require(position + 8 <= len(data), "it ends inside a tag")
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # a small element: type, size and data share eight bytes
            _require(kind >> 16 <= 4, "a small element is too long")
            yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
            position += 8
        else:
            position += 8
            left = len(data) - position
            _require(size <= left, f"an element claims {size} bytes, but {left} follow")
            yield kind, data[position : position + size]
            position += size if kind == COMPRESSED else -(-size // 8) * 8


def _name(body: memoryview, order: str) -> str:
    parts = [part for part, _ in zip(_elements(body, order), range(3), strict=False)]
    _require(len(parts) == 3, "a variable has no name")
    # Strings, tables and other opaque variables have no dimensions before their name.
    return bytes(parts[2 if parts[1][0] == INT32 else 1][1]).decode("latin-1")


def _check(body: memoryview, order: str, depth: int = 0) -> None:
    if not len(body):  # an empty member of a cell or struct
        return
    parts = list(_elements(body, order))
    _require(len(parts) >= 3, "an array has no header")
    (flag_type, flag_bytes), (shape_type, shape_bytes), _, *rest = parts
    _require(flag_type == UINT32 and len(flag_bytes) == 8, "an array has no flags")
    flags = struct.unpack_from(f"{order}I", flag_bytes)[0]
    kind = flags & 0xFF
    if kind not in (CELL, STRUCT, OBJECT, CHAR, *NUMERIC) or depth > MAX_DEPTH:
        raise Foreign
    _require(shape_type == INT32 and len(shape_bytes) in range(8, 129, 4), "a shape is damaged")
    shape = np.frombuffer(shape_bytes, f"{order}i4").tolist()
    count = math.prod(shape)
    _require(min(shape) >= 0 and count <= len(body), f"an array claims shape {tuple(shape)}")
    if kind == CHAR:
        _require(len(rest) == 1 and rest[0][0] in (1, 2, 4, 16, 17, 18), "a string is damaged")
    elif kind in NUMERIC:
        _require(len(rest) == (2 if flags & COMPLEX_FLAG else 1), "an array lacks its values")
        for value_type, values in rest:
            _require(value_type in VALUE_SIZES, f"an array has the unknown type {value_type}")
            _require(len(values) == count * VALUE_SIZES[value_type], "an array has a wrong size")
    else:
        if kind != CELL:
            rest = rest[kind == OBJECT :]  # an object starts with its class name
            _require(len(rest) >= 2 and len(rest[0][1]) == 4, "a struct has no field names")
            length = struct.unpack(f"{order}i", rest[0][1])[0]
            _require(length > 0, "a struct has no field names")
            count, rest = count * (len(rest[1][1]) // length), rest[2:]
        _require(len(rest) == count, f"a cell or struct has {len(rest)} of its {count} members")
        for member_type, member in rest:
            _require(member_type == MATRIX, "a cell or struct has a damaged member")
            _check(member, order, depth + 1)


def _plain(value: Any) -> Any:
    """Structs and objects as dicts, cell vectors as lists, numbers as arrays; the rest None."""
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        fields = value.dtype.names if value.size == 1 else ()
        return {field: _plain(np.asarray(value)[field].flat[0]) for field in fields}
    if value.dtype.hasobject:
        return [_plain(item) for item in value.flat] if value.size == max(value.shape) else None
    return np.asarray(value) if value.dtype.kind in "biufc" else None


def _decode(header: bytes, body: memoryview, order: str, name: str) -> Any:
    import scipy.io

    try:
        _check(body, order)
    except Foreign:
        return None
    if body[8 if order == "<" else 11] in NUMERIC and not re.fullmatch(r"core\d+", name):
        return None
    single: Any = io.BytesIO(b"".join([header, struct.pack(f"{order}II", MATRIX, len(body)), body]))
    try:
        with warnings.catch_warnings(action="ignore"):
            return _plain(scipy.io.loadmat(single).get(name))
    except Exception as error:  # SciPy has no one type for a damaged file
        raise ValueError(f"it is corrupt in the variable {name!r} ({error})") from None


def variables(data: bytes, wanted: str | None) -> dict[str, Any]:
    """Every variable by name. Only the `wanted` one is decoded, if one is named."""
    order, found = "<" if data[126:128] == b"IM" else ">", {}
    for kind, body in _elements(memoryview(data)[HEADER_SIZE:], order):
        if kind == COMPRESSED:
            try:
                inflated = memoryview(zlib.decompress(body))
            except zlib.error as error:
                raise ValueError(f"it is truncated or corrupt ({error})") from None
            kind, body = next(_elements(inflated, order), (0, inflated))
        _require(kind == MATRIX, f"a variable has the unknown type {kind}")
        if name := _name(body, order):
            decode = wanted in (None, name)
            found[name] = _decode(data[:HEADER_SIZE], body, order, name) if decode else None
    return found
