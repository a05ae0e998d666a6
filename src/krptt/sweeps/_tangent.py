"""`tangent_projection`."""

from __future__ import annotations

import numpy as np

from .._base import validate
from .._contraction.scaling import Scaled
from .._kernels.native import multiply_by_power, normalize
from .._tensors.nodes.expression import Expression, as_expression
from .._tensors.trains.rewrites import promoted
from .._tensors.trains.train import TensorTrain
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
    window, backend, last = psi._state.window, psi._state.backend, x.ndim - 1
    window.convert(dtype)
    # A sweep there and back removes the ranks that the mode sizes cannot hold.
    window.move(last, last + 1)
    window.move(0, 1)
    right, projection, steps = window.cores(), ProjectedTrain(z, psi)._projection, []
    for k in range(x.ndim):
        values, exponent = projection.current().local(window)
        step = backend.window_core(window, values)
        if k < last:  # the later steps hold the part within its basis
            window.move(k + 1, k + 2)
            backend.remove_last_basis(window, step)
        steps.append((step, values, exponent + normalize(values)))
    top = max((exponent for _, values, exponent in steps if values.any()), default=0)
    for _, values, exponent in steps:
        multiply_by_power(values, min(exponent - top, 0))
    cores = [
        backend.tangent_core(before, step[0], after, (k == 0, k == last))
        for k, (before, step, after) in enumerate(zip(window.cores(), steps, right, strict=True))
    ]
    return backend.train_of(cores)._scaled(Scaled(1.0, top))
