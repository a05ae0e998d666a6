"""TT-SVD of an array that compresses well, in one pass over its entries.

The array is read as a tall matrix whose columns are its last modes. A few of its rows suggest a
basis for all of them. Each block of rows is then projected on that basis while it is in the cache.
What the projection leaves is computed, and extends the basis where it is too large. The TT-SVD
then needs only the coordinates, which are far fewer than the entries.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.hardware import CACHE_BYTES
from ..._base.precision import round_off
from ..._base.types import Array, DType
from ..._kernels.native import (
    dominant_basis,
    extend_basis,
    householder_r,
    largest,
    matmul,
    multiply_by_power,
    normalize,
    sum_squares,
)
from ..._kernels.threads.team import SOLO
from ..scaling import ldexp
from .tt_svd import Cuts, Decomposition, split_modes

# The part of the tolerance that the projection may take. It is too small to change the ranks.
SHARE = 0.01
# Directions are taken down to this part of what is allowed, so that they serve later blocks too.
FINER = 0.1
# The pass gains only while the basis has at most this part of the columns.
MOST_RANK = 1 / 4
# Fewer columns than this, or fewer rows than columns, leave too little to gain.
LEAST_COLUMNS = 32


class Projection(NamedTuple):
    """The matrix is 2**exponent · coordinates @ basis.T, up to `error` in the same unit."""

    coordinates: Array
    basis: Array
    exponent: int
    norm: float
    error: float


def _scattered(count: int) -> list[int]:
    """0 to count − 1 in an order of which every beginning is spread evenly."""
    return [int(k) for k in np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)]


def _directions(rows: Array, squares: float, allowed: float) -> Array:
    """Columns that span the rows well within the `allowed` squares."""
    norm, threshold = math.sqrt(squares), FINER * math.sqrt(allowed)
    threshold = max(threshold, round_off(rows.dtype) * norm)
    return dominant_basis(rows.T, norm, threshold, len(rows), SOLO, False)[0]


def _projected(matrix: Array, dtype: DType, rtol: float, atol: float) -> Projection | None:
    """None if the basis gets too large, or if the numbers need more care than this pass takes."""
    height, width = matrix.shape
    most, step = int(MOST_RANK * width), max(CACHE_BYTES // 2 // dtype.itemsize // width, 32)
    # Evenly spaced rows could all fall on the same index of some mode.
    picks = (np.arange(min(2 * most, 4 * step)) * (5**0.5 - 1) / 2 % 1 * height).astype(int)
    sample = matrix[picks].astype(dtype, order="C", copy=False)
    if not 0 < largest(sample) < math.inf:
        return None
    exponent = normalize(sample)
    relative = max(SHARE * rtol, 2 * round_off(dtype))
    per_row = min(ldexp(SHARE * atol, -exponent), 1e100) ** 2 / height

    def allowed(squares: float, rows: int) -> float:
        return max(relative**2 * squares, per_row * rows)

    squares = sum_squares(sample)
    basis = _directions(sample, squares, allowed(squares, len(sample)))
    if basis.shape[1] > min(most, len(sample) // 2):
        return None
    parts, squares, lost, rows = dict[int, Array](), 0.0, 0.0, 0
    for number in _scattered(math.ceil(height / step)):
        rest = np.array(matrix[number * step :][:step], dtype, order="C")
        multiply_by_power(rest, -exponent)
        part = matmul(rest, basis.conj())
        left = sum_squares(matmul(part, basis.T, rest, -1.0, 1.0))
        squares, rows = squares + sum_squares(part) + left, rows + len(rest)
        if not squares < np.finfo(dtype).max ** 0.5:  # NaN too
            return None
        if lost + left > allowed(squares, rows):
            new = _directions(rest, left, allowed(squares, rows) * len(rest) / rows)
            if basis.shape[1] + new.shape[1] > most:
                return None
            basis = np.hstack([basis, extend_basis(basis, new, SOLO)])
            more = matmul(rest, basis.conj())
            left = sum_squares(matmul(more, basis.T, rest, -1.0, 1.0))
            more[:, : part.shape[1]] += part
            part = more
        parts[number], lost = part, lost + left
    if lost > allowed(squares, rows):
        return None
    coordinates = np.zeros((height, basis.shape[1]), dtype)
    for number, part in parts.items():
        coordinates[number * step :][:step, : part.shape[1]] = part
    return Projection(coordinates, basis, exponent, math.sqrt(squares), math.sqrt(lost))


def _columns_start(shape: Sequence[int]) -> int | None:
    """The first mode of the columns, which number about the cube root of the entries."""
    size = math.prod(shape)
    widths = {first: math.prod(shape[first:]) for first in range(1, len(shape))}
    fitting = (first for first, width in widths.items() if LEAST_COLUMNS <= width <= size // width)
    return min(fitting, key=lambda first: abs(math.log(widths[first] ** 3 / size)), default=None)


def by_row_space(
    a: Array, dtype: DType, rtol: float, atol: float, caps: list[int]
) -> Decomposition | None:
    """Of a C-contiguous array. None if it does not compress well enough for that."""
    if (first := _columns_start(a.shape)) is None:
        return None
    if not (
        found := _projected(a.reshape(-1, math.prod(a.shape[first:])), dtype, min(rtol, 1), atol)
    ):
        return None
    cuts = Cuts(found.norm, found.exponent, dtype, a.shape, rtol, atol, caps)
    if 0 < cuts.tolerance < found.error / (10 * SHARE):
        return None  # its round-off would take too much of so fine a tolerance
    cuts.tolerance = max(cuts.tolerance - found.error, 0.0)
    # With the R factor in place of the coordinates, the last bonds have the same singular values.
    factor, rows, after = householder_r(found.coordinates), found.basis.T, list[Array]()
    rest = matmul(factor, rows)
    for size in a.shape[first:][::-1]:
        right = size, cuts.ranks[cuts.stop]
        basis, rest = cuts.split(rest.reshape(-1, math.prod(right)).T, backward=True)
        rest, rows = rest.T, matmul(rows.reshape(-1, len(basis)), basis.conj())
        after.append(np.ascontiguousarray(basis.T).reshape(-1, *right))
    cut = split_modes(matmul(found.coordinates, rows), [], cuts, after)
    # The projection's error is not orthogonal to that of the cuts, so the two add plainly.
    error, errors = cut.error + found.error / found.norm, list(cut.bond_errors)
    errors[first - 1] = math.sqrt(errors[first - 1] ** 2 + error**2 - cut.error**2)
    return cut._replace(error=error, bond_errors=tuple(errors))
