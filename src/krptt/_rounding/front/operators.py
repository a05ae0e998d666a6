"""`round` of a Kronecker operator with no tolerance, which must keep every matrix element."""

from __future__ import annotations

import warnings

from ..._base.precision import round_off
from ..._base.report import RoundInfo
from ..._base.warnings import AccuracyWarning
from ..._tensors.forming.charging import in_blocks
from ..._tensors.forming.entries import as_tensor, symmetry_in
from ..._tensors.forming.exact import exact_operator
from ..._tensors.forming.merging import TooLarge, has_kronecker_part
from ..._tensors.nodes.operator import Operator, sized_inputs
from ..._tensors.operators.tt_operator import TTOperator
from ..sweep.request import Request
from .measure import exact_norm


def entry_by_entry(A: Operator, request: Request) -> TTOperator | None:
    """None if A is to be rounded in the Frobenius norm, as the train of its entries."""
    if not has_kronecker_part(A):
        return None
    try:
        result = exact_operator(A, sized_inputs(A, "x"), A.dtype)
    except TooLarge:
        if not request.fixed:
            text = (
                "round could not confirm every matrix element of x: its products have too high a "
                "rank for that, so it is rounded in the Frobenius norm. Give rtol to accept that"
            )
            warnings.warn(AccuracyWarning(text), stacklevel=3)
        return None
    if symmetry := symmetry_in(A):
        result = in_blocks(result, symmetry) or result
    return result if all(map(int.__le__, result.ranks, request.caps)) else None


def exact_info(A: TTOperator) -> RoundInfo:
    norm = exact_norm(as_tensor(A, "x"), "x")
    error = round_off(A.dtype, A.ndim) if norm.mantissa else 0.0
    return RoundInfo(error, (0.0,) * (A.ndim - 1), norm.value().real, True, "exact")
