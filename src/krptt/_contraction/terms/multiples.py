"""Factors that are multiples of each other, found by their content."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ..._base.hardware import DENSE_MODE
from ..._base.types import Array
from ..scaling import ONE, Scaled, ldexp_array, magnitudes
from .factors import Diagonal, ModeFactor, Sparse, mode_factor

# Two entries count as equal within so many eps of their size. A division leaves that much.
EQUAL = 4

Multiple = tuple[Scaled, Array]  # a number times a unit


def _scaled_rows(rows: Array, is_single: bool) -> tuple[list[Scaled], Array]:
    """Each row as a number times a row whose first large entry is 1, if that loses no digit."""
    sizes = magnitudes(rows)
    exponents = np.frexp(sizes.max(axis=1))[1]
    near_one = ldexp_array(rows, -exponents[:, None])
    # The margin keeps round-off from deciding between entries of the same size.
    first = (sizes >= sizes.max(axis=1, keepdims=True) / 1.1).argmax(axis=1)
    tops = near_one[np.arange(len(rows)), first]
    units = near_one / np.where(tops == 0, 1, tops)[:, None]
    whole = units.round() + 0
    units = np.where(
        magnitudes(units - whole) <= EQUAL / 2 * np.finfo("d").eps * magnitudes(whole), whole, units
    )
    is_exact = (magnitudes(units) > 4 * np.finfo("f" if is_single else "d").tiny) == (sizes > 0)
    if is_single:
        is_exact &= (
            units.astype("F" if units.dtype.kind == "c" else "f") * tops[:, None] == near_one
        )
    keeps = is_exact.all(axis=1)
    numbers = [
        Scaled(top if top.imag else top.real, exponent)
        if keep and (top, exponent) != (0.5, 1)
        else ONE
        for top, exponent, keep in zip(tops.tolist(), exponents.tolist(), keeps, strict=True)
    ]
    return numbers, np.where(keeps[:, None], units, rows) + 0


def _first_equal_rows(rows: Array) -> list[int]:
    """For each row, the first one that equals it entry by entry, to round-off."""
    rough, exact = dict[bytes, int](), dict[bytes, int]()
    firsts = [rough.setdefault(row.tobytes(), j) for j, row in enumerate(rows.round(4) + 0)]
    # A huge entry that two rows share must not hide how they differ elsewhere.
    noise = EQUAL * np.finfo("d").eps * magnitudes(rows)
    for j in np.flatnonzero(~(magnitudes(rows - rows[firsts]) <= noise).all(axis=1)).tolist():
        firsts[j] = exact.setdefault(rows[j].tobytes(), j)
    return firsts


def as_multiples(matrices: Sequence[Array]) -> list[Multiple]:
    """Each finite matrix as a number times a unit. Multiples of one unit get the same object."""
    groups, found = dict[tuple[tuple[int, ...], bool], list[int]](), dict[int, Multiple]()
    for j, matrix in enumerate(matrices):
        groups.setdefault((matrix.shape, matrix.dtype.char in "fF"), []).append(j)
    for (shape, is_single), places in groups.items():
        rows = np.array([matrices[j] for j in places]).reshape(len(places), -1)
        with np.errstate(all="ignore"):
            numbers, rows = _scaled_rows(rows.astype(np.promote_types(rows.dtype, "d")), is_single)
            firsts, units = _first_equal_rows(rows), {}
        for j in set(firsts):
            unit = rows[j] if rows[j].imag.any() else rows[j].real
            single = "F" if unit.dtype.kind == "c" else "f"
            units[j] = unit.astype(single if is_single else unit.dtype).reshape(shape)
        found |= {j: (n, units[first]) for j, n, first in zip(places, numbers, firsts, strict=True)}
    return [found[j] for j in range(len(matrices))]


def _dense(factor: ModeFactor) -> Array:
    if isinstance(factor, Diagonal):
        return np.diag(factor.matrix)
    return np.asarray(factor.matrix.toarray() if isinstance(factor, Sparse) else factor.matrix)


def _content(factor: ModeFactor) -> object:
    matrix = factor.matrix
    arrays = (
        (matrix.data, matrix.indices, matrix.indptr) if isinstance(factor, Sparse) else [matrix]
    )
    return type(factor), factor.shape, factor.dtype, *(array.tobytes() for array in arrays)


def shared_factors(
    factors: Collection[ModeFactor],
) -> dict[ModeFactor, tuple[Scaled, ModeFactor | None]]:
    """Each as a number times a factor that all its multiples share. None is the identity.

    A large factor is shared only with equal ones, and the user's code only with itself.
    """
    found: dict[ModeFactor, tuple[Scaled, ModeFactor | None]] = {f: (ONE, f) for f in factors}
    stored = [f for f in factors if type(f) in (ModeFactor, Diagonal, Sparse)]
    small, known = [f for f in stored if max(f.shape) <= DENSE_MODE], dict[object, ModeFactor]()
    for factor, (number, unit) in zip(small, as_multiples([*map(_dense, small)]), strict=True):
        if id(unit) not in known:
            known[id(unit)] = mode_factor(unit, factor.name)
        found[factor] = number, known[id(unit)]
    large = [f for f in stored if max(f.shape) > DENSE_MODE]
    for factor in large if len(large) > 1 else ():
        found[factor] = ONE, known.setdefault(_content(factor), factor)
    return {f: (n, None if unit and unit.is_identity else unit) for f, (n, unit) in found.items()}
