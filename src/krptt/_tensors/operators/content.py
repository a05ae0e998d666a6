"""Operators may share their arrays with the user. This tells whether those were written to."""

from __future__ import annotations

import zlib

from ..._contraction.terms.factors import Implicit, ModeFactor
from ..nodes.operator import StoredOperator
from .kronecker import KroneckerOperator
from .tt_operator import TTOperator


def content_of(A: StoredOperator) -> object:
    """It compares equal to an earlier one only if A still has the same entries."""
    if isinstance(A, KroneckerOperator):
        graph = A._graph  # a new one after any write to a small factor
        factors = dict.fromkeys(edge.factor for mode in graph[0] for edge in mode if edge.factor)
        if any(isinstance(factor, Implicit) for factor in factors):
            return object()  # the user's code may give other results at any time
        return graph, [zlib.crc32(f.matrix) for f in factors if type(f) is ModeFactor]
    assert isinstance(A, TTOperator)
    return [zlib.crc32(core.data) for core in A.cores] if A._shares_cores else None
