"""Bases for a ground state, grown from the left end.

For a classical chain, dynamic programming keeps the best left part for each value of the next
spin. Here each of several product states on the right takes the place of that value.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._base.types import Array, DType
from ..._kernels.native import matmul, normalize, side_by_side
from ..._linalg import eigh, row_norms, svd
from .modes import ModeOperator

# Some product states are made of each mode's own eigenvectors, which a classical chain has in any
# basis. They run through all values of as many neighbours as this many states allow.
PATTERNS = 9
# Up to this size of a mode, its basis vectors and some random states join them.
SMALL_MODE, RANDOM_STATES = 12, 4
# From this rank on, random bases hold as much.
LARGEST_RANK = 16
# A random state's field is made this much stronger, so that it turns the boundary even against
# a cluster, as the true neighbours may.
STRONG_FIELD = 4
# The weight of each state's second eigenvector, which brings the fluctuations of the boundary.
SECOND = 0.1
# Beyond this size of a mode the dense local problems cost more than sweeps, and bases are random.
LARGEST_MODE = 24


class Growth(NamedTuple):
    """What `BondExpansion.grow` has seen of the sectors of a train with charges."""

    is_split: bool = False
    left_out: int = 0


def _states(core: Array, k: int, largest: int, rng: np.random.Generator) -> Array:
    """Mode k's factor of each product state, in rows. The random ones come last."""
    size, reach = core.shape[1], max(int(math.log(PATTERNS + 0.5, max(largest, 2))), 1)
    weights = rng.standard_normal((len(core), 1, 1, core.shape[3]))
    mixed = (core * weights).sum(axis=(0, 3))
    digits = np.arange(largest**reach) // largest ** (k % reach) % largest
    states = [eigh(mixed + mixed.T.conj())[1].T[digits % size]]
    if largest <= SMALL_MODE:
        states.append(np.eye(size)[np.arange(largest) % size])
    count = RANDOM_STATES if largest <= SMALL_MODE else 1
    random = rng.standard_normal((count, size, 2)) @ [1, 1j if core.dtype.kind == "c" else 0]
    return np.concatenate([*states, random / row_norms(random)[:, None]]).astype(core.dtype)


def product_fields(
    modes: list[ModeOperator], dtype: DType, rng: np.random.Generator
) -> list[Array]:
    """For each mode but the last, the environments of the product states on its right, in rows."""
    largest, fields, found = max(mode.size for mode in modes), np.ones((1, 1), dtype), []
    for k, mode in enumerate(modes[:0:-1]):
        core = mode.to_dense()
        states = _states(core, k, largest, rng)
        pairs = (states.conj()[:, :, None] * states[:, None]).reshape(len(states), -1)
        closed = matmul(core.reshape(-1, mode.ranks[1]), fields.T).reshape(
            len(core), mode.size**2, -1
        )
        fields = np.ascontiguousarray((closed * pairs.T).sum(axis=1).T)
        normalize(fields)
        found.append(fields.copy())
        random = found[-1][-RANDOM_STATES if largest <= SMALL_MODE else -1 :]
        random += (STRONG_FIELD - 1) * (random - fields.mean(axis=0))
    return found[::-1]


def lowest_vectors(matrices: Array, count: int) -> tuple[Array, Array]:
    """The SVD of so many lowest eigenvectors of each matrix, of which the first weighs most."""
    name = "heevr" if matrices.dtype.kind == "c" else "syevr"
    lowest: Any = scipy.linalg.get_lapack_funcs(name, (matrices,))
    weights = np.array([1, *[SECOND] * (count - 1)], matrices.real.dtype)
    parts = [lowest(matrix, range="I", iu=count)[1][:, :count] * weights for matrix in matrices]
    return svd(side_by_side(parts))
