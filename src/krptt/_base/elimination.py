"""Low-rank factors that keep zeros and small entries, where an SVD would mix them with the rest."""

from __future__ import annotations

import math

import numpy as np

from .precision import epsilon
from .types import Array

# What is left of an entry is round-off up to so many eps of all that was subtracted from it.
CANCELLED = 4


def eliminated(matrix: Array, floor: float = 0.0) -> tuple[Array, Array]:
    """Columns times rows, by LU with complete pivoting until no entry is above `floor`."""
    columns, rows, terms = [matrix[:, :0]], [matrix[:0]], np.abs(matrix)
    while (sizes := np.abs(matrix)).max() > floor:
        i, j = divmod(int(sizes.argmax()), matrix.shape[1])
        with np.errstate(under="ignore"):
            columns.append(matrix[:, j : j + 1] / matrix[i, j])
            rows.append(matrix[i : i + 1])
            matrix, terms = matrix - (part := columns[-1] * rows[-1]), terms + np.abs(part)
            matrix[np.abs(matrix) <= CANCELLED * epsilon(matrix.dtype) * terms] = 0
        matrix[i], matrix[:, j] = 0, 0
    return np.hstack(columns), np.vstack(rows)


def as_products(matrix: Array, sizes: list[int], floor: float = 0.0) -> list[list[Array]]:
    """Kronecker products of one factor per mode, whose sum is this matrix on those modes."""
    if len(sizes) == 1:
        return [[matrix]]
    size, rest = sizes[0], math.prod(sizes[1:])
    flat = matrix.reshape(size, rest, size, rest).swapaxes(1, 2).reshape(size * size, -1)
    columns, rows = eliminated(flat, floor)
    firsts = [np.ascontiguousarray(column).reshape(size, size) for column in columns.T]
    products = [
        [first, *others]
        for first, row in zip(firsts, rows, strict=True)
        for others in as_products(row.reshape(rest, rest), sizes[1:], floor)
    ]
    return products or [[np.zeros((n, n), matrix.dtype) for n in sizes]]
