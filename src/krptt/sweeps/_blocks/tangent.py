"""The cores of a tangent vector, on blocks."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..._base.types import Array
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.window import BlockWindow
from ..._contraction.cores.window import LEFT
from ..._kernels.native import Layout


def window_core(window: BlockWindow, values: Array) -> BlockCore:
    return BlockCore(window.layout, values)


def remove_last_basis(window: BlockWindow, core: BlockCore) -> None:
    matrix.deflate(window.sides[LEFT][-1].stored.blocks, core.blocks)


def tangent_core(
    before: BlockCore, step: BlockCore, after: BlockCore, ends: tuple[bool, bool]
) -> BlockCore:
    top, left = before.layout.outer, {} if ends[1] else before.layout.inner
    outer = Counter(top) + Counter({} if ends[0] else after.layout.outer)
    inner = Counter(left) + Counter(after.layout.inner)
    layout = Layout(step.layout.group, dict(outer), step.layout.mode, dict(inner))
    core = BlockCore(layout, np.zeros(layout.size, step.data.dtype))
    views = {(q, i): view for q, i, _, view in core.slices()}
    parts = [(before, {}, {}), (step, {}, left), (after, top, left)]
    for part, rows, columns in parts[int(ends[1]) : 3 - ends[0]]:
        for q, i, p, values in part.slices():
            corner = views[q, i][rows.get(q, 0) :, columns.get(p, 0) :]
            corner[: len(values), : values.shape[1]] = values
    return core
