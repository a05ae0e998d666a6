"""Finding the blocks of an operator, in whatever gauge it is written."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base.elimination import eliminated
from ..._base.types import Array
from ..._kernels.native import matmul
from .doubts import doubts, log_weights
from .operator import FLUSHED, BlockMode, BlockOperator, balanced
from .symmetry import Symmetry

# Parts that will cancel further on take channels of their own, but an operator that needs this
# many times its rank spreads over ever more sectors.
MOST_GROWTH = 6


def _labelled(modes: Sequence[BlockMode], symmetry: Symmetry) -> list[BlockMode] | None:
    """By its zeros alone, without the channels that nothing reaches. None if shifts conflict."""
    group, found = symmetry.group, []
    channels, shifts = {0: 0}, [0]
    for mode, charges in zip(modes, symmetry.modes, strict=True):
        reached, after, rows, kept = dict[int, int](), list[int](), [], []
        for e, (a, j, i, b) in enumerate(mode.entries.tolist()):
            if a in channels:
                shift = group[shifts[channels[a]] + charges[i] - charges[j]]
                if reached.setdefault(b, len(after)) == len(after):
                    after.append(shift)
                if after[reached[b]] != shift:
                    return None
                rows.append((channels[a], j, i, reached[b]))
                kept.append(e)
        found.append(BlockMode.of(np.array(rows).T, mode.values[kept], shifts, after or [0]))
        channels, shifts = reached, found[-1].after
    return found


def _unfolded(mode: BlockMode, places: Array, values: Array) -> Array:
    """With a row for each channel before, and the `places` of the entries' pairs of indices."""
    a, _, _, b = mode.entries.T
    core = np.zeros((len(mode.before), (places.max(initial=0) + 1) * len(mode.after)), values.dtype)
    np.add.at(core, (a, places * len(mode.after) + b), values)
    return core


def _separated(
    modes: Sequence[BlockMode], symmetry: Symmetry, eps: float, entry_noise: list[Array]
) -> list[BlockMode] | None:
    """Each channel split by shift, and each shift cut back to the channels that are independent.

    An entry is dropped only if it is tiny beside the largest, and within its own noise too.
    """
    group, found = symmetry.group, []
    carry, carry_noise, shifts, cancellation = np.ones((1, 1), complex), np.zeros((1, 1)), [0], 1.0
    most = MOST_GROWTH * max(len(mode.after) for mode in modes)
    for mode, charges, doubt in zip(modes, symmetry.modes, entry_noise, strict=True):
        _, j, i, _ = mode.entries.T
        pairs, places = np.unique(i * len(charges) + j, return_inverse=True)
        outputs, inputs = np.divmod(pairs, len(charges))
        core = _unfolded(mode, places, mode.values)
        whole = matmul(carry, core).reshape(-1, len(mode.after))
        size, top = matmul(np.abs(carry), np.abs(core)).max(), np.abs(whole).max()
        fresh = matmul(np.abs(carry), _unfolded(mode, places, doubt))
        noise = np.maximum(fresh, matmul(carry_noise, np.abs(core))).clip(max=size)
        noise = noise.reshape(whole.shape)
        # What cancelled in an earlier mode has left its round-off in the carry.
        floor = FLUSHED * eps * size * cancellation
        whole[np.abs(whole) <= np.minimum(noise, floor / FLUSHED)] = 0
        steps = [charges[i] - charges[j] for i, j in zip(outputs, inputs, strict=True)]
        sectors: dict[int, list[int]] = {}
        for row, shift in enumerate(group.merged([steps, shifts])):
            sectors.setdefault(shift, []).append(row)
        after, lines, noises, indices, values = list[int](), list[Array](), [], [], []
        for shift, rows in sectors.items():
            columns, part, pivots = eliminated(whole[rows], floor, own := noise[rows])
            used, channels = np.nonzero(columns)
            before, pair = np.divmod(np.array(rows)[used], len(pairs))
            indices.append([before, inputs[pair], outputs[pair], len(after) + channels])
            values.append(columns[used, channels])
            after += [shift] * len(part)
            lines.append(part)
            noises.append(own[pivots])
        if not after:
            return []
        if len(after) > most:
            return None
        found.append(BlockMode.of(np.hstack(indices), np.concatenate(values), shifts, after))
        carry, shifts = np.concatenate(lines), after
        cancellation = min(max(cancellation / 2, size / top), eps**-0.25)
        # The largest stays near 1, and the cores take the scale.
        found[-1].values[:] *= (unit := 2.0 ** np.frexp(top)[1])
        carry, carry_noise = carry / unit, np.concatenate(noises) / unit
    found[-1].values[:] *= carry[0, 0]
    return found if len(shifts) == 1 else None


def _significant(modes: Sequence[BlockMode], eps: float) -> int:
    """The number of entries that are more than round-off."""
    return sum(int((weights > math.log(FLUSHED * eps)).sum()) for weights in log_weights(modes))


def with_blocks(
    modes: Sequence[BlockMode], symmetry: Symmetry, eps: float, has_true_factors: bool
) -> BlockOperator | None:
    """From modes with any shifts. None unless it changes every total by the same amount."""
    given, (modes, exponent) = modes, balanced(modes)
    is_whole = all(len(a.values) == len(b.values) for a, b in zip(given, modes, strict=True))
    # The two thresholds differ, so that an entry that lies just at one of them cannot decide.
    if not is_whole and _significant(modes, 2 * eps) < _significant(given, 4 * eps):
        return None  # a part of many tiny entries has underflowed
    found = _labelled(modes, symmetry)
    if found is None:
        separate = _separated(modes, symmetry, eps, doubts(modes, eps, has_true_factors))
        if separate is None:
            return None
        nothing = [BlockMode.of([], np.empty(0), [0], [0])] * len(modes)
        modes, more = balanced(separate or nothing)
        found, exponent = _labelled(modes, symmetry), exponent + more
    return None if found is None else BlockOperator(found, exponent)
