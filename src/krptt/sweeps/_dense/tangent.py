"""The cores of a tangent vector, on dense cores."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.window import LEFT, Window
from ..._kernels.native import deflate
from ..._kernels.threads.team import SOLO


def window_core(window: Window, values: Array) -> Array:
    return values.reshape(window.center.shape[1:])


def remove_last_basis(window: Window, core: Array) -> None:
    basis = window.sides[LEFT][-1].matrix
    deflate(basis, core.reshape(len(basis), -1), SOLO)


def tangent_core(before: Array, step: Array, after: Array, ends: tuple[bool, bool]) -> Array:
    (rows, size, columns), (more_rows, _, more_columns) = before.shape, after.shape
    core = np.zeros((rows + more_rows, size, columns + more_columns), step.dtype)
    core[:rows, :, :columns], core[:rows, :, columns:], core[rows:, :, columns:] = (
        before,
        step,
        after,
    )
    return core[: 1 if ends[0] else None, :, int(ends[1]) :]
