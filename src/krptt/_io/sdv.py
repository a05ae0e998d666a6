"""The SDV format of ttpy and tt-fort."""

from __future__ import annotations

import struct
from typing import BinaryIO

import numpy as np

from .._tensors.trains.train import TensorTrain
from .layout import file_size, packed_size, unpack

MAGIC = b"TT      "
# The 128-byte header, of which only the magic and the dtype matter; the first and last mode.
HEADER = struct.Struct("<8s12xi104xii")
DTYPES = dict(enumerate(np.dtype(code) for code in ["<f8", "<c16", "<f4", "<c8"]))


def read(file: BinaryIO) -> TensorTrain:
    header = file.read(HEADER.size)
    if not header or not MAGIC.startswith(header[: len(MAGIC)]):
        raise ValueError(f"it is not an SDV file: those start with {MAGIC!r}")
    if len(header) < HEADER.size:
        raise ValueError("it is truncated inside the header")
    _, code, first, last = HEADER.unpack(header)
    if code not in DTYPES:
        raise ValueError(f"its number type is {code}, not 0 to 3")
    ndim, left = last - first + 1, file_size(file) - HEADER.size
    table = 4 * (2 * ndim + 1)
    if ndim < 1 or table > left:
        raise ValueError(f"it is truncated or corrupt: {left} bytes cannot hold {ndim} modes")
    numbers = np.frombuffer(file.read(table), "<i4").tolist()
    sizes, ranks = numbers[:ndim], numbers[ndim:]
    needed = packed_size(ranks, sizes) * DTYPES[code].itemsize
    if needed != left - table:
        raise ValueError(
            f"it is truncated or corrupt: the cores need {needed} bytes, but {left - table} follow"
        )
    return TensorTrain(unpack(np.frombuffer(file.read(needed), DTYPES[code]), ranks, sizes))
