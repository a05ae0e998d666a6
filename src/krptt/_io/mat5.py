"""MATLAB files before version 7.3.

SciPy's reader trusts a file's sizes and type codes, and gives up on a whole variable for one
field. This one checks each size, and reads on past what it cannot understand.
"""

from __future__ import annotations

import enum
import math
import struct
import zlib
from typing import Any

import numpy as np

from .._base.types import Array
from .workspace import MAX_DEPTH, Sparse, StructArray, Unreadable

HEADER_SIZE = 128
NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}


class Element(enum.IntEnum):
    INT32 = 5
    UINT32 = 6
    MATRIX = 14
    COMPRESSED = 15


class ArrayClass(enum.IntEnum):
    CELL = 1
    STRUCT = 2
    OBJECT = 3
    CHAR = 4
    SPARSE = 5
    DOUBLE = 6  # and the other numeric ones, up to the next
    UINT64 = 15


class Flag(enum.IntFlag):
    LOGICAL = 0x200
    COMPLEX = 0x800


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(f"it is truncated or corrupt: {problem}")


class Reader:
    """A position in a run of elements."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order, self.position = data, order, 0

    def tag(self) -> tuple[int, int]:
        _require(self.position + 8 <= len(self.data), "it ends inside a tag")
        self.position += 8
        kind, size = struct.unpack_from(f"{self.order}II", self.data, self.position - 8)
        return kind, size

    def element(self) -> tuple[int, memoryview]:
        (kind, size), start = self.tag(), self.position
        if kind >> 16:  # a small element: type, size and data share eight bytes
            _require(kind >> 16 <= 4, "a small element is too long")
            return kind & 0xFFFF, self.data[start - 4 : start - 4 + (kind >> 16)]
        left = len(self.data) - start
        _require(size <= left, f"an element claims {size} bytes, but {left} follow")
        self.position += size if kind == Element.COMPRESSED else -(-size // 8) * 8
        return kind, self.data[start : start + size]

    def numbers(self) -> Array:
        kind, body = self.element()
        _require(kind in NUMBERS, f"an array has the unknown type {kind}")
        dtype = np.dtype(self.order + NUMBERS[kind])
        _require(len(body) % dtype.itemsize == 0, "an array has a wrong size")
        return np.frombuffer(body, dtype)

    def values(self, flags: int, count: int) -> Array:
        parts = [self.numbers()[:count] for _ in range(2 if flags & Flag.COMPLEX else 1)]
        _require(all(len(part) == count for part in parts), "an array lacks its values")
        if len(parts) == 1:
            return parts[0]
        values = np.empty(count, "F" if parts[0].dtype.char == "f" else "D")
        with np.errstate(all="ignore"):
            values.real, values.imag = parts
        return values

    def array(self, depth: int = 0) -> tuple[str, Any]:
        """The next array's name, and its value as `workspace` describes it."""
        kind, size = self.tag()
        _require(kind == Element.MATRIX, f"an array has the unknown type {kind}")
        end, name = self.position + -(-size // 8) * 8, ""
        if not size:  # an empty member of a cell or struct
            return name, None
        try:
            flags, shape, name = self.header()
            if ArrayClass.CELL <= flags & 0xFF <= ArrayClass.CHAR and depth < MAX_DEPTH:
                # Octave overstates the size of a short string, and of all that holds one.
                return name, self.container(flags & 0xFF, shape, depth)
            value = self.matrix(flags, shape, end)
        except ValueError as error:
            value = Unreadable(str(error))
        left = len(self.data) - (end - -(-size // 8) * 8)
        _require(size <= left, f"an element claims {size} bytes, but {left} follow")
        self.position = end
        return name, value

    def header(self) -> tuple[int, list[int], str]:
        kind, flags = self.element()
        _require(kind == Element.UINT32 and len(flags) == 8, "an array has no flags")
        kind, body = self.element()
        shape: list[int] = []
        if kind in (
            Element.INT32,
            Element.UINT32,
        ):  # strings, tables and other opaque values have no shape
            _require(len(body) in range(8, 129, 4), "a shape is damaged")
            shape = np.frombuffer(body, f"{self.order}i4").tolist()
            _require(min(shape) >= 0, f"an array claims shape {tuple(shape)}")
            body = self.element()[1]
        return struct.unpack_from(f"{self.order}I", flags)[0], shape, bytes(body).decode("latin-1")

    def matrix(self, flags: int, shape: list[int], end: int) -> Any:
        if flags & 0xFF == ArrayClass.SPARSE and len(shape) == 2:
            rows, starts = self.numbers(), self.numbers()
            _require(len(starts) == shape[1] + 1, "a sparse array is damaged")
            count = max(int(starts[-1]), 0) if starts.dtype.kind in "iu" else 0
            _require(count <= len(rows), "a sparse array is damaged")
            # MATLAB calls the bytes of a logical one doubles. All that are stored are true.
            values = np.ones(count, "u1") if flags & Flag.LOGICAL else self.values(flags, count)
            return Sparse(values, rows[:count], starts, (shape[0], shape[1]))
        if not (ArrayClass.DOUBLE <= flags & 0xFF <= ArrayClass.UINT64 and shape):
            return None
        start, values = self.position, self.values(flags, math.prod(shape))
        parts = 2 if flags & Flag.COMPLEX else 1
        is_whole = self.position == end and end - start <= 16 * parts + 8 * parts * values.size
        _require(is_whole and values.size == math.prod(shape), "an array has a wrong size")
        return values.reshape(shape, order="F")

    def container(self, kind: int, shape: list[int], depth: int) -> Any:
        count = math.prod(shape)
        if kind == ArrayClass.CHAR:
            self.element()
            return None
        _require(8 * count <= len(self.data), f"an array claims shape {tuple(shape)}")
        if kind == ArrayClass.CELL:
            members = [self.array(depth + 1)[1] for _ in range(count)]
            return members if count == max(shape, default=0) else tuple(members)
        if kind == ArrayClass.OBJECT:
            self.element()  # its class
        length, text = self.numbers(), bytes(self.element()[1])
        _require(
            len(length) == 1 and length.dtype.kind in "iu" and length[0] > 0,
            "a struct has no field names",
        )
        step = int(length[0])
        names = [
            text[at : at + step].split(b"\0")[0].decode("latin-1")
            for at in range(0, len(text), step)
        ]
        structs = [{name: self.array(depth + 1)[1] for name in names} for _ in range(count)]
        return structs[0] if count == 1 else StructArray(structs)


def _compressed(body: memoryview, order: str) -> tuple[str, Any]:
    try:
        # MATLAB has written streams without an end marker. The sizes inside show any real loss.
        return Reader(memoryview(zlib.decompressobj().decompress(body)), order).array()
    except zlib.error as error:
        return "", Unreadable(f"it is truncated or corrupt ({error})")
    except ValueError as error:
        return "", Unreadable(str(error))


def variables(data: bytes, wanted: str | None) -> dict[str, Any]:
    """Every variable by name, up to the `wanted` one. One whose name is lost has the name ""."""
    order, found = "<" if data[126:128] == b"IM" else ">", {}
    reader = Reader(memoryview(data)[HEADER_SIZE:], order)
    while reader.position < len(reader.data) and wanted not in found:
        kind = reader.tag()[0]
        reader.position -= 8
        name, value = (
            _compressed(reader.element()[1], order)
            if kind == Element.COMPRESSED
            else reader.array()
        )
        if name or isinstance(value, Unreadable):
            found[name] = value if wanted in (None, name) or not name else None
    return found
