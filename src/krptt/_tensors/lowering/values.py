"""The walk from an expression to its entries, as far as each entry needs only its own operands."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._contraction.dense import entries as dense
from ..._contraction.passes.values import Values, Wanted
from ..._contraction.scaling import ONE
from ..nodes.expression import Expression, Hadamard, Real, Sum
from ..nodes.tree import fold
from ..trains.train import TensorTrain

# The entries of a longer sum are taken one term at a time, rather than all held at once.
MOST_HELD = 8

# It gives the values of a node that mixes entries, such as ``A @ x``.
OfMixingNode = Callable[[Expression, Wanted], Values]


def is_entrywise(node: Expression) -> bool:
    """Whether the walk combines the values of all its children at once."""
    return (
        len(node.terms) <= MOST_HELD if isinstance(node, Sum) else isinstance(node, Hadamard | Real)
    )


def values_of(x: Expression, wanted: Wanted, of_mixing_node: OfMixingNode) -> Values:
    def visit(node: Expression, parts: list[Values]) -> Values:
        if isinstance(node, TensorTrain):
            return _of_train(node, wanted)
        if isinstance(node, Sum):
            values = parts or (values_of(part, wanted, of_mixing_node) for part in node._children)
            pairs = zip(values, node.terms, strict=True)
            return functools.reduce(Values.plus, (part.times(w) for part, (w, _) in pairs))
        if isinstance(node, Hadamard):
            return parts[0].times(parts[1])
        if isinstance(node, Real):
            return Values(parts[0].mantissas.real.copy(), parts[0].exponents).normalized()
        return of_mixing_node(node, wanted)

    return fold(x, visit, leaf=lambda node: not is_entrywise(node))


def _of_train(x: TensorTrain, wanted: Wanted) -> Values:
    indices, dtype = wanted.indices, np.promote_types(x._stored[0].dtype, wanted.precision)
    cores = [core.astype(dtype, copy=False) for core in x._stored]
    found = dense.expand(cores) if indices is None else dense.gather(cores, indices, x._team)
    return Values(*found).normalized() if x._weight is ONE else Values(*found).times(x._weight)
