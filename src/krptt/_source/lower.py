"""From an expression to a flat list of weighted terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import _expression as tree
from .._kernels.team import Team
from .._kronecker import KroneckerOperator
from .._operator import TTOperator
from .._scaling import ONE, Scaled, absorb
from .._train import TensorTrain
from .._types import Array
from . import terms
from .balance import balanced, moderate
from .kronecker import kronecker

Weighted = list[tuple[Scaled, terms.Term]]


class Lowering:
    """Distributes products over sums. That keeps the flops and gives each term its own scale."""

    def __init__(self, x: tree.Expression, name: str, balance: bool) -> None:
        self.root, self.name, self.balance = x, name, balance
        self.team: Team = x._team
        self.leaves: dict[tuple[int, bool], terms.Train] = {}

    def leaf(self, owner: object, cores: Sequence[Array], in_product: bool) -> terms.Train:
        key = (id(owner), in_product)
        if key not in self.leaves:
            scaled, exponent = cores, 0
            # Inside a product, an underflow in one factor could be hidden by the next.
            if self.balance or in_product:
                kind = "the operator" if isinstance(owner, TTOperator) else "the train"
                where = f"{kind} at operand {len(self.leaves)} of {self.name}"
                label = self.name if owner is self.root else where
                scaled, exponent = (balanced if self.balance else moderate)(cores, label, self.team)
            self.leaves[key] = terms.Train(scaled, cores, exponent)
        return self.leaves[key]

    def flatten(self, x: tree.Expression, in_product: bool = False) -> Weighted:
        if isinstance(x, TensorTrain):
            return [(ONE, self.leaf(x, x._cores, in_product))]
        if isinstance(x, tree.Sum):
            return [
                (weight if inner is ONE else weight.times(inner), term)
                for weight, part in x.terms
                for inner, term in self.flatten(part, in_product)
            ]
        if isinstance(x, tree.Hadamard):
            first, second = self.flatten(x.first, True), self.flatten(x.second, True)
            return [(a.times(b), terms.hadamard(s, t)) for a, s in first for b, t in second]
        if isinstance(x, tree.Product) and isinstance(x.operator, TTOperator):
            matrix = self.leaf(x.operator, x.operator._merged_cores(), True)
            operand = self.flatten(x.operand, True)
            return [(a, terms.Applied(matrix, x.shape, t)) for a, t in operand]
        if isinstance(x, tree.Product) and isinstance(x.operator, KroneckerOperator):
            graphs = x.operator._graphs(shared=not self.balance)
            operand = self.flatten(x.operand, True)
            return [(a, kronecker(*graph, x.shape, t)) for a, t in operand for graph in graphs]
        raise TypeError(f"{self.name} holds an unknown kind of expression, {type(x).__name__}")


def lower(x: tree.Expression, name: str, balance: bool) -> Weighted:
    return Lowering(x, name, balance).flatten(x)


def formed_cores(x: tree.Expression) -> list[Array]:
    """The exact cores of an expression: block diagonal, with one block per term."""
    weighted = lower(x, "the expression", balance=False)
    ranks = np.sum([term.ranks for _, term in weighted], axis=0)
    sizes = weighted[0][1].sizes
    cores = [np.zeros((ranks[k], size, ranks[k + 1]), x.dtype) for k, size in enumerate(sizes)]
    start = np.zeros_like(ranks)
    for weight, term in weighted:
        blocks = [np.array(term.core(k, x.dtype)) for k in range(x.ndim)]
        try:
            with np.errstate(invalid="ignore"):
                blocks[0] *= weight.mantissa
            absorb(blocks, weight.exponent + term.exponent, 0, x._team)
        except FloatingPointError:
            lower(x, "the expression", balance=True)  # names the core at fault
            raise
        stop = start + term.ranks
        for k, block in enumerate(blocks):
            cores[k][start[k] : stop[k], :, start[k + 1] : stop[k + 1]] = block
        start = stop
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores
