"""The cut of two modes at a saturated cap, from the basis that their bond had before a gate.

This is one step of subspace iteration, as in Unfried, Hauschild and Pollmann (arXiv:2212.09782).
Its error is computed. The full cut takes over if the gate has turned the basis far, if a strong
direction was missed, or if another step would still gain much.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array
from ..._kernels.native import column_squares, inner, matmul, orthonormalized, sum_squares
from ..._kernels.threads.team import SOLO

# Below this rank the full cut takes no longer.
LEAST_RANK = 16
# The old basis must still hold this part of the squared norm. A random gate leaves about half.
LEAST_KEPT = 0.85
# Another step may be able to win back this part of the squared error. All further steps
# together then mostly win back less than a twentieth of the error.
MOST_GAIN = 0.05
# Nearly all of that gain is in the weakest directions, so only this part of them is looked at.
WEAK_PART = 0.25
# So many power steps show whether a direction that was cut is stronger than one that was kept.
POWER_STEPS = 2


def _strongest(residual: Array) -> float:
    """A lower bound on its largest squared singular value, from its largest row."""
    vector = residual[[np.argmax(column_squares(residual.T))]].T.conj()
    for _ in range(POWER_STEPS):
        vector /= math.sqrt(sum_squares(vector))
        image = matmul(residual, vector)
        vector = inner(residual, image / math.sqrt(sum_squares(image)))
    return sum_squares(vector)


def warm_cut(
    matrix: Array, norm: float, old: Array, threshold: float
) -> tuple[Array, Array, float] | None:
    """``(basis, factor, error)`` at the rank of `old`, whose columns span the rows before the gate.

    None if the full cut would have a clearly lower error, or meets `threshold` at that rank.
    """
    rank = old.shape[1]
    if not LEAST_RANK <= rank < min(matrix.shape):
        return None
    sketch = matmul(matrix, old.conj())
    if not sum_squares(sketch) > LEAST_KEPT * norm**2:
        return None
    basis = orthonormalized(sketch, SOLO)
    factor = inner(basis, matrix)
    residual = matmul(basis, factor, matrix.copy(), -1.0, 1.0)
    square, sizes = sum_squares(residual), column_squares(factor.T)
    # The full cut may be a little better, and could then go below the cap.
    if (1 - 4 * MOST_GAIN) * square <= threshold**2:
        return None
    weakest, weak = sizes.min(), np.argsort(sizes)[: math.ceil(WEAK_PART * rank)]
    if weakest < square and weakest < _strongest(residual):
        return None
    gain = (column_squares(matmul(residual, factor[weak].T.conj())) / sizes[weak]).sum()
    return (basis, factor, math.sqrt(square)) if gain <= MOST_GAIN * square else None
