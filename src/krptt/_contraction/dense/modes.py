"""Changes to the modes of a stored train. Each returns new cores and an exponent."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.precision import round_off
from ..._base.types import Array
from ..._kernels.native import dominant_basis, inner, sum_squares
from ..._kernels.threads.team import SOLO, Team
from ..cores.balance import balanced, balanced_if_needed
from ..cores.canonical import canonical_form, times_left, times_right
from ..scaling import normalize_core
from ..terms.factors import ModeFactor


def reduce_modes(
    cores: Sequence[Array],
    factors: list[ModeFactor | None],
    kept: tuple[int, ...],
    before: Team,
    after: Team,
) -> tuple[list[Array], int]:
    """Apply a factor to each mode, and merge the modes that are not kept into their neighbours."""
    cores, exponent = balanced_if_needed(cores, "the train", before)
    applied = []
    for core, factor in zip(cores, factors, strict=True):
        if factor and factor.dtype.kind == "c":
            core = core.astype(np.promote_types(core.dtype, "F"), copy=False)
        with np.errstate(all="ignore"):
            applied.append(np.ascontiguousarray(factor.apply(core)) if factor else core)
    if len(kept) == len(applied):
        return applied, exponent
    applied = [core.astype(np.result_type(*{c.dtype for c in applied})) for core in applied]
    scaled, shift = balanced(applied, "the weighted train", after)
    result, carry, keeps = [], None, set(kept)
    for k, core in enumerate(scaled):
        core = core if k in keeps else after.total(core)
        core = core if carry is None else times_left(carry, core)
        exponent += normalize_core(core, after)
        if k in keeps:
            result.append(core)
        carry = None if k in keeps else core[:, 0]
    if carry is not None:
        result[-1] = times_right(result[-1], carry)
    return result, exponent + shift


def reshaped(
    cores: Sequence[Array], shape: Sequence[int], rtol: float
) -> tuple[list[Array], int, float]:
    """The same entries in C order with other modes, by TT-SVD; also the relative error."""
    pending, exponent = canonical_form(cores, 0, SOLO)
    pending, rest = pending[:0:-1], pending[0]
    norm, lost, result = math.sqrt(sum_squares(rest)), 0.0, []
    floor = round_off(rest.dtype, len(shape) + len(cores))
    threshold = norm * max(min(rtol, 1.0) / math.sqrt(max(len(shape) - 1, 1)), floor)
    for k, size in enumerate(shape):
        is_last = k == len(shape) - 1
        while rest.shape[1] % size or (is_last and pending):
            core = pending.pop()
            needed = rest.nbytes // len(core) * core[0].size
            require_memory(3 * needed, "reshape", "choose modes that divide each other")
            merged = times_left(rest.reshape(-1, len(core)), core)
            rest = merged.reshape(len(rest), -1, core.shape[2])
        if is_last:
            break
        unfolding = rest.reshape(len(rest) * size, -1)
        basis, error = dominant_basis(unfolding, norm, threshold, len(unfolding), SOLO)
        basis = np.ascontiguousarray(basis)
        result.append(basis.reshape(len(rest), size, -1))
        rest, lost = (
            inner(basis, unfolding).reshape(basis.shape[1], -1, rest.shape[2]),
            math.hypot(lost, error),
        )
    return [*result, rest], exponent, max(lost / norm, floor) if norm and result else 0.0
