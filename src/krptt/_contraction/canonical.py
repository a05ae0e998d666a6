"""Cores times matrices, and mixed canonical form by QR sweeps."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._kernels.orthogonal import tall_qr
from .._kernels.products import batched_matmul, matmul
from .._kernels.scale import normalize
from .._kernels.slices import fits_in_cache, slice_pass, streams
from .._kernels.team import Team
from .balance import balanced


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


def canonical_form(cores: Sequence[Array], center: int, team: Team) -> tuple[list[Array], int]:
    """New cores that are orthonormal towards `center` from both ends, and their exponent."""
    cores, exponent = balanced(cores, "the train", team)
    before, after = [], []
    left = right = np.ones((1, 1), cores[0].dtype)
    for k in range(center):
        core = times_left(left, cores[k])
        rank, size, columns = core.shape
        basis, left = tall_qr(core.reshape(rank * size, columns), team)
        before.append(basis.reshape(rank, size, len(left)))
        exponent += normalize(left)
    for k in range(len(cores) - 1, center, -1):
        core, right = split_off_left(times_right(cores[k], right), team)
        after.append(core)
        exponent += normalize(right)
    middle = times_right(times_left(left, cores[center]), right)
    return [*before, middle, *reversed(after)], exponent
