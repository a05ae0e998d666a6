"""Gates on fermions, as gates on plain modes with their Jordan-Wigner signs."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.products import checked_parities, is_odd
from .._base.types import Array
from .gates import Gate, Matrix


class Fermions:
    def __init__(self, parity: Any, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.signs = [None] * len(shape) if parity is None else checked_parities(parity, shape)
        self.strings: dict[int, Matrix] = {}  # the parity of a mode, by the id of its signs

    def key(self, modes: Sequence[int]) -> tuple[int, ...]:
        """Equal for modes that have the same signs."""
        return tuple(id(self.signs[k]) for k in modes)

    def in_rising_order(self, matrix: Array, modes: Sequence[int], name: str) -> tuple[Array, bool]:
        """With the signs that come from sorting its modes. Also tells whether the matrix is odd."""
        if all(self.signs[k] is None for k in modes):
            return matrix, False
        each = [np.ones(self.shape[k]) if (s := self.signs[k]) is None else s for k in modes]
        is_filled = [grid.ravel() < 0 for grid in np.meshgrid(*each, indexing="ij")]
        swapped = np.zeros(len(matrix), bool)
        for i, j in itertools.combinations(range(len(modes)), 2):
            swapped ^= (modes[i] > modes[j]) & is_filled[i] & is_filled[j]
        signed = np.where(swapped[:, None] != swapped, -matrix, matrix)
        return signed, is_odd(matrix, functools.reduce(np.kron, each), name)

    def gates(self, matrix: Matrix, rising: tuple[int, ...], is_odd: bool) -> list[Gate]:
        """The gate itself, after the string on the lower modes that an odd gate has."""
        first, last = rising[0], rising[-1]
        between = (k for k in range(first, last) if k not in rising)
        passes_fermions = any(self.signs[k] is not None for k in between)
        parity = tuple(self.signs[first : last + 1]) if passes_fermions else ()
        lower = ((k, self.signs[k]) for k in range(first if is_odd else 0))
        string = [Gate(self.string(signs), k, k, (k,)) for k, signs in lower if signs is not None]
        return [*string, Gate(matrix, first, last, rising, parity)]

    def string(self, signs: Array) -> Matrix:
        return self.strings.setdefault(id(signs), Matrix(np.diag(signs), 0.0, 0, True))
