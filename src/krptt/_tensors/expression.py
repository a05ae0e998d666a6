"""What trains and lazy expressions have in common, and the nodes that their methods build.

The nodes derive from `Expression`, and it builds them, so they share a module.
"""

from __future__ import annotations

import functools
import math
import operator
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.hardware import BATCH
from .._base.memory import require_memory
from .._base.precision import epsilon
from .._base.types import Array, Axes, DType, Integer, Scalar
from .._base.validate import is_scalar, require_local
from .._contraction.blocks.symmetry import Symmetry
from .._contraction.dense import entries as dense
from .._contraction.dense.tt_svd import decompose
from .._contraction.passes.values import Values, Wanted, expand_source, gather_source
from .._contraction.scaling import ONE, Scaled, ldexp_array
from .._contraction.terms.factor_graph import reduced
from .._contraction.terms.lowering import Leaves, Weighted, formed_cores
from .._contraction.terms.merged import Padded
from .._contraction.terms.products import hadamard
from .._contraction.terms.real import RealPart
from .._contraction.terms.source import OutOfRange, Source
from .._contraction.terms.stack import by_kind
from .._kernels.threads.team import Team
from . import selection
from .charges import Charges, record
from .numpy_protocol import NumpyProtocol
from .operands import check_operands, with_source
from .rewrites import promoted, shallow, with_short_terms
from .scalars import PickledProduct, as_weight, reciprocal, weighted_dtype, whole_exponent
from .tree import Recipe, Size, fold

if TYPE_CHECKING:
    from .._contraction.blocks.source import BlockSource
    from .operator import Operator
    from .train import TensorTrain

T = TypeVar("T")

MINUS_ONE = Scaled(-1.0, 0)
# The entries of a longer sum are taken one term at a time, rather than all held at once.
MOST_HELD = 8
# What Python's objects take for one node or term, roughly.
BYTES_PER_NODE = 2000
# What a train has and a lazy expression lacks.
ONLY_OF_TRAINS = (
    "cores",
    "ranks",
    "nbytes",
    "astype",
    "orthogonalize",
    "reshape",
    "sample",
    "singular_values",
    "transpose",
)


