"""TT-SVD of a sparse matrix, on the rows and columns of each unfolding that hold an entry."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, DType
from .tt_svd import Cuts, Decomposition


def _distinct(rows: Array, columns: Array, width: int) -> tuple[Array, Array, Array]:
    """The distinct pairs, and for each given pair its place among them."""
    keys = rows, columns
    if (int(rows.max()) + 1) * width >= 2**63:
        keys = np.unique(rows, return_inverse=True)[1], np.unique(columns, return_inverse=True)[1]
        width = len(columns)
    _, first, places = np.unique(keys[0] * width + keys[1], return_index=True, return_inverse=True)
    return rows[first], columns[first], places


def decompose_sparse(
    matrix: Any,
    dtype: DType,
    outputs: Sequence[int],
    inputs: Sequence[int],
    rtol: float,
    atol: float,
    caps: list[int],
) -> Decomposition:
    """The cores have modes of size out·in. `matrix` is in COO format, without duplicates."""
    rows, columns = (np.append(index.astype(np.int64), 0) for index in (matrix.row, matrix.col))
    rest = np.pad(matrix.data, (0, 1)).astype(dtype)[None]
    if matrix.nnz:
        rows, columns, rest = rows[:-1], columns[:-1], rest[:, :-1]
    sizes = [out * inp for out, inp in zip(outputs, inputs, strict=True)]
    cuts, cores = Cuts.of(rest, sizes, rtol, atol, caps), []
    for k, (out, inp) in enumerate(zip(outputs, inputs, strict=True)):
        height, width = math.prod(outputs[k + 1 :]), math.prod(inputs[k + 1 :])
        used, slices = np.unique(rows // height * inp + columns // width, return_inverse=True)
        rows, columns, places = _distinct(rows % height, columns % width, width)
        size = len(rest) * len(used) * len(rows) * dtype.itemsize
        require_memory(3 * size, "from_dense", "its ranks are too high: set rtol or max_rank")
        unfolding: Array = np.zeros((len(rest), len(used), len(rows)), dtype)
        unfolding[:, slices, places] = rest
        unfolding = unfolding.reshape(-1, len(rows))
        basis, rank = unfolding, len(rest)
        if k < len(outputs) - 1:
            basis, rest = cuts.split(unfolding)
        size = rank * out * inp * basis.shape[1] * dtype.itemsize
        require_memory(size, f"core {k}", "split the matrix into more, smaller modes")
        cores.append(np.zeros((rank, out * inp, basis.shape[1]), dtype))
        cores[-1][:, used] = basis.reshape(rank, len(used), -1)
    return cuts.finish(cores, -1)
