"""Sums of Kronecker products."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base import validate
from .._contraction import bounds
from .._contraction.factors import ModeFactor, mode_factor
from .._contraction.graph import graph_cores, share_work
from .._contraction.kronecker import kronecker
from .._contraction.lowering import Leaves, Weighted
from .expression import Expression
from .operator import Operator, Product, Shape, StoredOperator
from .train import TensorTrain
from .tt_operator import operator_of


class KroneckerOperator(StoredOperator):
    """A sum of Kronecker products.

    Parameters
    ----------
    terms : sequence of sequences
        Each term has d factors, one per mode: a 2-D array, a SciPy sparse matrix, a
        `scipy.sparse.linalg.LinearOperator`, or None for the identity. Factors may be
        rectangular. A mode that is None in every term has size None and fits any train.

    Notes
    -----
    Terms share the work on their leading identities, and on trailing factors that are the same
    objects. A d-dimensional Laplacian thus costs as much as an operator of rank 2, not d.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> D = np.diag([1.0, 2.0])
    >>> A = krptt.KroneckerOperator([[D, None], [None, D]])
    >>> (A @ krptt.TensorTrain.ones((2, 2))).to_dense()
    array([[2., 3.],
           [3., 4.]])
    """

    __slots__ = ("_graph", "_table", "_terms")

    def __init__(self, terms: Iterable[Iterable[Any]]) -> None:
        self._terms = tuple(
            _factors_of(term, f"terms[{t}]")
            for t, term in enumerate(validate.sequence(terms, "terms", "terms"))
        )
        if not self._terms or not self._terms[0]:
            raise ValueError("terms is empty: at least one term with one factor is needed")
        ndim = len(self._terms[0])
        known: dict[int, ModeFactor] = {}
        for t, term in enumerate(self._terms):
            if len(term) != ndim:
                raise ValueError(f"terms[{t}] has {len(term)} factors, but terms[0] has {ndim}")
            for k, factor in enumerate(term):
                if factor is not None and id(factor) not in known:
                    known[id(factor)] = mode_factor(factor, f"terms[{t}][{k}]")
        table = [[known.get(id(factor)) for factor in term] for term in self._terms]
        outputs, inputs = zip(*(_mode_shape(table, k) for k in range(ndim)), strict=True)
        dtype = np.result_type(np.float32, *{factor.dtype for factor in known.values()})
        super().__init__(outputs, inputs, dtype)
        self._table = [[None if f is None or f.is_identity else f for f in term] for term in table]
        self._graph = share_work(self._table)

    def _lower(self, leaves: Leaves, product: Product) -> Weighted:
        # Only separate terms can have separate scales.
        graphs = [share_work([term]) for term in self._table] if leaves.balance else [self._graph]
        return [
            (weight, kronecker(*graph, product.shape, term))
            for weight, term in product.operand._lower(leaves, True)
            for graph in graphs
        ]

    def _rank(self) -> int:
        return max(self._graph[1])

    def _log_norm_bound(self, order: float) -> float:
        factors = {factor for term in self._table for factor in term if factor}
        logs = {factor: bounds.log_of(factor.norm_bound(order)) for factor in factors}
        return bounds.log_sum(
            bounds.log_product(*(logs[f] for f in term if f)) for term in self._table
        )

    def _flipped(self, transpose: bool, conjugate: bool) -> Operator:
        if not (transpose or (conjugate and self.dtype.kind == "c")):
            return self
        known = {id(f): f for term in self._terms for f in term if f is not None}
        new = {key: _flipped_factor(f, transpose, conjugate) for key, f in known.items()}
        return KroneckerOperator([new.get(id(f)) for f in term] for term in self._terms)

    def _train(self, outputs: Shape, inputs: Shape) -> Expression:
        parts = graph_cores(self._table, inputs, outputs, self.dtype)
        trains = [TensorTrain(cores)._scaled(weight) for weight, cores in parts]
        return sum(trains[1:], trains[0])

    def _left_of(self, other: Expression, outputs: Shape, inputs: Shape, last: Shape) -> Expression:
        cores = self._train(outputs, inputs).evaluate().cores
        return operator_of(cores, outputs, inputs)._left_of(other, outputs, inputs, last)

    def __reduce__(self) -> tuple[Any, ...]:
        return KroneckerOperator, (self._terms,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe(f'terms={len(self._terms)}')})"

    @property
    def terms(self) -> tuple[tuple[Any, ...], ...]:
        """The factors as they were given."""
        return self._terms


def _flipped_factor(factor: Any, transpose: bool, conjugate: bool) -> Any:
    from scipy.sparse.linalg import LinearOperator

    if not isinstance(factor, LinearOperator):
        matrix = factor if validate.is_sparse(factor) else np.asarray(factor)
        matrix = matrix.conj() if conjugate else matrix
        return matrix.T if transpose else matrix
    if not transpose:

        def apply(columns: Any) -> Any:
            return np.conj(factor @ columns.conj())

        return LinearOperator(factor.shape, apply, matmat=apply, dtype=factor.dtype)
    try:
        factor.rmatvec(np.zeros(factor.shape[0], factor.dtype))
    except NotImplementedError:
        raise TypeError("the transpose needs rmatvec of each LinearOperator factor") from None
    return factor.H if conjugate else factor.T


def _factors_of(term: Any, name: str) -> tuple[Any, ...]:
    if getattr(term, "ndim", None) == 2:
        raise TypeError(f"{name} must be a sequence of factors, got a matrix: nest it in a list")
    return tuple(validate.sequence(term, name, "factors"))


def _mode_shape(table: list[list[ModeFactor | None]], k: int) -> tuple[int | None, int | None]:
    shape = next((factor.shape for term in table if (factor := term[k])), None)
    if shape is None:
        return None, None
    for t, term in enumerate(table):
        factor = term[k]
        if factor.shape != shape if factor else shape[0] != shape[1]:
            found = f"has shape {factor.shape}" if factor else "is the identity"
            raise ValueError(f"terms[{t}][{k}] {found}, but another term has shape {shape} there")
    return shape
