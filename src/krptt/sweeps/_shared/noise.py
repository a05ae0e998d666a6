"""The random numbers with which environments are sketched."""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array

STOCK = 1 << 13  # random numbers drawn at a time
# A sketch has this part of a bond's rank in columns, which is how far one expansion can widen it.
GROWTH = 1 / 3
# It has one more column for each index of the operator's bond, up to this many.
MOST_CHANNELS = 32


class NoiseStock:
    """Independent entries of variance 1. They are drawn ahead, as each draw has a fixed cost."""

    def __init__(self, rng: np.random.Generator, stock: Array | None = None) -> None:
        self.rng, self.stock = rng, np.empty(0) if stock is None else stock

    def take(self, rows: int, columns: int, like: Array) -> Array:
        if len(self.stock) < rows * columns or self.stock.dtype != like.dtype:
            values = self.rng.random(max(rows * columns, STOCK), like.real.dtype) - np.float32(0.5)
            self.stock = np.asarray(values * math.sqrt(12), like.dtype)
        taken, self.stock = self.stock[: rows * columns], self.stock[rows * columns :]
        return taken.reshape(rows, columns)
