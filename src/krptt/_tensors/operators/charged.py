"""The operator that holds only the blocks of its cores."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._base.types import Array, DType
from ..._contraction.blocks.core import BlockCore, total_of
from ..._contraction.blocks.operator import BlockMode, BlockOperator
from ..._contraction.blocks.symmetry import Symmetry
from ..._contraction.scaling import Scaled
from ..._kernels.native import Layout
from ..nodes import late
from ..nodes.operator import Operator, Shape, StoredOperator
from ..nodes.tree import Recipe, public
from ..trains.charged import ChargedTrain
from ..trains.charges import Charges, record
from .tt_operator import TTOperator


def pair_charges(symmetry: Symmetry) -> list[list[int]]:
    """For each mode, what each entry (row, column) adds to the total, in C order."""
    group, distinct = symmetry.group, set(map(tuple, symmetry.modes))
    known = {mode: [group[row - column] for row in mode for column in mode] for mode in distinct}
    return [known[tuple(mode)] for mode in symmetry.modes]


class SquareCores(Sequence[Array]):
    """Each is formed when it is asked for."""

    def __init__(self, entries: ChargedTrain, shape: Shape) -> None:
        self._cores, self._shape = entries.cores, shape

    def __len__(self) -> int:
        return len(self._shape)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return tuple(map(self.__getitem__, range(len(self))[k]))
        core = self._cores[k]
        return core.reshape(len(core), self._shape[k], self._shape[k], -1)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self[:],)


class ChargedOperator(TTOperator):
    """Its entries are a train with the `pair_charges`.

    Code that does not know this class reads dense `_cores`, and so drops the charges.
    """

    __slots__ = ("_entries", "_symmetry")
    _shares_cores = False

    def __init__(self, entries: ChargedTrain, symmetry: Symmetry) -> None:
        self._entries, self._symmetry = entries.evaluate(), symmetry
        shape = tuple(map(len, symmetry.modes))
        Operator.__init__(self, shape, shape, entries.dtype)

    @property
    def _cores(self) -> tuple[Array, ...]:  # type: ignore[override]
        pairs = zip(self._entries._stored, self.input_shape, strict=True)
        return tuple(core.reshape(len(core), n, n, -1) for core, n in pairs)

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
        entries, group = self._entries.conj() if conjugate else self._entries, self._symmetry.group
        if not transpose:
            return ChargedOperator(entries, self._symmetry)
        cores = (core.swapaxes(1, 2) for core in SquareCores(entries, self.input_shape))
        bonds = (core.layout.inner for core in entries._blocks)
        shifts = [[group[-q] for q in sorted(bond) for _ in range(bond[q])] for bond in bonds]
        return ChargedOperator(charged_entries(cores, shifts, self._symmetry), self._symmetry)

    def _recipe(self) -> tuple[Any, ...]:
        # This class has no public name, but it is the type of any operator with charges.
        eye = Recipe((operator.call, (public("TTOperator.eye"), [1])))
        small = Recipe((operator.call, (operator.methodcaller("with_charges", [[0]]), eye)))
        return object.__new__, (Recipe((type, (small,))),), late.operator_members(self)

    def __setstate__(self, members: Any) -> None:
        other = late.operator_from_members(members.__getitem__)
        ChargedOperator.__init__(self, other._entries, other._symmetry)

    def __repr__(self) -> str:
        total = self._symmetry.group.shown(total_of(self._entries._blocks))
        return f"TTOperator({super().__repr__().partition('(')[2][:-1]}, total={total})"

    @property
    def cores(self) -> Sequence[Array]:
        return SquareCores(self._entries, self.input_shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._entries.ranks

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes

    @property
    def charges(self) -> Charges:
        return record(self._symmetry, [core.layout.inner for core in self._entries._blocks])


def _places(shifts: list[int]) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    for index, shift in enumerate(shifts):
        found.setdefault(shift, []).append(index)
    return dict(sorted(found.items()))


def charged_entries(
    cores: Iterable[Array], shifts: Sequence[list[int]], symmetry: Symmetry
) -> ChargedTrain:
    """From dense cores (r, n, n, r'), and for the bond after each, the shift of each index."""
    blocks, rows = [], _places([0])
    for core, after, mode in zip(cores, shifts, pair_charges(symmetry), strict=True):
        columns = _places(after)
        outer, inner = ({q: len(at) for q, at in bond.items()} for bond in (rows, columns))
        layout, flat = (
            Layout(symmetry.group, outer, mode, inner),
            core.reshape(len(core), len(mode), -1),
        )
        blocks.append(BlockCore.from_dense(layout, flat, rows, columns))
        rows = columns
    return ChargedTrain(blocks)


def entries_of_blocks(A: BlockOperator, symmetry: Symmetry, dtype: DType) -> ChargedTrain:
    def dense(mode: BlockMode, charges: list[int]) -> Array:
        core = mode.to_dense(len(charges))
        with np.errstate(under="ignore"):
            return (core if dtype.kind == "c" else core.real).astype(dtype)

    cores, shifts = map(dense, A.modes, symmetry.modes), [mode.after for mode in A.modes]
    return charged_entries(cores, shifts, symmetry)._scaled(Scaled(1.0, A.exponent))
