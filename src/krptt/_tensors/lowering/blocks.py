"""The walk from an expression to blocks: a sum of operators times trains, all in one sector."""

from __future__ import annotations

import numpy as np

from ..._base.types import DType
from ..._contraction.blocks.core import symmetry_of, zero_cores
from ..._contraction.blocks.source import BlockSource, BlockTerm
from ..._contraction.blocks.symmetry import Symmetry
from ..._contraction.scaling import ONE, Scaled
from ..nodes.expression import Expression, Sum
from ..nodes.operator import Product
from ..nodes.tree import fold
from ..trains.charged import ChargedTrain
from ..trains.charges import Charges, record
from ..trains.train import TensorTrain
from .operator_blocks import stored_blocks
from .sizes import require_room_for_terms

Terms = list[BlockTerm] | None  # None for a part that has no blocks


def block_source(x: Expression, name: str, dtype: DType | None = None) -> BlockSource | None:
    """None unless x has charges, and all of it lies in one sector."""
    if not isinstance(lead := x._leading_train(), ChargedTrain):
        return None
    symmetry, dtype = symmetry_of(lead._blocks), x.dtype if dtype is None else dtype

    def visit(node: Expression, parts: list[Terms]) -> Terms:
        if isinstance(node, ChargedTrain):
            is_alike = node is lead or symmetry.matches(symmetry_of(node._blocks))
            return [BlockTerm(node._weight, None, node._blocks)] if is_alike else None
        if isinstance(node, TensorTrain):  # zeros lie in every sector
            return None if node._weight.mantissa and all(map(np.any, node._stored)) else []
        if isinstance(node, Sum):
            return _of_sum([weight for weight, _ in node.terms], parts)
        if not isinstance(node, Product) or parts[0] is None:
            return None
        if not (A := stored_blocks(node.operator, symmetry, x.dtype)):
            return None
        return [
            term._replace(operator=A.times(term.operator, symmetry.group) if term.operator else A)
            for term in parts[0]
        ]

    require_room_for_terms(x, name)
    terms = fold(x, visit)
    if not terms or any(term.total != terms[0].total for term in terms):
        return None
    if not (source := BlockSource(terms, dtype, name)).is_empty:
        return source
    zero = zero_cores(symmetry, source.total, dtype)
    return None if zero is None else BlockSource([BlockTerm(ONE, None, zero)], dtype, name)


def _of_sum(weights: list[Scaled], parts: list[Terms]) -> Terms:
    """A part without blocks does no harm if its weight is zero."""
    terms = []
    for weight, part in zip(weights, parts, strict=True):
        if part is None and weight.mantissa:
            return None
        terms += [term._replace(weight=weight.times(term.weight)) for term in part or ()]
    return terms


def charges_of(x: Expression) -> Charges | None:
    if not (blocks := block_source(x, "the expression")):
        return None
    bonds = [columns.sizes for columns in blocks.columns[1:-1]]
    return record(Symmetry(blocks.group, blocks.charges), [*bonds, {blocks.total: 1}])
