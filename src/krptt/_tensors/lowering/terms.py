"""The walk from an expression to a flat list of weighted terms.

Products are distributed over sums, so that each term has a scale of its own. The walk recurses, so
`front.py` first shortens an expression that is nested too deeply.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._base.hardware import DENSE_MODE
from ..._base.precision import is_double
from ..._base.ranks import parameter_count
from ..._contraction.scaling import ONE, Scaled
from ..._contraction.terms.factor_graph import kronecker, reduced
from ..._contraction.terms.factors import Implicit
from ..._contraction.terms.graph import graph_cores, graph_of
from ..._contraction.terms.lowering import Leaves, Weighted
from ..._contraction.terms.merged import Padded
from ..._contraction.terms.products import applied, hadamard
from ..._contraction.terms.real import RealPart
from ..._contraction.terms.shared_factors import local_edges
from ..._contraction.terms.term import Term
from ..nodes.expression import Expression, Hadamard, Real, Reduced, Sum, WithNewModes
from ..nodes.operator import Product
from ..nodes.tree import fold
from ..operators.kronecker import KroneckerOperator
from ..operators.tt_operator import DiagonalOperator, TTOperator, operator_of
from ..trains.train import TensorTrain
from .sizes import require_room_for_terms

# With more edges for each state than this, dense cores are faster, as long as they fit.
EDGES_PER_STATE, MOST_CORE_ENTRIES = 3, 1 << 26


def terms_of(x: Expression, name: str, balance: bool) -> Weighted:
    """With `balance`, the cores of each stored train are brought to like sizes first."""
    require_room_for_terms(x, name)
    return _lowered(x, Leaves(x, name, balance), in_product=False)


def _lowered(x: Expression, leaves: Leaves, in_product: bool) -> Weighted:
    if isinstance(x, TensorTrain):
        return [(x._weight, leaves.term(x, x._stored, "train", in_product, x._team))]
    if isinstance(x, Sum):
        return [
            (weight if inner is ONE else weight.times(inner), term)
            for weight, part in x.terms
            for inner, term in _lowered(part, leaves, in_product)
        ]
    if isinstance(x, Product):
        return _of_product(x, leaves)
    if isinstance(x, Hadamard):
        first, second = _of_factor(x.first, leaves), _of_factor(x.second, leaves)
        return [(a.times(b), hadamard(s, t)) for a, s in first for b, t in second]
    if isinstance(x, Real):
        return [_real_part(*pair) for pair in _lowered(x.operand, leaves, True)]
    if isinstance(x, Reduced):
        return _of_reduced(x, leaves)
    assert isinstance(x, WithNewModes)
    terms = _lowered(x.operand, leaves, in_product)
    return [(weight, Padded(term, x.places)) for weight, term in terms]


def _of_product(x: Product, leaves: Leaves) -> Weighted:
    A = x.operator
    if isinstance(A, DiagonalOperator):
        return _lowered(Hadamard(A._values, x.operand), leaves, True)
    if isinstance(A, TTOperator):
        matrix = leaves.term(A, A._merged_cores(), "operator", in_product=True)
        operand = _lowered(x.operand, leaves, True)
        return [(weight, applied(matrix, x.shape, term)) for weight, term in operand]
    assert isinstance(A, KroneckerOperator)
    graphs = [(ONE, A._graph)]
    if not (leaves.balance or x._team.is_distributed) and (cores := _with_cores(A)):
        return _lowered(Product(cores, x.operand), leaves, True)
    if leaves.balance:  # only separate terms can have separate scales
        graphs = [(t.weight, graph_of([t._replace(weight=ONE)], A.ndim, A.dtype)) for t in A._plain]
    teams, sizes = (x.operand._team, x._team), x._team.held(x.shape)
    graphs = [(own, (local_edges(edges, *teams), ranks)) for own, (edges, ranks) in graphs]
    return [
        (weight if own is ONE else weight.times(own), kronecker(*graph, sizes, term))
        for weight, term in _lowered(x.operand, leaves, True)
        for own, graph in graphs
    ]


def _with_cores(A: KroneckerOperator) -> TTOperator | None:
    """A with dense cores, if those are faster than one product for each edge of its graph."""
    (edges, ranks), shapes = (graph := A._graph), (A.input_shape, A.output_shape)
    if sum(map(len, edges)) <= EDGES_PER_STATE * sum(ranks):
        return None
    if (known := A._known.get("cores")) is None or known[0] is not graph:
        is_small = all(size and size <= DENSE_MODE for shape in shapes for size in shape)
        # Cores in single precision would round the sums of factors, which a double train would see.
        is_exact = is_double(A.dtype) and not any(
            isinstance(edge.factor, Implicit) for mode in edges for edge in mode
        )
        cores = None
        if (
            is_small
            and is_exact
            and parameter_count(ranks, list(map(int.__mul__, *shapes))) <= MOST_CORE_ENTRIES
        ):
            cores = operator_of(graph_cores(graph, *shapes, A.dtype), *shapes[::-1])
        known = A._known["cores"] = graph, cores
    return cast(TTOperator | None, known[1])


def _of_factor(x: Expression, leaves: Leaves) -> Weighted:
    """The terms of one factor of an entrywise product.

    Such a product pushes its factors in pieces, and the number of pieces differs between
    processes. So a factor whose push sends messages is formed first.
    """
    terms = _lowered(x, leaves, True)
    if x._team.size == 1 or not fold(x, _sends):
        return terms
    return [(weight, term.stored(np.promote_types(x.dtype, "d"))) for weight, term in terms]


def _sends(node: Expression, parts: list[bool]) -> bool:
    return any(parts) or isinstance(node, Product | Reduced)


def _real_part(weight: Scaled, term: Term) -> tuple[Scaled, Term]:
    size = Scaled(1.0, weight.exponent) if weight.mantissa else Scaled(0.0, 0)
    return size, RealPart(term, weight.mantissa)


def _of_reduced(x: Reduced, leaves: Leaves) -> Weighted:
    reduction, before = x.reduction, x.operand
    factors, team = reduction.local_factors(before._team), reduction.team(before._team)
    layout = factors, reduction.kept, reduction.sizes(before.shape), x.dtype, team
    return [
        (weight.times(reduction.weight), reduced(term, *layout, leaves))
        for weight, term in _lowered(before, leaves, True)
    ]
