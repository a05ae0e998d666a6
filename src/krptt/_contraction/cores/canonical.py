"""Cores times matrices, and mixed canonical form by QR sweeps."""

from collections.abc import Sequence

import numpy as np

from ..._base.precision import is_double
from ..._base.types import Array
from ..._kernels.native import (
    batched_matmul,
    column_squares,
    fits_in_cache,
    matmul,
    normalize,
    slice_pass,
    smallest,
    streams,
    tall_qr,
)
from ..._kernels.threads.team import Team
from ..scaling import normalize_core
from .balance import balanced, is_tame


def push_core(block: Array, core: Array, out: Array, alpha: float = 1.0) -> None:
    """out[c, i, :] = alpha · block[c, :] · core[:, i, :], for a core in C or F order."""
    count, size, rank = out.shape
    if rank == 1:  # one product, not one per slice
        out[:, :, 0] = matmul(block, core[:, :, 0], None, alpha)
    elif streams() and fits_in_cache(count, core):
        slice_pass(block, core, alpha, out)
    elif out.flags.c_contiguous and core.flags.c_contiguous:
        matmul(block, core.reshape(len(core), size * rank), out.reshape(count, size * rank), alpha)
    else:
        batched_matmul(
            block[None, None], core.swapaxes(0, 1)[None], out.swapaxes(0, 1)[None], alpha
        )


def times_left(matrix: Array, core: Array) -> Array:
    out = np.empty((len(matrix), *core.shape[1:]), core.dtype)
    push_core(matrix, core, out)
    return out


def times_right(core: Array, matrix: Array) -> Array:
    left, size, rank = core.shape
    return matmul(core.reshape(left * size, rank), matrix).reshape(left, size, matrix.shape[1])


def split_off_left(core: Array, team: Team) -> tuple[Array, Array]:
    """A right-orthonormal core, and the matrix on its left that restores `core`."""
    rows, size, rank = core.shape
    basis, factor = tall_qr(core.reshape(rows, size * rank).T, team)
    return basis.T.reshape(len(factor), size, rank), factor.T


def _least(like: Array) -> float:
    """The product of two such magnitudes can still be squared."""
    return 2.0 ** (-240 if is_double(like.dtype) else -40)


def _is_even(factor: Array) -> bool:
    """Whether no column of a normalised factor is so small that it might underflow next."""
    return smallest(column_squares(factor)) > _least(factor) ** 2


def _swept(
    cores: Sequence[Array], center: int, team: Team, is_balanced: bool
) -> tuple[list[Array], int] | None:
    """None if the bond indices drift apart in size, as those of a sum can on a long train."""
    before, after, exponent = [], [], 0
    left = right = np.ones((1, 1), cores[0].dtype)
    for k in range(center):
        core = times_left(left, cores[k])
        rank, size, columns = core.shape
        basis, left = tall_qr(core.reshape(rank * size, columns), team)
        before.append(basis.reshape(rank, size, len(left)))
        exponent += normalize(left)
        if not (is_balanced or _is_even(left)):
            return None
    for k in range(len(cores) - 1, center, -1):
        core, right = split_off_left(times_right(cores[k], right), team)
        after.append(core)
        exponent += normalize(right)
        if not (is_balanced or _is_even(right.T)):
            return None
    middle = times_right(times_left(left, cores[center]), right)
    return [*before, middle, *reversed(after)], exponent + normalize_core(middle, team)


def canonical_form(
    cores: Sequence[Array], center: int, team: Team, name: str = "the train"
) -> tuple[list[Array], int]:
    """New cores that are orthonormal towards `center` from both ends, and their exponent."""
    is_safe = is_tame(cores, team) and -team.maximum(-min(map(smallest, cores))) > _least(cores[0])
    if is_safe and (found := _swept(cores, center, team, False)):
        return found
    cores, exponent = balanced(cores, name, team)
    found = _swept(cores, center, team, True)
    assert found is not None
    return found[0], found[1] + exponent
