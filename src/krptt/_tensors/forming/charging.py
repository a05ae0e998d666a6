"""`Operator.with_charges` and `Operator.charges`."""

from __future__ import annotations

from typing import Any

from ..._base import validate
from ..._contraction.blocks.symmetry import Symmetry
from ..lowering.blocks import block_source
from ..lowering.operator_blocks import stored_blocks
from ..nodes.operator import Operator, filled
from ..operators.charged import ChargedOperator, entries_of_blocks
from ..operators.tt_operator import TTOperator, operator_of
from ..trains.charges import Charges, checked_symmetry, record
from .entries import as_tensor, entries_of, formed, symmetry_in
from .exact import exact_operator
from .merging import TooLarge


def in_blocks(A: Operator, symmetry: Symmetry) -> ChargedOperator | None:
    """None unless A changes every total by the same amount."""
    shape, whole = tuple(map(len, symmetry.modes)), A
    if not isinstance(A, TTOperator):
        try:
            whole = exact_operator(A, shape, A.dtype)
        except TooLarge:
            whole = operator_of(entries_of(A, shape, A.dtype).evaluate().cores, shape, shape)
    assert isinstance(whole, TTOperator)
    if not (blocks := stored_blocks(whole, symmetry, A.dtype)):
        return None
    return ChargedOperator(entries_of_blocks(blocks, symmetry, A.dtype), symmetry)


def operator_with_charges(A: Operator, charges: Any, modulo: Any) -> TTOperator:
    if charges is None:
        plain = formed(A, "A", "with_charges()")
        assert isinstance(plain, TTOperator)
        return TTOperator(plain._cores) if isinstance(plain, ChargedOperator) else plain
    given = validate.sequence(charges, "charges", "integer arrays, one for each mode", A.ndim)
    sizes = [len(mode) if hasattr(mode, "__len__") else 1 for mode in given]
    shape = filled(A.input_shape, (*sizes, *[1] * A.ndim)[: A.ndim])
    if filled(A.output_shape, shape) != shape:
        raise ValueError(
            f"A must be square on every mode to have charges, but it has output_shape "
            f"{validate.brief(A.output_shape)} and input_shape {validate.brief(A.input_shape)}"
        )
    if found := in_blocks(A, checked_symmetry(given, modulo, shape)):
        return found
    raise ValueError(
        "A does not conserve these charges: it does not change every total by the same amount. "
        "If it was rounded to a tolerance, give it the charges before that"
    )


def operator_charges(A: Operator) -> Charges | None:
    if not (symmetry := symmetry_in(A)) or None in A.input_shape:
        return None
    if not (blocks := block_source(as_tensor(A, "A"), "A")):
        return None
    return record(symmetry, [*(c.sizes for c in blocks.columns[1:-1]), {blocks.total: 1}])
