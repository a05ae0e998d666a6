"""`tangent_projection`."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from .._base import validate
from .._base.types import Array
from .._contraction.blocks import matrix
from .._contraction.blocks.core import BlockCore
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.window import LEFT
from .._contraction.scaling import Scaled
from .._kernels.native import Layout, deflate, multiply_by_power, normalize
from .._kernels.threads.team import SOLO
from .._tensors.charged import ChargedTrain
from .._tensors.expression import Expression, as_expression
from .._tensors.rewrites import promoted
from .._tensors.train import TensorTrain
from ._projected import ProjectedTrain
from ._train import CanonicalTrain


def _joined(before: Array, step: Array, after: Array, ends: tuple[bool, bool]) -> Array:
    """[[before, step], [0, after]]; at the `ends`, its first row or its last column."""
    (rows, size, columns), (more_rows, _, more_columns) = before.shape, after.shape
    core = np.zeros((rows + more_rows, size, columns + more_columns), step.dtype)
    core[:rows, :, :columns], core[:rows, :, columns:], core[rows:, :, columns:] = (
        before,
        step,
        after,
    )
    return core[: 1 if ends[0] else None, :, int(ends[1]) :]


def _joined_blocks(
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


def tangent_projection(z: Expression, x: Expression) -> TensorTrain:
    """z projected on the tangent space at x of the trains with x's ranks.

    That is the Riemannian gradient if z is the Euclidean one (Steinlechner, SIAM J. Sci. Comput.
    38, 2016). z is not formed.

    Parameters
    ----------
    z : TensorTrain or Expression
    x : TensorTrain
        Its ranks should be its true ones: round it first if they may be higher.

    Returns
    -------
    TensorTrain
        Of twice x's ranks. It has the charges of x if z has them too.

    Examples
    --------
    >>> import krptt
    >>> x = krptt.TensorTrain.random([4] * 4, 2, rng=0)
    >>> y = krptt.sweeps.tangent_projection(3 * x, x)
    >>> y.ranks, krptt.norm(y - 3 * x) < 1e-12
    ((1, 4, 4, 4, 1), True)
    """
    validate.check_shapes(as_expression(z, "z").shape, as_expression(x, "x").shape, "project with")
    validate.require_local(z, "tangent_projection")
    dtype = np.promote_types(z.dtype, x.dtype)
    sectors = [
        c and (c.total, c.modulo, [mode.tolist() for mode in c.modes])
        for c in (z.charges, x.charges)
    ]
    psi = CanonicalTrain(promoted(x if sectors[0] == sectors[1] else x.with_charges(None), dtype))
    window: Any = psi._window
    last, has_blocks = x.ndim - 1, isinstance(window, BlockWindow)
    window.convert(dtype)
    window.move(last, last + 1)  # ranks that the mode sizes cannot hold go, from both ends
    window.move(0, 1)
    right, projected, steps = window.cores(), ProjectedTrain(z, psi), []
    for k in range(x.ndim):
        values, exponent = projected._scaled_local()
        step: Any = (
            BlockCore(window.layout, values) if has_blocks else values.reshape(psi.local_shape)
        )
        if k < last:  # the later steps hold the part within its basis
            window.move(k + 1, k + 2)
            basis = window.sides[LEFT][k]
            if has_blocks:
                matrix.deflate(basis.stored.blocks, step.blocks)
            else:
                deflate(basis.matrix, values.reshape(len(basis.matrix), -1), SOLO)
        steps.append((step, values, exponent + normalize(values)))
    top = max((exponent for _, values, exponent in steps if values.any()), default=0)
    for _, values, exponent in steps:
        multiply_by_power(values, min(exponent - top, 0))
    join: Any = _joined_blocks if has_blocks else _joined
    parts = zip(window.cores(), steps, right, strict=True)
    cores = [join(a, step[0], b, (k == 0, k == last)) for k, (a, step, b) in enumerate(parts)]
    return (ChargedTrain if has_blocks else TensorTrain)(cores)._scaled(Scaled(1.0, top))
