"""`expect`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._api import Expression
from .._base import validate
from .._base.types import Array
from .._linalg import along_mode, environment_times_core, inner, matmul
from .._solve.shared.trains import checked_expression, widened
from ..sweeps import CanonicalTrain
from .matrices import checked_matrix


def _per_mode(value: Any, shape: tuple[int, ...], name: str) -> list[Array]:
    is_list = isinstance(value, list | tuple | np.ndarray) and len(np.shape(value[:1])) == 3
    if not is_list:
        known = {n: checked_matrix(value, (n,), name) for n in set(shape)}
        return [known[n] for n in shape]
    if len(matrices := validate.sequence(value, name, "matrices")) != len(shape):
        raise ValueError(
            f"{name} must be one matrix, or one per mode ({len(shape)}), got {len(matrices)}"
        )
    return [
        checked_matrix(m, (n,), f"{name}[{k}]")
        for k, (m, n) in enumerate(zip(matrices, shape, strict=True))
    ]


def _acted(matrix: Array, core: Array) -> Array:
    return along_mode(matrix.astype(core.dtype), core)


def _through(sides: Array, bra: Array, ket: Array) -> Array:
    """Environments (bra's index, count, ket's index), one mode further."""
    moved, count = environment_times_core(sides, ket), sides.shape[1]
    rows = moved.swapaxes(1, 2).reshape(len(sides) * ket.shape[1], -1)
    closed = inner(bra.reshape(-1, bra.shape[2]), rows)
    return np.ascontiguousarray(closed).reshape(bra.shape[2], count, -1)


def _pairs(
    cores: list[Array], lefts: list[Array], first: Sequence[Array], second: Sequence[Array]
) -> Array:
    """⟨firstᵢ secondⱼ⟩ for i < j. All that have begun move on together."""
    out, begun = np.zeros((len(cores),) * 2, cores[0].dtype), lefts[0][:, :0]
    for k, core in enumerate(cores):
        parts = [_through(lefts[k], core, _acted(first[k], core))]
        if k:
            flat = core.reshape(len(core), -1)
            ends = matmul(flat.conj(), _acted(second[k], core).reshape(flat.shape).T)
            out[:k, k] = np.einsum("acb,ab->c", begun, ends)
            parts.insert(0, _through(begun, core, core))
        begun = np.concatenate(parts, axis=1)
    return out


def expect(x: Expression, a: ArrayLike, b: ArrayLike | None = None) -> Array:
    """⟨x, aᵢ x⟩ / ⟨x, x⟩ for every mode i; with `b`, the d × d array of ⟨x, aᵢ bⱼ x⟩ / ⟨x, x⟩.

    aᵢ is the matrix `a` on mode i. The first takes one sweep, and the second d² small steps.

    Parameters
    ----------
    x : TensorTrain or Expression
        Not zero, and of any norm.
    a, b : matrix, or one matrix per mode

    Returns
    -------
    ndarray
        Complex if any argument is, even where the matrices are Hermitian.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x, Z = krptt.TensorTrain.from_vectors([[2, 0], [0, 1], [1, 0]]), np.diag([1, -1])
    >>> krptt.expect(x, Z).round(12)
    array([ 1., -1.,  1.])
    >>> krptt.expect(x, Z, Z)[1].round(12)
    array([-1.,  1., -1.])
    """
    shape = checked_expression(x, "x", "expect").shape
    first, second = _per_mode(a, shape, "a"), [] if b is None else _per_mode(b, shape, "b")
    dtype = np.result_type(x.dtype, *{matrix.dtype for matrix in first + second})
    psi = CanonicalTrain(widened(x, dtype))
    if psi.normalize() == -math.inf:
        raise ValueError("x is zero, so it has no expectation values")
    cores = list(psi.to_train().cores)
    lefts, values = [np.ones((1, 1, 1), dtype)], np.empty(len(cores), dtype)
    for k, core in enumerate(cores):
        matrix = matmul(first[k].astype(dtype), second[k].astype(dtype)) if second else first[k]
        values[k] = _through(lefts[k], core, _acted(matrix, core))[:, 0].trace()
        lefts.append(_through(lefts[k], core, core))
    if b is None:
        return values
    upper = _pairs(cores, lefts, first, second)
    lower = (
        upper if all(map(np.array_equal, first, second)) else _pairs(cores, lefts, second, first)
    )
    return np.asarray(upper + lower.T + np.diag(values))
