"""The kinds of lazy node that arithmetic on trains builds."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base import validate
from .._base.types import DType, Scalar
from .._contraction.passes.values import Values, Wanted
from .._contraction.scaling import ONE, Scaled, epsilon
from .._contraction.terms.factor_graph import reduced
from .._contraction.terms.lowering import Leaves, Weighted
from .._contraction.terms.merged import Padded
from .._contraction.terms.products import hadamard
from .._contraction.terms.real import RealPart
from .._kernels.threads.team import SOLO, Team
from . import selection
from .expression import Expression, as_expression
from .operands import check_operands
from .scalars import PickledProduct, as_weight, weighted_dtype
from .tree import Size

# The entries of a longer sum are taken one term at a time, rather than all held at once.
MOST_HELD = 8


class Sum(Expression):
    """A flat weighted sum: no term is itself a Sum."""

    __slots__ = ("terms",)

    def __init__(self, parts: list[tuple[Scaled, Expression]]) -> None:
        first = parts[0][1]
        dtype, depth = first.dtype, 0
        terms: list[tuple[Scaled, Expression]] = []
        for weight, part in parts:
            check_operands(first, part, "add")
            dtype = weighted_dtype(np.promote_types(dtype, part.dtype), weight)
            depth = max(depth, part._depth + (not isinstance(part, Sum)))
            if not isinstance(part, Sum):
                terms.append((weight, part))
            elif weight is ONE:
                terms += part.terms
            else:
                terms += [(weight.times(inner), term) for inner, term in part.terms]
        super().__init__(first.shape, dtype, first._team, depth)
        self.terms: tuple[tuple[Scaled, Expression], ...] = tuple(terms)

    @property
    def _children(self) -> Sequence[Expression]:
        return [part for _, part in self.terms]

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        weights = (weight.conj() if conjugate else weight for weight, _ in self.terms)
        return Sum(list(zip(weights, children, strict=True)))

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return [
            (weight if inner is ONE else weight.times(inner), term)
            for weight, part in self.terms
            for inner, term in part._lower(leaves, in_product)
        ]

    def _size(self, parts: list[Size]) -> Size:
        return Size.of_sum(parts)

    def _log_gains(self, order: float) -> list[float]:
        return [weight.log() for weight, _ in self.terms]

    def _is_entrywise(self) -> bool:
        return len(self.terms) <= MOST_HELD

    def _combine(self, parts: list[Values], wanted: Wanted) -> Values:
        values = parts or (part._values(*wanted) for part in self._children)
        pairs = zip(values, self.terms, strict=True)
        return functools.reduce(Values.plus, (part.times(weight) for part, (weight, _) in pairs))

    def _reduced(self, reduction: selection.Reduction) -> Expression:
        if any(epsilon(part.dtype) > epsilon(self.dtype) for part in self._children):
            return Reduced(self, reduction)  # a train alone would be summed in its own precision
        return self._rebuilt([part._reduced(reduction) for part in self._children])

    def _recipe(self) -> tuple[Any, ...]:
        parts = [PickledProduct(*term) for term in self.terms]
        return linear_combination, (parts, [1] * len(parts))


class Hadamard(Expression):
    """An entrywise product."""

    __slots__ = ("first", "second")

    def __init__(self, first: Expression, second: Expression) -> None:
        check_operands(first, second, "multiply")
        dtype, depth = np.promote_types(first.dtype, second.dtype), max(first._depth, second._depth)
        super().__init__(first.shape, dtype, first._team, depth + 1)
        self.first, self.second = first, second

    @property
    def _children(self) -> Sequence[Expression]:
        return self.first, self.second

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return Hadamard(*children)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        first, second = self.first._lower(leaves, True), self.second._lower(leaves, True)
        return [(a.times(b), hadamard(s, t)) for a, s in first for b, t in second]

    def _size(self, parts: list[Size]) -> Size:
        return parts[0].times(parts[1])

    def _is_entrywise(self) -> bool:
        return True

    def _combine(self, parts: list[Values], wanted: Wanted) -> Values:
        return parts[0].times(parts[1])

    def _recipe(self) -> tuple[Any, ...]:
        return operator.mul, (self.first, self.second)


class Unary(Expression):
    """A node with one operand."""

    __slots__ = ("operand",)

    def __init__(self, operand: Expression, shape: tuple[int, ...], dtype: DType) -> None:
        super().__init__(shape, dtype, operand._team, operand._depth + 1)
        self.operand = operand

    @property
    def _children(self) -> Sequence[Expression]:
        return (self.operand,)


class Real(Unary):
    """The real part."""

    __slots__ = ()

    def __init__(self, operand: Expression) -> None:
        super().__init__(operand, operand.shape, np.finfo(operand.dtype).dtype)

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return children[0].real

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return [
            (
                Scaled(1.0, weight.exponent) if weight.mantissa else Scaled(0.0, 0),
                RealPart(term, weight.mantissa),
            )
            for weight, term in self.operand._lower(leaves, True)
        ]

    def _size(self, parts: list[Size]) -> Size:
        return parts[0].times(Size(2, 1, 2 * parts[0].stored_rank))

    def _is_entrywise(self) -> bool:
        return True

    def _combine(self, parts: list[Values], wanted: Wanted) -> Values:
        return Values(parts[0].mantissas.real.copy(), parts[0].exponents).normalized()

    def _recipe(self) -> tuple[Any, ...]:
        return getattr, (self.operand, "real")


class Reduced(Unary):
    """Slices, or sums over modes: a rectangular Kronecker operator, less the modes that it ends."""

    __slots__ = ("reduction",)

    def __init__(self, operand: Expression, reduction: selection.Reduction) -> None:
        super().__init__(operand, reduction.shape(operand.shape), reduction.dtype(operand.dtype))
        self.reduction = reduction

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return Reduced(children[0], self.reduction.conj() if conjugate else self.reduction)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        factors, kept, scale = self.reduction[:3]
        return [
            (weight.times(scale), reduced(term, factors, kept, self.dtype, leaves))
            for weight, term in self.operand._lower(leaves, True)
        ]

    def _log_gains(self, order: float) -> list[float]:
        gains = (math.log(f.norm_bound(order) or 1e-300) for f in self.reduction.factors if f)
        return [math.fsum(gains) + self.reduction.weight.log()]

    def _recipe(self) -> tuple[Any, ...]:
        return operator.call, (
            self.reduction.recipe(),
            PickledProduct(self.reduction.weight, self.operand),
        )


class WithNewModes(Unary):
    """Modes of size 1 at the given places, as None in an index adds them."""

    __slots__ = ("places",)

    def __init__(self, operand: Expression, places: list[int]) -> None:
        super().__init__(operand, tuple(Padded.spread(operand.shape, places, 1)), operand.dtype)
        self.places = places

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return WithNewModes(children[0], self.places)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        terms = self.operand._lower(leaves, in_product)
        return [(weight, Padded(term, self.places)) for weight, term in terms]

    def _recipe(self) -> tuple[Any, ...]:
        index = Padded.spread([slice(None)] * self.operand.ndim, self.places, None)
        return operator.getitem, (self.operand, tuple(index))


def linear_combination(terms: Iterable[Expression], weights: Iterable[Scalar]) -> Expression:
    """The lazy sum ``weights[0] * terms[0] + weights[1] * terms[1] + ...``.

    Parameters
    ----------
    terms : iterable of TensorTrain or Expression
        At least one, all of one shape.
    weights : iterable of numbers
        One per term.

    Examples
    --------
    >>> import krptt
    >>> ones = krptt.TensorTrain.ones((2, 3))
    >>> float(krptt.linear_combination([ones, ones], [2, 0.5]).to_dense()[0, 0])
    2.5
    """
    parts = validate.sequence(terms, "terms", "trains")
    if not parts:
        raise ValueError("terms is empty: at least one train is needed")

    def build() -> Sum:
        factors = validate.sequence(weights, "weights", "numbers")
        if len(parts) != len(factors):
            raise ValueError(f"got {len(parts)} terms but {len(factors)} weights")
        return Sum(
            [
                (as_weight(factor, f"weights[{j}]"), as_expression(part, f"terms[{j}]"))
                for j, (factor, part) in enumerate(zip(factors, parts, strict=True))
            ]
        )

    return team_of(*parts).together(build, same=lambda total: [w for w, _ in total.terms])


def team_of(*values: object) -> Team:
    """That of the first distributed train, so that a bad argument beside it raises everywhere."""
    teams = (value._team for value in values if isinstance(value, Expression))
    return next((team for team in teams if type(team) is not Team), SOLO)


def from_log(x: Expression, log_factor: float) -> Expression:
    """x · exp(log_factor), even where the factor is beyond the floating-point range."""
    exponent = math.floor(log_factor / math.log(2))
    return x._scaled(Scaled(math.exp(log_factor - exponent * math.log(2)), exponent))
