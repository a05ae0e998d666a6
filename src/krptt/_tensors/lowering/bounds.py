"""Bounds on how far a node amplifies a change in its operands. `order` is 2 or ∞, for the norm."""

from __future__ import annotations

import math

from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.cores.bounds import LOG_2
from ..._contraction.passes.operator_norms import log_kronecker_norm, log_operator_norm
from ..nodes.expression import Expression, Reduced, Sum
from ..nodes.operator import Product, StoredOperator
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import DiagonalOperator, TTOperator


def log_norm_bound(A: StoredOperator, order: float) -> float:
    """For the norm of A as a matrix."""
    if isinstance(A, KroneckerOperator):
        return log_kronecker_norm(A._table, order)
    if isinstance(A, DiagonalOperator):
        cores, exponent = balanced_if_needed(A._values.cores, "the operator")
        return log_operator_norm([core[:, :, None] for core in cores], math.inf) + exponent * LOG_2
    assert isinstance(A, TTOperator)
    cores, exponent = balanced_if_needed(A._merged_cores(), "the operator")
    square = [new.reshape(old.shape) for new, old in zip(cores, A.cores, strict=True)]
    return log_operator_norm(square, order) + exponent * LOG_2


def log_amplifications(node: Expression, order: float) -> list[float]:
    """One for each child, of any node but an entrywise product."""
    if isinstance(node, Sum):
        return [weight.log() for weight, _ in node.terms]
    if isinstance(node, Product):
        return [log_norm_bound(node.operator, order)]
    if isinstance(node, Reduced):
        bounds = (math.log(f.norm_bound(order) or 1e-300) for f in node.reduction.factors if f)
        return [math.fsum(bounds) + node.reduction.weight.log()]
    return [0.0]