class Expression(NumpyProtocol):
    """A tensor in train form, stored or implied: the type that krptt's functions accept.

    ``x + y``, ``x - y``, the entrywise ``x * y`` and ``x ** 3``, and ``A @ x`` only record their
    operands. Modes of size 1 broadcast, and a number that is added goes to every entry. A scalar
    can make an expression complex, but never changes its precision. This class is for annotations
    and ``isinstance``, not for subclassing.
    """

    __slots__ = ("_dtype", "_lead", "_shape", "_team")
    __iter__ = None  # __getitem__ alone would make a train look like a sequence
    _has_blocks = False  # true of a stored train with charges
    _lead: Expression  # only lazy nodes have one: see `_leading_train`

    def __init__(self, shape: tuple[int, ...], dtype: DType, team: Team, depth: int = 0) -> None:
        self._shape, self._dtype, self._team, self._depth = shape, dtype, team, depth

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        super().__setstate__(state)
        if self._depth:
            self._lead = leading_train(self._children)

    # What each kind of node provides.

    @property
    def _children(self) -> Sequence[Expression]:
        return ()

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        """This node on other children; with `conjugate`, its own numbers are conjugated."""
        raise NotImplementedError

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        """The weighted terms. Products are distributed over sums, so each has its own scale."""
        raise NotImplementedError

    def _size(self, parts: list[Size]) -> Size:
        return parts[0]

    def _log_amplifications(self, order: float) -> list[float]:
        """For each child, a bound on how the 2-norm or the ∞-norm of a change in it grows."""
        return [0.0]

    def _combine(self, parts: list[Values], wanted: Wanted) -> Values:
        """The entries that are wanted. `parts` are the children's, if it is entrywise."""
        x = self._rebuilt([promoted(c, wanted.precision)._compacted() for c in self._children])
        indices, dtype = wanted.indices, np.promote_types(x.dtype, wanted.precision)
        if indices is None:
            return with_source(x, "the expression", expand_source, dtype)
        return with_source(x, "the expression", lambda s: gather_source(s, indices), dtype)

    def _is_entrywise(self) -> bool:
        return False

    def _as_result(self, cores: list[Array]) -> TensorTrain:
        """A train of this expression's kind, local or distributed, from valid cores."""
        first: Any = self._leading_train()
        result: TensorTrain = first._as_result(cores)
        return (
            result if first._team is self._team else result._like(result._stored, ONE, self._team)
        )

    def _lower_blocks(self, x: Expression, name: str, dtype: DType) -> BlockSource | None:
        """x, whose leading train this is, if all of it lies in one sector."""
        return None

    def _prepared(self, A: Operator) -> Operator:
        """A in the form in which it is to act on an expression of this train."""
        return A

    def _without_charges(self) -> Expression:
        return self

    # What is built on that.

    def _block_source(self, name: str, dtype: DType | None = None) -> BlockSource | None:
        lead = self._leading_train()
        return lead._lower_blocks(self, name, self.dtype if dtype is None else dtype)

    def _leading_train(self) -> Expression:
        """The train that results are made like: the first with charges, or else the first."""
        return self._lead if self._depth else self

    def _measure(self) -> Size:
        size: Size = fold(self, lambda node, parts: node._size(parts))
        return size

    def _may_multiply_out(self) -> bool:
        """Whether it is nested deeply enough for its terms or ranks to explode."""
        parts = self._children if isinstance(self, Sum) else [self]
        return any(child._children for part in parts for child in part._children)

    def _require_room(self, name: str) -> None:
        size = self._measure().terms * (BYTES_PER_NODE + 100 * self.ndim)
        require_memory(size, f"multiplying out {name}", "round() its factors first")

    def _terms(self, name: str, balance: bool) -> Weighted:
        if self._may_multiply_out():
            self._require_room(name)
        return self._lower(Leaves(self, name, balance), in_product=False)

    def _source(self, name: str, balanced: bool, dtype: DType | None = None) -> Source:
        dtype = self.dtype if dtype is None else dtype
        terms = by_kind(with_short_terms(self, dtype)._terms(name, balanced))
        return Source(terms, self.shape, dtype, self._team, name, balanced)

    def _values(self, indices: Array | None, precision: DType | None = None) -> Values:
        wanted = Wanted(indices, np.finfo(self.dtype).dtype if precision is None else precision)
        values: Values = fold(
            shallow(self, wanted.precision),
            lambda node, parts: node._combine(parts, wanted),
            leaf=lambda node: not node._is_entrywise(),
        )
        return values

    def _compacted(self) -> Expression:
        """A nested operand of few entries is made dense, rather than multiplied out."""
        size, count = self._measure(), math.prod(self.shape)
        if self._team.is_distributed or count > 4 * BATCH:
            return self
        if size.rank <= max(4 * size.stored_rank**2, math.isqrt(count)):
            return self
        mantissas, exponent = self._values(None)
        cores = decompose(mantissas.astype(self.dtype), self.shape).cores
        return self._as_result(cores)._scaled(Scaled(1.0, int(exponent)))

    def _scaled(self, weight: Scaled) -> Expression:
        return Sum([(weight, self)])

    def _ones(self) -> TensorTrain:
        real, sizes = np.finfo(self.dtype).dtype, self._team.held(self.shape)
        return self._as_result([np.ones((1, size, 1), real) for size in sizes])

    def _zeros(self, dtype: DType) -> TensorTrain:
        return self._as_result([np.zeros((1, n, 1), dtype) for n in self._team.held(self.shape)])

    def _sends(self) -> bool:
        """Whether each push through this node is collective."""
        return False

    def _as_factor(self, leaves: Leaves) -> Weighted:
        """Its terms in an entrywise product, which pushes as often as its local sizes ask."""
        terms = self._lower(leaves, True)
        if self._team.size == 1 or not fold(self, lambda node, parts: any(parts) or node._sends()):
            return terms
        return [(weight, term.stored(np.promote_types(self.dtype, "d"))) for weight, term in terms]

    def _reduced(self, reduction: selection.Reduction) -> Expression:
        return Reduced(self, reduction)

    def _absorbed(self, picks: tuple[object, ...]) -> Any:
        return None

    def _padded(self, places: list[int]) -> Expression:
        return WithNewModes(self, places)

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The number of modes, d."""
        return len(self._shape)

    @property
    def dtype(self) -> DType:
        """float32, float64, complex64 or complex128."""
        return self._dtype

    @property
    def charges(self) -> Charges | None:
        """None, or a record of the charges that `with_charges` has given it.

        ``modes`` has those of each mode's indices, and ``bonds`` for each of the d + 1 bonds the
        sum on the left of each index. ``total`` and ``modulo`` are numbers, or tuples of one for
        each kind. An expression has those that `evaluate` would give.
        """
        if not (blocks := self._block_source("the expression")):
            return None
        bonds = [columns.sizes for columns in blocks.columns[1:-1]]
        return record(Symmetry(blocks.group, blocks.charges), [*bonds, {blocks.total: 1}])

    def evaluate(self) -> TensorTrain:
        """Form the exact train. Ranks add in a sum and multiply in a product.

        Raises `MemoryError` if it cannot fit; `round` never forms it.
        """
        if blocks := self._block_source("the expression"):
            exact: Any = [blocks.core(k) for k in range(self.ndim)]
            return self._as_result(exact)._scaled(Scaled(1.0, blocks.exponent)).evaluate()
        x = with_short_terms(self, self.dtype)
        try:
            cores = formed_cores(x._terms("the expression", False), self.dtype, self._team)
        except FloatingPointError:
            x._terms("the expression", balance=True)  # names the core at fault
            raise
        except OutOfRange:
            cores = formed_cores(x._terms("the expression", True), self.dtype, self._team)
        return self._as_result(cores)

    def with_charges(self, charges: Any, *, modulo: Any = 0, total: Any = None) -> Any:
        """As `TensorTrain.with_charges`. The expression is evaluated, unless `charges` is None."""
        if charges is not None or total is not None:
            return self.evaluate().with_charges(charges, modulo=modulo, total=total)

        def visit(node: Expression, parts: list[Expression]) -> Expression:
            is_same = all(map(operator.is_, parts, node._children))
            return node._without_charges() if is_same else node._rebuilt(parts)

        return fold(self, visit)

    def to_dense(self) -> Array:
        """The full array. Raises `MemoryError` if it cannot fit in memory."""
        require_local(self, "to_dense()")
        dense.require_array(self.shape, self.dtype)
        return dense.finished(*self._values(None), self.dtype).reshape(self.shape)

    def entries(self, indices: ArrayLike) -> Array:
        """The m entries at an ``(m, d)`` array of integer indices."""
        checked = self._team.together(
            lambda: validate.multi_indices(indices, self.shape), same=np.ndarray.tobytes
        )
        mantissas, exponents = self._values(checked)
        return ldexp_array(mantissas.astype(self.dtype), exponents)

    def __getitem__(self, index: Any) -> Any:
        require_local(self, "indexing")
        is_plain = type(index) is tuple and not any(item is ... for item in index)
        if is_plain and (found := self._absorbed(index)) is not None:
            return found
        items, new, listed = selection.full_index(index, self.shape)
        result = self._indexed(items, new)
        if listed is None:
            return result
        result = result._reduced(selection.by_lists({listed.axis: listed.rows}, result.shape))
        if not listed.goes_first:
            return result
        others = (k for k in range(result.ndim) if k != listed.axis)
        return result.evaluate().transpose(listed.axis, *others)

    def _indexed(self, items: list[int | slice], new: list[int]) -> Any:
        if not new and (found := self._absorbed(tuple(items))) is not None:
            return found
        if not any(isinstance(item, slice) for item in items):
            if not new:
                return self.entries([items])[0]  # type: ignore[arg-type]
            items[0], new = slice(items[0], items[0] + 1), new[1:]  # type: ignore[operator]
        result = self._reduced(selection.selection(items, self.shape))
        return result._padded(new) if new else result

    def _broadcast(self, other: Expression) -> Expression:
        if self.shape == other.shape or self._team.is_distributed or other._team.is_distributed:
            return self
        repeats = selection.broadcast(self.shape, other.shape)
        return self._reduced(repeats) if repeats else self

    def sum(self, axis: Axes = None, *, weights: Iterable[ArrayLike] | None = None) -> Any:
        """The sum over some modes, or a number if none is left.

        `weights` has one vector per summed axis, in the order of `axis`.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.ones((2, 3))
        >>> (x * x).sum(0, weights=[[1, 10]]).to_dense()
        array([11., 11., 11.])
        """
        axes = self._team.together(lambda: validate.axes(axis, self.ndim), same=list)
        summed = set(axes)
        picks = tuple(... if k in summed else slice(None) for k in range(self.ndim))
        if weights is None and (found := self._absorbed(picks)) is not None:
            return found
        reduction = self._team.together(
            lambda: selection.summation(axes, weights, self.shape, self.dtype),
            same=lambda found: [found.weight, *(f and f.matrix.tobytes() for f in found.factors)],
        )
        if reduction.kept:
            return self._reduced(reduction)
        return self._reduced(reduction._replace(kept=(0,)))._indexed([0], [])

    def mean(self, axis: Axes = None) -> Any:
        """The mean over some modes, or a number if none is left."""
        axes = self._team.together(lambda: validate.axes(axis, self.ndim), same=list)
        return self.sum(axes, weights=[np.full(self.shape[k], 1 / self.shape[k]) for k in axes])

    def conj(self) -> Expression:
        """The complex conjugate."""
        return fold(
            self,
            lambda node, parts: node._rebuilt(parts, True) if node.dtype.kind == "c" else node,
            leaf=lambda node: node.dtype.kind != "c",
        )

    @property
    def real(self) -> Expression:
        """The real part, in a real dtype."""
        return Real(self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Expression:
        """The imaginary part, in a real dtype."""
        if self.dtype.kind == "c":
            return Real(self._scaled(Scaled(-1j, 0)))
        return self._ones()._scaled(Scaled(0.0, 0))

    def __repr__(self) -> str:
        kind = type(self).__name__
        return f"<lazy {kind}: shape={validate.brief(self.shape)}, dtype={self.dtype}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            text = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in ONLY_OF_TRAINS:
                text += ": it is a lazy expression. krptt.round(x) or x.evaluate() gives a train"
            raise AttributeError(text, name=name, obj=self)

    def _with(self, other: Any, symbol: str, build: Callable[[Any], T]) -> T:
        """`build` on a train or a number. On distributed trains all processes must agree."""

        def checked() -> T:
            if is_scalar(other) or (isinstance(other, Expression) and symbol in "+-*"):
                return build(other)
            if type(self._team) is Team:
                return NotImplemented  # type: ignore[no-any-return]
            raise TypeError(f"unsupported operand for {symbol}: {type(other).__name__}")

        def meaning(result: Any) -> object:
            return (
                symbol,
                result.dtype,
                as_weight(other, "") if is_scalar(other) else other._measure(),
            )

        built: T = self._team.together(checked, same=meaning)
        return built

    def _plus(self, first: Scaled, other: Any, second: Scaled) -> Expression:
        if isinstance(other, Expression):
            return Sum([(first, self._broadcast(other)), (second, other._broadcast(self))])
        constant = second.times(as_weight(other, "the constant"))
        if not constant.mantissa:  # the built-in sum starts from 0
            return self if first is ONE else self._scaled(first)
        return Sum([(first, self), (constant, self._ones())])

    def __add__(self, other: Expression | Scalar) -> Expression:
        return self._with(other, "+", lambda other: self._plus(ONE, other, ONE))

    __radd__ = __add__

    def __sub__(self, other: Expression | Scalar) -> Expression:
        return self._with(other, "-", lambda other: self._plus(ONE, other, MINUS_ONE))

    def __rsub__(self, other: Scalar) -> Expression:
        return self._with(other, "-", lambda other: self._plus(MINUS_ONE, other, ONE))

    def __neg__(self) -> Expression:
        return self * -1

    def __pos__(self) -> Expression:
        return self

    def _times(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            return Hadamard(self._broadcast(other), other._broadcast(self))
        return self._scaled(as_weight(other, "the factor"))

    def __mul__(self, other: Expression | Scalar) -> Expression:
        return self._with(other, "*", self._times)

    def __rmul__(self, other: Scalar) -> Expression:
        return self.__mul__(other)

    def __truediv__(self, other: Scalar) -> Expression:
        if isinstance(other, Expression):
            return other.__rtruediv__(self)
        return self._with(other, "/", lambda other: self._scaled(reciprocal(other)))

    if not TYPE_CHECKING:

        def __rtruediv__(self, other):
            if not (is_scalar(other) or isinstance(other, Expression)):
                return NotImplemented
            raise TypeError(
                "unsupported operand for /: a quotient by a train is no exact train. "
                "Use krptt.entrywise(lambda a, b: a / b, x, y), or call to_dense() first"
            )

    def _power(self, exponent: Any) -> Expression:
        count = whole_exponent(exponent, "; krptt.entrywise takes any function")
        result: Expression = self if count else self._ones().astype(self.dtype)
        for bit in f"{count:b}"[1:]:
            result = Hadamard(result, result)
            result = Hadamard(result, self) if bit == "1" else result
        return result

    def __pow__(self, other: Integer) -> Expression:
        return self._with(other, "**", self._power)


def as_expression(value: object, name: str) -> Expression:
    if isinstance(value, Expression):
        return value
    raise validate.not_a_train(value, name)


def leading_train(parts: Sequence[Expression]) -> Expression:
    for part in parts:
        if (train := part._leading_train())._has_blocks:
            return train
    return parts[0]._leading_train()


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
        self._lead = leading_train([part for _, part in parts])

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

    def _log_amplifications(self, order: float) -> list[float]:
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
        combine = Recipe((pkgutil.resolve_name, ("krptt:linear_combination",)))
        return operator.call, (combine, parts, [1] * len(parts))


class Hadamard(Expression):
    """An entrywise product."""

    __slots__ = ("first", "second")

    def __init__(self, first: Expression, second: Expression) -> None:
        check_operands(first, second, "multiply")
        dtype, depth = np.promote_types(first.dtype, second.dtype), max(first._depth, second._depth)
        super().__init__(first.shape, dtype, first._team, depth + 1)
        self.first, self.second, self._lead = first, second, leading_train((first, second))

    @property
    def _children(self) -> Sequence[Expression]:
        return self.first, self.second

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return Hadamard(*children)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        first, second = self.first._as_factor(leaves), self.second._as_factor(leaves)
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

    def __init__(
        self, operand: Expression, shape: tuple[int, ...], dtype: DType, team: Team | None = None
    ) -> None:
        super().__init__(shape, dtype, team or operand._team, operand._depth + 1)
        self.operand, self._lead = operand, operand._leading_train()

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
        team = reduction.team(operand._team).of_modes(reduction.kept)
        super().__init__(
            operand, reduction.shape(operand.shape), reduction.dtype(operand.dtype), team
        )
        self.reduction = reduction

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return Reduced(children[0], self.reduction.conj() if conjugate else self.reduction)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        reduction, x = self.reduction, self.operand
        factors, team = reduction.local_factors(x._team), reduction.team(x._team)
        layout = factors, reduction.kept, reduction.sizes(x.shape), self.dtype, team
        return [
            (weight.times(reduction.weight), reduced(term, *layout, leaves))
            for weight, term in x._lower(leaves, True)
        ]

    def _sends(self) -> bool:
        return True

    def _log_amplifications(self, order: float) -> list[float]:
        bounds = (math.log(f.norm_bound(order) or 1e-300) for f in self.reduction.factors if f)
        return [math.fsum(bounds) + self.reduction.weight.log()]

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
