"""Low-rank factors that keep zeros and small entries, where an SVD would mix them with the rest."""

from __future__ import annotations

import math

import numpy as np

from .precision import epsilon
from .types import Array

# What is left of an entry is round-off up to so many eps of all that was subtracted from it.
CANCELLED = 4


def eliminated(
    matrix: Array, floor: float = 0.0, noise: Array | None = None
) -> tuple[Array, Array, list[int]]:
    """Columns times rows, by LU with complete pivoting; and which rows were the pivots.

    `noise` bounds the round-off in each entry, and is kept up to date in place. An entry that is
    below both its noise and `floor` is no pivot.
    """
    columns, rows, pivots, terms = [matrix[:, :0]], [matrix[:0]], list[int](), np.abs(matrix)
    while True:
        sizes = np.abs(matrix)
        if noise is not None:
            sizes[sizes <= np.minimum(noise, floor)] = 0
        i, j = divmod(int(sizes.argmax()), matrix.shape[1])
        if not sizes[i, j]:
            return np.hstack(columns), np.vstack(rows), pivots
        with np.errstate(under="ignore"):
            column, row = matrix[:, j : j + 1], matrix[i : i + 1].copy()
            # Only noise can be larger than the pivot.
            column = np.where(np.abs(column) > sizes[i, j], 0, column) / row[0, j]
            matrix, terms = matrix - (part := column * row), terms + np.abs(part)
            matrix[np.abs(matrix) <= CANCELLED * epsilon(matrix.dtype) * terms] = 0
            if noise is not None:
                spread = noise[:, j : j + 1] * np.abs(row / row[0, j])
                np.maximum(noise, np.maximum(np.abs(column) * noise[i], spread), out=noise)
        matrix[i], matrix[:, j] = 0, 0
        columns.append(column)
        rows.append(row)
        pivots.append(i)


def as_products(matrix: Array, sizes: list[int]) -> list[list[Array]]:
    """Kronecker products of one factor per mode, whose sum is this matrix on those modes."""
    if len(sizes) == 1:
        return [[matrix]]
    size, rest = sizes[0], math.prod(sizes[1:])
    flat = matrix.reshape(size, rest, size, rest).swapaxes(1, 2).reshape(size * size, -1)
    columns, rows, _ = eliminated(flat)
    firsts = [np.ascontiguousarray(column).reshape(size, size) for column in columns.T]
    products = [
        [first, *others]
        for first, row in zip(firsts, rows, strict=True)
        for others in as_products(row.reshape(rest, rest), sizes[1:])
    ]
    return products or [[np.zeros((n, n), matrix.dtype) for n in sizes]]
