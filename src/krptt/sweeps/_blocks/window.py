"""From a window of blocks to trains and to plain data, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import Array, Bond, DType
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import END, BlockCore, total_of
from ..._contraction.blocks.symmetry import Group, Symmetry
from ..._contraction.blocks.window import BlockBasis, BlockWindow
from ..._contraction.cores.window import LEFT, RIGHT, Window
from ..._kernels.native import Layout
from ..._tensors.forming.applying import conserving_form
from ..._tensors.nodes.operator import Operator
from ..._tensors.trains.charged import ChargedTrain
from ..._tensors.trains.train import TensorTrain


def train_of(cores: list[BlockCore]) -> TensorTrain:
    return ChargedTrain(cores)


def dense_copy(window: BlockWindow) -> Window:
    return window.without_charges()


def prepared(window: BlockWindow, A: Operator, first: int) -> Operator:
    symmetry = Symmetry(window.group, window.modes[first : first + A.ndim])
    return conserving_form(A, symmetry, window.center.dtype)


def _end_core(group: Any, bond: Bond, dtype: DType) -> BlockCore:
    mode = [charge for charge in sorted(bond) for _ in range(bond[charge])]
    return BlockCore.of(group, END, mode, matrix.identity(bond, dtype))


def segment(window: BlockWindow, first: int, last: int) -> TensorTrain:
    left, right = window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :][::-1]
    cores = [*(basis.stored for basis in left), BlockCore(window.layout, window.center[0])]
    cores += [basis.stored.mirrored(window.total) for basis in right]
    ends = cores[0].layout.outer, window.charges_from_right(cores[-1].layout.inner)
    before, after = (_end_core(window.group, bond, window.center.dtype) for bond in ends)
    return ChargedTrain([before, *cores, after.mirrored(window.total)])


def put_back(window: BlockWindow, y: TensorTrain, first: int, last: int) -> int:
    del window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :]
    whole, exponent = y._window()
    assert isinstance(whole, BlockWindow)
    whole.convert(window.center.dtype)
    before, *cores, after = stored = whole.cores()
    window.total = total_of(stored)
    cores[0] = cores[0].times_outer(before.blocks, window.bond(LEFT))
    factor = window.charges_from_right(matrix.transposed(after.mirrored(window.total).blocks))
    cores[-1] = cores[-1].times_inner(factor, window.charges_from_right(window.bond(RIGHT)))
    return exponent + window.orthogonalize(cores, "the product")


def plain_data(window: BlockWindow) -> dict[str, Any]:
    """A charge is written as the list of its kinds, so pickles do not depend on their packing."""
    unpacked = window.group.unpacked

    def of_core(core: BlockCore) -> tuple[object, Array]:
        return [(unpacked(charge), size) for charge, size in core.layout.inner.items()], core.data

    return {
        "modulo": window.group.modulo,
        "is_scalar": window.group.is_scalar,
        "modes": [list(map(unpacked, mode)) for mode in window.modes],
        "total": unpacked(window.total),
        "sides": [[of_core(basis.stored) for basis in side] for side in window.sides],
        "center": window.center,
        "last_side": window.last_side,
    }


def from_plain_data(data: dict[str, Any]) -> BlockWindow:
    group = Group(data["modulo"], data["is_scalar"])
    modes = [list(map(group.packed, mode)) for mode in data["modes"]]
    window = BlockWindow(Symmetry(group, modes), group.packed(data["total"]))
    for side, ordered in (LEFT, modes), (RIGHT, modes[::-1]):
        for (bond, numbers), mode in zip(data["sides"][side], ordered, strict=False):
            inner = {group.packed(charge): size for charge, size in bond}
            layout = Layout(group, window.bond(side), mode, inner)
            window.sides[side].append(BlockBasis(BlockCore(layout, numbers)))
    window.assemble([{}], window.stop - window.start, data["center"].dtype)
    window.center, window.last_side = np.array(data["center"], order="C"), data["last_side"]
    return window
