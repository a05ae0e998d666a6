"""`tangent_projection`."""

from __future__ import annotations

import numpy as np

from .._base import validate
from .._contraction.cores.window import LEFT
from .._contraction.scaling import Scaled, ldexp_array
from .._kernels.native import deflate, normalize
from .._kernels.threads.team import SOLO
from .._tensors.expression import Expression, as_expression
from .._tensors.rewrites import promoted
from .._tensors.train import TensorTrain
from ._projected import ProjectedTrain
from ._train import CanonicalTrain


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
        Of twice x's ranks.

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
    psi = CanonicalTrain(promoted(x, dtype))
    window, last = psi._window, x.ndim - 1
    window.convert(dtype)
    window.move(last, last + 1)  # ranks that the mode sizes cannot hold go, from both ends
    window.move(0, 1)
    right, projected, steps = window.cores(), ProjectedTrain(z, psi), []
    for k in range(x.ndim):
        values, exponent = projected._scaled_local()
        step = values.reshape(-1, psi.local_shape[2])
        if k < last:
            window.move(k + 1, k + 2)
            deflate(window.sides[LEFT][k].matrix, step, SOLO)  # the later steps hold that part
        steps.append((step, exponent + normalize(step)))
    top = max((exponent for step, exponent in steps if step.any()), default=0)

    cores, left = [], window.cores()
    for before, after, (step, exponent) in zip(left, right, steps, strict=True):
        (rows, size, columns), (more_rows, _, more_columns) = before.shape, after.shape
        core = np.zeros((rows + more_rows, size, columns + more_columns), dtype)
        core[:rows, :, :columns], core[rows:, :, columns:] = before, after
        core[:rows, :, columns:] = ldexp_array(step, exponent - top).reshape(rows, size, -1)
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:]
    return TensorTrain(cores)._scaled(Scaled(1.0, top))
