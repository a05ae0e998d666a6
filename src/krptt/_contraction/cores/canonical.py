"""Cores times matrices, and mixed canonical form by QR sweeps."""

from collections.abc import Sequence

import numpy as np

from ..._base.precision import epsilon, is_double
from ..._base.types import Array
from ..._kernels.native import (
    batched_matmul,
    column_squares,
    fits_in_cache,
    gram,
    largest,
    matmul,
    normalize,
    slice_pass,
    smallest,
    streams,
    sum_squares,
    tall_qr,
)
from ..._kernels.threads.team import SOLO, Team
from ..scaling import normalize_core
from .balance import balanced, is_tame

# Q counts as orthonormal if Qᴴ Q is within this many eps of the identity, and one more per column.
ORTHONORMAL = 64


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


def is_orthonormal(columns: Array, team: Team = SOLO) -> bool:
    """To the precision of a QR factorisation. Their total norm shows most that are not."""
    count = columns.shape[1]
    allowed = (ORTHONORMAL + count) * epsilon(columns.dtype)
    if not abs(team.total(sum_squares(columns)) - count) <= allowed * count:
        return False
    product = team.total(gram(columns))
    product.flat[:: count + 1] -= 1
    return bool(largest(product) <= allowed)


def _orthonormal_ends(cores: Sequence[Array], center: int, team: Team) -> tuple[int, int]:
    """The first and the last core that need a change. Those beyond are orthonormal already."""
    first, last = 0, len(cores) - 1
    while first < center and is_orthonormal(cores[first].reshape(-1, cores[first].shape[2]), team):
        first += 1
    while last > center and is_orthonormal(cores[last].reshape(len(cores[last]), -1).T, team):
        last -= 1
    return first, last


def _swept(
    cores: Sequence[Array], center: int, ends: tuple[int, int], team: Team, is_balanced: bool
) -> tuple[list[Array], int] | None:
    """None if the bond indices drift apart in size, as those of a sum can on a long train."""
    first, last = ends
    before = [cores[k].copy() for k in range(first)]
    after = [cores[k].copy() for k in range(len(cores) - 1, last, -1)]
    left, right = (
        np.eye(n, dtype=cores[0].dtype) for n in (len(cores[first]), cores[last].shape[2])
    )
    exponent = 0
    for k in range(first, center):
        core = times_left(left, cores[k])
        rank, size, columns = core.shape
        basis, left = tall_qr(core.reshape(rank * size, columns), team)
        before.append(basis.reshape(rank, size, len(left)))
        exponent += normalize(left)
        if not (is_balanced or _is_even(left)):
            return None
    for k in range(last, center, -1):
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
    first, last = ends = _orthonormal_ends(cores, center, team)
    rest = [cores[k] for k in range(first, last + 1)]
    is_safe = is_tame(rest, team) and (
        first == last or -team.maximum(-min(map(smallest, rest))) > _least(cores[0])
    )
    if is_safe and (found := _swept(cores, center, ends, team, False)):
        return found
    cores, exponent = balanced(cores, name, team)
    found = _swept(cores, center, (0, len(cores) - 1), team, True)
    assert found is not None
    return found[0], found[1] + exponent
