"""The expansion of a bond of dense cores."""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.window import Window
from ..._contraction.scaling import ldexp
from ..._kernels.native import deflate, gram, leading_rows, matmul, normalize, side_by_side
from ..._kernels.threads.team import SOLO
from ..._linalg import along_mode, extend_basis, norm
from .environments import DenseOperatorEnvironments


def new_directions(
    basis: Array,
    residual: Array,
    tolerance: float,
    counts: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Orthonormal columns beside `basis`, and the norm that they leave of the `residual`.

    Its leading directions are taken until `tolerance` is left. `counts` are the least and the most
    columns; random ones fill up to the least.
    """
    deflate(basis, residual, SOLO)
    room, left, new = len(basis) - basis.shape[1], norm(residual), basis[:, :0]
    least, most = counts[0], min(counts[1], room)
    if most > 0 and left > tolerance:
        unit = 2.0 ** normalize(residual)
        rows, tails, _ = leading_rows(gram(residual), True, (tolerance / unit) ** 2, most)
        new, left = matmul(residual, rows.conj()), math.sqrt(tails[-1]) * unit
    if (missing := min(least, most) - new.shape[1]) > 0:
        new = side_by_side([new, rng.standard_normal((len(basis), missing)).astype(basis.dtype)])
    return (extend_basis(basis, new) if new.size else new), left


def expand(
    H: DenseOperatorEnvironments,
    window: Window,
    tolerance: float,
    ranks: tuple[int, int],
    rng: np.random.Generator,
) -> float:
    window.convert(H.dtype)
    side, bases, (least, cap) = window.last_side, window.sides[window.last_side], ranks
    before, ahead = H.environment(window, side, 1), H.environment(window, 1 - side)
    if not window.sides[1 - side]:  # the end of the train: nothing lies outside
        return 0.0
    basis, sketch = bases[-1].matrix, ahead.rows[len(ahead.values) :]
    mode, rank = H.modes[side][len(bases) - 1], basis.shape[1]
    product = mode.after(before.rows, bases[-1].core)
    factors = (window.center if side else window.center.swapaxes(1, 2)).copy()
    exponent = normalize(factors) + before.exponent + ahead.exponent + H.exponent
    seen = along_mode(sketch.reshape(-1, sketch.shape[2]), factors)
    residual = matmul(product[: len(basis)], seen.reshape(-1, product.shape[1]).T)
    counts = least - rank, min(cap - rank, max(residual.shape[1], least - rank))
    threshold = min(ldexp(tolerance, -exponent), 2 * norm(residual))
    new, left = new_directions(basis, residual, threshold, counts, rng)
    if added := new.shape[1]:
        more = mode.after(before.rows, new.reshape(-1, mode.size, added))
        both = side_by_side([product.reshape(-1, rank), more.reshape(-1, added)])
        product = both.reshape(len(product), -1)
        window.widen(side, new)
    H.cache.known[bases[-1]] = H.closed(before, bases[-1].core, product)
    return ldexp(left, exponent)
