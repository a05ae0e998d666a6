"""The Matérn kernel as an 8-way tensor."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _validate as validate
from .._cross import cross
from .._train import TensorTrain
from .._types import Array, Seed

# Room for the middle bond, which comes close to cross's default limit on the way.
MAX_RANK = 1500
DIAGONAL = math.sqrt(3) * 0.1
INTERVALS = [(0.0, 1.0)] * 3 + [(DIAGONAL / 2, DIAGONAL), (0.5, 3.0)] + [(2.0, 3.0)] * 3


def matern_entries(indices: ArrayLike, n: int = 100) -> Array:
    """The exact entries of `matern` at an ``(m, 8)`` array of indices."""
    from scipy import special

    n = validate.integer(n, "n")
    columns = validate.multi_indices(indices, [n] * len(INTERVALS)).T
    unit = (1 - np.cos((2 * np.arange(n) + 1) * np.pi / (2 * n))) / 2
    nodes = [low + (high - low) * unit for low, high in INTERVALS]
    squared = sum((nodes[k][columns[k]] - nodes[k + 5][columns[k + 5]]) ** 2 for k in range(3))
    order, constant = nodes[4][columns[4]], 2 ** (1 - nodes[4]) / special.gamma(nodes[4])
    z = np.sqrt(2 * order * squared) / nodes[3][columns[3]]
    values: Array = constant[columns[4]] * z**order * special.kv(order, z)
    return values


def matern(n: int = 100, rtol: float = 1e-12, *, rng: Seed = 0) -> TensorTrain:
    """The paper's kernel tensor with modes (x1, x2, x3, ℓ, ν, y1, y2, y3), built by `cross`.

    Its entries are 2^(1−ν)/Γ(ν) · z^ν K_ν(z) with z = √(2ν) ‖x − y‖/ℓ, at n ascending Chebyshev
    nodes of the first kind per mode: x in [0, 1]³, y in [2, 3]³, ℓ in [0.05√3, 0.1√3] and ν in
    [0.5, 3]. The default size takes minutes.

    Examples
    --------
    >>> from krptt import gallery
    >>> gallery.matern(n=4, rtol=1e-3).shape
    (4, 4, 4, 4, 4, 4, 4, 4)
    """
    n = validate.integer(n, "n")
    entries = partial(matern_entries, n=n)
    return cross(entries, [n] * len(INTERVALS), rtol=rtol, max_rank=MAX_RANK, rng=rng)
