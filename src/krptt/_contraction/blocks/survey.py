"""The energy of each sector at each bond, for a Hermitian operator that conserves the charges.

It is dynamic programming over the charges, with one state for each sector. That is exact for a sum
of diagonal one-mode terms, and otherwise it is a mean-field estimate. All sectors of a bond go
through a mode together, so thousands of them cost about as much as one step of a sweep.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from ..._kernels.native import normalize
from .operator import AFTER, BEFORE, INPUT, OUTPUT, BlockMode
from .paths import PathSearch
from .symmetry import Symmetry

# A bond's sectors times its mode's entries may be this many, which bounds time and memory.
WORK = 1 << 20
# Whatever that allows, a bond keeps between so many sectors.
FEWEST_SECTORS, MOST_SECTORS = 128, 4096


class Surveyed(NamedTuple):
    """The states on one side of a bond."""

    sectors: list[int]
    environment: Array  # (channels, sectors): from each state, to the one that the channel leads to
    energies: Array  # in units of this bond


class Survey(NamedTuple):
    """Both lists have an entry for the bond after each mode but the last."""

    ranking: list[list[int]]  # the sectors that lead to the total, from the lowest energy up
    fields: list[dict[int, Array]]  # for each of those, the environment of its state on the right
    unseen: int  # how many sectors were too many to look at


def _positions(wanted: list[list[int]], sectors: list[int]) -> Array:
    """Where each charge is among the sectors. One that is missing points just past them."""
    places = {q: j for j, q in enumerate(sectors)}
    return np.array([[places.get(q, len(sectors)) for q in row] for row in wanted], np.intp)


def _summed(rows: Array, count: int, terms: Array) -> Array:
    """Row j of the result is the sum of the terms for which `rows` is j."""
    order, sums = np.argsort(rows), np.zeros((count, *terms.shape[1:]), terms.dtype)
    present, starts = np.unique(rows[order], return_index=True)
    if len(rows):
        sums[present] = np.add.reduceat(terms[order], starts)
    return sums


def _with_zero_column(matrix: Array) -> Array:
    return np.concatenate([matrix, np.zeros((len(matrix), 1))], axis=1)


def _extended(
    old: Surveyed,
    mode: BlockMode,
    charges: list[int],
    group: Any,
    sectors: list[int],
    fields: Array,
) -> Surveyed:
    """The lowest state of each sector, of the old states with one more mode.

    `fields` has the environment beyond that mode for each sector, or one for all of them.
    """
    size, (before, inputs, outputs, after) = len(charges), mode.entries.T
    parents = _positions([[group[q - charge] for q in sectors] for charge in charges], old.sectors)
    values = mode.values if mode.values.imag.any() else mode.values.real
    terms = values[:, None] * _with_zero_column(old.environment)[before[:, None], parents[inputs]]

    is_neutral = np.array([not shift for shift in mode.after])[after]
    weighted = terms[is_neutral] * fields[after[is_neutral]]
    matrices = _summed((outputs * size + inputs)[is_neutral], size**2, weighted)
    # An index without a parent gets an energy above all others.
    matrices[:: size + 1] += (parents == len(old.sectors)) * (1 + 2 * size * np.abs(matrices).max())
    energies, vectors = np.linalg.eigh(matrices.T.reshape(-1, size, size))
    states = vectors[:, :, 0].T

    shifts = sorted(set(mode.after))
    targets = _positions([[group[q + shift] for q in sectors] for shift in shifts], sectors)
    targets = targets[[shifts.index(shift) for shift in mode.after]]
    terms = (
        terms * states[inputs] * _with_zero_column(states).conj()[outputs[:, None], targets[after]]
    )
    normalize(environment := _summed(after, len(mode.after), terms))
    return Surveyed(sectors, environment, energies[:, 0])


def _traces(modes: Sequence[BlockMode]) -> Iterator[Array]:
    """After each mode, the environment of an equal mixture of all states, as one column."""
    field = np.ones(1, complex)
    for mode in modes:
        is_diagonal = mode.entries[:, INPUT] == mode.entries[:, OUTPUT]
        entries = mode.entries[is_diagonal]
        terms = mode.values[is_diagonal] * field[entries[:, BEFORE]]
        normalize(field := _summed(entries[:, AFTER], len(mode.after), terms))
        yield (field if field.imag.any() else field.real)[:, None]


def survey(
    modes: tuple[Sequence[BlockMode], Sequence[BlockMode]],
    symmetry: Symmetry,
    total: int,
    known: Sequence[Sequence[int]],
) -> Survey:
    """`modes` are the operator's, from the left and from the right.

    `known` has, for the bond after each mode, sectors that lead to the total. They are all kept.
    """
    group, end = symmetry.group, Surveyed([0], np.ones((1, 1)), np.zeros(1))
    mirrored = Symmetry(group, symmetry.modes[::-1])
    search, limits = PathSearch(mirrored, total), mirrored.remainders(total)
    traces = list(_traces(modes[0][:-1]))

    # From the right, nothing is known of the left part, so it is taken at infinite temperature.
    from_right, unseen = [end], 0
    for k, (mode, charges) in enumerate(zip(modes[1][:-1], mirrored.modes, strict=False)):
        sums = {group[q + charge] for charge in set(charges) for q in from_right[-1].sectors}
        reached = mirrored.within(sums, *next(limits))
        room = WORK // max(len(mode.values), len(charges) ** 2)
        chosen = set(search.likeliest(reached, k, min(max(room, FEWEST_SECTORS), MOST_SECTORS)))
        chosen |= sums & {group[total - q] for q in known[len(traces) - 1 - k]}
        unseen += len(set(reached) - chosen)
        from_right.append(
            _extended(from_right[-1], mode, charges, group, sorted(chosen), traces[-1 - k])
        )

    # From the left, each sector meets its own state on the right, which gives a whole energy.
    left, found = end, Survey([], [], unseen)
    for mode, charges, right in zip(modes[0], symmetry.modes, from_right[:0:-1], strict=False):
        sums = {group[q + charge] for charge in set(charges) for q in left.sectors}
        columns = [j for j, q in enumerate(right.sectors) if group[total - q] in sums]
        sectors = [group[total - right.sectors[j]] for j in columns]
        fields = right.environment[:, columns]
        left = _extended(left, mode, charges, group, sectors, fields)
        found.ranking.append([sectors[j] for j in np.argsort(left.energies, kind="stable")])
        found.fields.append(dict(zip(sectors, fields.T, strict=True)))
    return found
