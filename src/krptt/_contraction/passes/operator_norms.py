"""Upper bounds on how much an operator can amplify an error. All are logarithms.

A circuit multiplies hundreds of them, so that of a unitary operator must be 1, not just near it.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from ..._kernels.native import matmul, normalize, svd
from ..._kernels.threads.team import SOLO
from ..cores.balance import balanced
from ..cores.bounds import LOG_2, log_of, log_product, log_sum
from ..cores.delinearise import product_core
from ..scaling import ONE, Scaled
from ..terms.factors import Implicit, ModeFactor
from ..terms.source import Source
from ..terms.table import Table
from ..terms.term import Train
from .lossless import factored

# A matrix up to this size is cheap to factorise: a factor, a few modes together, or a bond of Aᴴ A.
SMALL_MATRIX = 128


def _log_spectral(matrix: Array) -> float:
    matrix = matrix.astype(np.promote_types(matrix.dtype, "d"), order="C")
    exponent = normalize(matrix)
    return log_of(float(svd(matrix)[0][0])) + exponent * LOG_2


def _log_path_sum(cores: Sequence[Array], order: float) -> float:
    """The sum over all paths through the bonds of the products of the blocks' norms."""
    row, exponent = np.ones((1, 1)), 0
    for core in cores:
        sizes = np.abs(core).astype(float)
        norms = sizes.sum(axis=2).max(axis=1)
        if order == 2:
            norms = np.sqrt(norms) * np.sqrt(sizes.sum(axis=1).max(axis=1))
        row = matmul(row, norms)
        exponent += normalize(row)
    return log_of(row.item()) + exponent * LOG_2


def _log_frobenius(*parts: tuple[Scaled, Sequence[Array]]) -> float:
    """Of a weighted sum of trains."""
    terms = []
    for weight, cores in parts:
        scaled, exponent = balanced(cores, "the operator", SOLO)
        terms.append((weight.times(Scaled(1.0, exponent)), Train.of(list(scaled))))
    first = parts[0][1]
    source = Source([*terms], SOLO.whole_shape(first), first[0].dtype, SOLO, "the operator", True)
    return Scaled(source.norm(factored(source, 0.0, only_last=True)[0]), source.exponent).log()


def _log_near_unitary(cores: Sequence[Array]) -> float:
    """‖A‖² ≤ c + ‖Aᴴ A − c I‖ for any c, and the Frobenius norm bounds the second part."""
    flat = [core.reshape(len(core), -1, core.shape[3]) for core in cores]
    log_mean = 2 * _log_frobenius((ONE, flat)) - sum(math.log(core.shape[2]) for core in cores)
    if log_mean == -math.inf:
        return log_mean
    squares = [
        product_core(core.conj().swapaxes(1, 2).reshape(right.shape), right, core.shape[1])
        for core, right in zip(cores, flat, strict=True)
    ]
    eye = [np.eye(core.shape[2], dtype=core.dtype).reshape(1, -1, 1) for core in cores]
    mean = Scaled.of_log(log_mean).times(Scaled(-1.0, 0))
    return log_sum([log_mean, _log_frobenius((ONE, squares), (mean, eye))]) / 2


def _log_connected(cores: Sequence[Array]) -> float:
    cores = [core.astype(np.promote_types(core.dtype, "d")) for core in cores]
    exponent = sum(map(normalize, cores))
    if max(math.prod(core.shape[axis] for core in cores) for axis in (1, 2)) <= SMALL_MATRIX:
        whole = cores[0][0]
        for core in cores[1:]:
            whole = np.einsum("ija,aklb->ikjlb", whole, core)
            whole = whole.reshape(len(whole) * core.shape[1], -1, core.shape[3])
        return _log_spectral(whole[:, :, 0]) + exponent * LOG_2
    bound = _log_path_sum(cores, 2)
    if max(max(len(core) ** 2 // 2, *core.shape[1:3]) for core in cores) <= SMALL_MATRIX:
        bound = min(bound, _log_near_unitary(cores))
    return bound + exponent * LOG_2


def log_operator_norm(cores: Sequence[Array], order: float) -> float:
    """A bound on the 2-norm or the ∞-norm of an operator with cores (r, out, in, r')."""
    if order != 2:
        return _log_path_sum(cores, order)
    cuts = [*(k for k, core in enumerate(cores) if len(core) == 1), len(cores)]
    return log_product(*(_log_connected(cores[a:b]) for a, b in itertools.pairwise(cuts)))


def _log_factor_norm(factor: ModeFactor, order: float) -> float:
    if order == 2 and type(factor) is ModeFactor and max(factor.shape) <= SMALL_MATRIX:
        return _log_spectral(factor.matrix)
    return log_of(factor.norm_bound(order))


def log_kronecker_norm(table: Table, order: float) -> float:
    """The same for a sum of Kronecker products. It is exact for a gate on a few small modes."""
    factors = {factor for _, term in table for factor in term.values()}
    logs = {factor: _log_factor_norm(factor, order) for factor in factors}
    bound = log_sum(log_product(w.log(), *map(logs.__getitem__, t.values())) for w, t in table)
    sizes = {k: max(factor.shape) for _, term in table for k, factor in term.items()}
    is_gate = len(table) > 1 and sizes and math.prod(sizes.values()) <= SMALL_MATRIX
    is_known = all(abs(log) < 50 and not isinstance(f, Implicit) for f, log in logs.items())
    if not (order == 2 and is_gate and is_known and abs(bound) < 50):
        return bound
    dense = {factor: factor.to_dense(np.dtype(complex)) for factor in factors}

    def matrix(term: dict[int, ModeFactor]) -> Array:
        row = (dense[term[k]] if k in term else np.eye(n) for k, n in sizes.items())
        return functools.reduce(np.kron, row)

    return _log_spectral(np.asarray(sum(weight.value() * matrix(term) for weight, term in table)))
