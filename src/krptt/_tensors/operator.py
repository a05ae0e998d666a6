"""What every linear operator has, and the lazy sums and products of operators."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from .._base import validate
from .._base.memory import require_memory
from .._base.types import Array, DType, Integer, Scalar
from .._base.validate import check_shapes, is_scalar
from .._contraction.dense import entries as dense
from .._contraction.scaling import ONE, Scaled
from .._contraction.terms.lowering import Leaves, Weighted
from .expression import BYTES_PER_NODE, MINUS_ONE, Expression, Sum, Unary, as_expression
from .numpy_protocol import NumpyProtocol
from .scalars import PickledProduct, as_weight, reciprocal, weighted_dtype, whole_exponent
from .tree import MAX_DEPTH, Size, fold

if TYPE_CHECKING:
    from .train import TensorTrain
    from .tt_operator import TTOperator

V = TypeVar("V")
Shape = tuple[Any, ...]  # None stands for a mode on which the operator is an identity of any size
# A train of entries, or None for the identity, and the mode sizes of its rows.
Entries = tuple[Expression | None, Shape]


class Operator(NumpyProtocol):
    """Mode sizes, a dtype, and the lazy ``A @ x``, ``A + B``, ``c * A``, ``A @ B``, ``A ** n``."""

    __slots__ = ("_dtype", "_input_shape", "_output_shape")
    _is_tensor = False
    _is_diagonal = False  # True only where that is known without a look at the entries

    def __init__(self, outputs: Shape, inputs: Shape, dtype: DType, depth: int = 0) -> None:
        self._output_shape, self._input_shape = outputs, inputs
        self._dtype, self._depth = dtype, depth

    def _flipped_node(self, parts: list[Operator], transpose: bool, conjugate: bool) -> Operator:
        """`_flipped`, given that of its parts."""
        raise NotImplementedError

    def _flipped(self, transpose: bool, conjugate: bool) -> Operator:
        result: Operator = fold(self, lambda A, parts: A._flipped_node(parts, transpose, conjugate))
        return result

    def _act(
        self,
        start: V,
        multiply: Callable[[StoredOperator, V], V],
        add: Callable[[list[tuple[Scaled, V]]], V],
    ) -> V:
        """This operator times `start`, whatever that is, without recursion."""

        def steps(node: Any, value: V) -> Generator[tuple[Operator, V], V, V]:
            if isinstance(node, OperatorProduct):
                return (yield node.left, (yield node.right, value))
            if isinstance(node, StoredOperator):
                return multiply(node, value)
            terms = []
            for weight, part in node.parts:
                terms.append((weight, (yield part, value)))
            return add(terms)

        stack, value = [steps(self, start)], None
        while stack:
            try:
                stack.append(steps(*stack[-1].send(value)))  # type: ignore[arg-type]
                value = None
            except StopIteration as end:
                value = end.value
                stack.pop()
        return value  # type: ignore[return-value]

    def _apply(self, x: Expression) -> Expression:
        return self._act(x, Product, Sum)

    def _train(self, inputs: Shape, dtype: DType) -> Expression:
        """As a train with modes of size out·in. Each part is formed in the precision of `dtype`."""
        precision = np.finfo(dtype).dtype

        def multiply(part: StoredOperator, right: Entries) -> Entries:
            train, middle = right
            outputs = filled(part.output_shape, middle)
            if train is None:
                return part._entries(middle, precision), outputs
            return part._formed(middle, precision)._left_of(train, inputs), outputs

        def add(terms: list[tuple[Scaled, Any]]) -> Entries:
            return Sum([(weight, train) for weight, (train, _) in terms]), terms[0][1][1]

        identity: Entries = None, inputs
        train = self._act(identity, multiply, add)[0]
        assert train is not None
        return train

    def _outline(self, parts: list[object]) -> object:
        """What processes must agree on to take the same steps with it."""
        return type(self).__name__, self.dtype, parts

    def _scaled(self, weight: Scaled) -> Operator:
        return OperatorSum([(weight, self)])

    def _sized_inputs(self, name: str) -> Shape:
        validate.require_sizes(self.input_shape, name)
        return self.input_shape

    def _as_train(self, name: str) -> Expression:
        return self._train(self._sized_inputs(name), self.dtype)

    @property
    def output_shape(self) -> Shape:
        """The mode sizes of ``A @ x``."""
        return self._output_shape

    @property
    def input_shape(self) -> Shape:
        """The mode sizes of ``x`` in ``A @ x``."""
        return self._input_shape

    @property
    def ndim(self) -> int:
        """The number of modes, d."""
        return len(self._input_shape)

    @property
    def dtype(self) -> DType:
        """float32, float64, complex64 or complex128."""
        return self._dtype

    @property
    def T(self) -> Operator:
        """The transpose."""
        return self._flipped(True, False)

    @property
    def H(self) -> Operator:
        """The conjugate transpose."""
        return self._flipped(True, True)

    def conj(self) -> Operator:
        """The complex conjugate.

        Examples
        --------
        >>> import krptt
        >>> complex((2j * krptt.TTOperator.eye([3])).conj().trace())
        -6j
        """
        return self._flipped(False, True)

    def _diagonal(self, shape: Shape, precision: DType) -> Expression:
        return self._train(shape, precision)[tuple(slice(None, None, n + 1) for n in shape)]  # type: ignore[no-any-return]

    def _lazy_diagonal(self) -> Expression:
        shape = self._sized_inputs("the operator")
        check_shapes(self.output_shape, shape, "take the diagonal with output and input")
        return self._diagonal(shape, np.finfo(self.dtype).dtype)

    def diagonal(self) -> TensorTrain:
        """The diagonal entries, as a train. The operator must be square on every mode.

        Examples
        --------
        >>> import krptt
        >>> krptt.KroneckerOperator([[[[1, 2], [3, 4]], [[10]]]]).diagonal().to_dense().ravel()
        array([10., 40.])
        """
        return self._lazy_diagonal().evaluate()

    def trace(self) -> Any:
        """The sum of the diagonal. Beyond the floating-point range, use `log_vdot` with ``eye``.

        Examples
        --------
        >>> import krptt
        >>> float(krptt.TTOperator.eye([2, 8]).trace())
        16.0
        """
        return self._lazy_diagonal().sum()

    def to_dense(self) -> Array:
        """The matrix that acts on ``x.to_dense().ravel()``."""
        train = self._as_train("the operator")
        dense.require_array([math.prod(train.shape)], self.dtype)
        matrix: Array = dense.finished(*train._values(None), self.dtype).reshape(1, 1, -1)
        for out, inp in zip(self.output_shape, self.input_shape, strict=True):
            rows, columns, _ = matrix.shape
            matrix = matrix.reshape(rows, columns, out, -1).swapaxes(1, 2)
            matrix = matrix.reshape(rows * out, columns * inp, -1)
        return matrix.reshape(math.prod(self.output_shape), -1)

    @overload
    def __matmul__(self, x: Operator) -> Operator: ...
    @overload
    def __matmul__(self, x: Expression) -> Expression: ...
    def __matmul__(self, x: Operator | Expression) -> Operator | Expression:
        if isinstance(x, Operator):
            return OperatorProduct(self, x)

        def check() -> object:
            check_shapes(self.input_shape, x.shape, "form A @ x with input and train")
            return x._team.is_distributed and fold(self, lambda A, parts: A._outline(parts))

        as_expression(x, "x in A @ x")._team.together(check, same=lambda outline: outline)
        return (x._leading_train()._prepared(self) if self._depth else self)._apply(x)

    def __add__(self, other: Operator | int) -> Operator:
        if isinstance(other, Operator):
            return OperatorSum([(ONE, self), (ONE, other)])
        if is_scalar(other) and other != 0:
            raise TypeError(
                "cannot add a number to an operator: add a multiple of TTOperator.eye, "
                "or call to_dense() first"
            )
        return self if is_scalar(other) else NotImplemented  # the built-in sum starts from 0

    __radd__ = __add__

    def __sub__(self, other: Operator) -> Operator:
        return self + -other if isinstance(other, Operator) or is_scalar(other) else NotImplemented

    def __rsub__(self, other: Operator) -> Operator:
        return -self + other

    def __neg__(self) -> Operator:
        return OperatorSum([(MINUS_ONE, self)])

    def __pos__(self) -> Operator:
        return self

    def __mul__(self, other: Scalar) -> Operator:
        if isinstance(other, Operator | Expression):
            raise TypeError(
                "* scales an operator by a number; write A @ B, A @ x or use to_dense()"
            )
        if not is_scalar(other):
            return NotImplemented
        return OperatorSum([(as_weight(other, "the factor"), self)])

    __rmul__ = __mul__

    def __truediv__(self, other: Scalar) -> Operator:
        return OperatorSum([(reciprocal(other), self)]) if is_scalar(other) else NotImplemented

    def __pow__(self, other: Integer) -> Operator:
        if not is_scalar(other):
            return NotImplemented
        count = whole_exponent(other, "; krptt.amen solves with an operator")
        check_shapes(self.output_shape, self.input_shape, "form A ** n with output and input")
        # Each product with it has that many nodes.
        require_memory(count * BYTES_PER_NODE, f"A ** {count}", "round() lower powers first")
        result = self if count else self._identity(self.input_shape, self.dtype)
        for bit in f"{count:b}"[1:]:
            result = result @ result @ self if bit == "1" else result @ result
        return result

    def _identity(self, shape: Shape, dtype: DType) -> Operator:
        first = self
        while first._children:
            first = first._children[0]
        return first._identity(shape, dtype)

    def _describe(self, *details: str) -> str:
        shapes = validate.brief(self.output_shape), validate.brief(self.input_shape)
        parts = f"output_shape={shapes[0]}", f"input_shape={shapes[1]}", *details
        return f"{', '.join(parts)}, dtype={self.dtype}"

    def __repr__(self) -> str:
        return f"<lazy {type(self).__name__}: {self._describe()}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            text = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in ("cores", "ranks", "nbytes", "evaluate"):
                text += "; krptt.round(A) gives a TTOperator, which has cores"
            raise AttributeError(text, name=name, obj=self)


class StoredOperator(Operator):
    """One that holds cores or factors, and so lowers a product with it to terms."""

    __slots__ = ("_blocks",)  # those that were found last, with what they were found from
    _blocks: tuple[object, Any]
    # Whether its matrices were given one by one, so that none is round-off as a whole.
    _has_true_factors = False

    def _apply(self, x: Expression) -> Expression:
        return Product(self, x)

    def _entries(self, inputs: Shape, precision: DType) -> Expression:
        """As a train with modes of size out·in, in at least this precision."""
        raise NotImplementedError

    def _formed(self, inputs: Shape, precision: DType) -> TTOperator:
        raise NotImplementedError

    def _lower(self, leaves: Leaves, product: Product) -> Weighted:
        raise NotImplementedError

    def _rank(self) -> int:
        raise NotImplementedError

    def _log_norm_bound(self, order: float) -> float:
        """Of its 2-norm or its ∞-norm as a matrix."""
        raise NotImplementedError


class Product(Unary):
    """An operator applied to an expression."""

    __slots__ = ("operator",)

    def __init__(self, operator: StoredOperator, operand: Expression) -> None:
        shape = filled(operator.output_shape, operand.shape)
        dtype = np.promote_types(operator.dtype, operand.dtype)
        super().__init__(operand, shape, dtype, operand._team.resized(shape))
        self.operator = operator

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return self.operator._flipped_node([], False, conjugate)._apply(children[0])

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return self.operator._lower(leaves, self)

    def _sends(self) -> bool:
        return True

    def _size(self, parts: list[Size]) -> Size:
        return parts[0].times(Size(self.operator._rank(), 1, 1))

    def _log_amplifications(self, order: float) -> list[float]:
        return [self.operator._log_norm_bound(order)]

    def _recipe(self) -> tuple[Any, ...]:
        return operator.matmul, (self.operator, self.operand)


def filled(*shapes: Shape) -> Shape:
    """For each mode, the first size that is not None."""
    if None not in shapes[0]:
        return shapes[0]
    return tuple(next((n for n in sizes if n), None) for sizes in zip(*shapes, strict=True))


class OperatorSum(Operator):
    """A flat weighted sum."""

    __slots__ = ("parts",)

    def __init__(self, parts: Iterable[tuple[Scaled, Operator]]) -> None:
        given = list(parts)
        outputs, inputs, dtype = given[0][1].output_shape, given[0][1].input_shape, np.dtype("f")
        self.parts: list[tuple[Scaled, Operator]] = []
        for weight, part in given:
            check_shapes(inputs, part.input_shape, "add operators with input")
            both = filled(inputs, part.input_shape)
            outputs, inputs = filled(outputs, both), both
            check_shapes(outputs, filled(part.output_shape, both), "add operators with output")
            dtype = weighted_dtype(np.promote_types(dtype, part.dtype), weight)
            inner = part.parts if isinstance(part, OperatorSum) else [(ONE, part)]
            self.parts += inner if weight is ONE else [(weight.times(w), p) for w, p in inner]
        depth = max(part._depth + (not isinstance(part, OperatorSum)) for _, part in given)
        super().__init__(outputs, inputs, dtype, depth)

    @property
    def _children(self) -> Sequence[Operator]:
        return [part for _, part in self.parts]

    def _flipped_node(self, parts: list[Operator], transpose: bool, conjugate: bool) -> Operator:
        weights = (weight.conj() if conjugate else weight for weight, _ in self.parts)
        return OperatorSum(zip(weights, parts, strict=True))

    def _outline(self, parts: list[object]) -> object:
        return [weight for weight, _ in self.parts], parts

    def _diagonal(self, shape: Shape, precision: DType) -> Expression:
        return Sum([(weight, part._diagonal(shape, precision)) for weight, part in self.parts])

    def _recipe(self) -> tuple[Any, ...]:
        return functools.reduce, (operator.add, [PickledProduct(*part) for part in self.parts])


class OperatorProduct(Operator):
    """``left @ right``."""

    __slots__ = ("left", "right")

    def __init__(self, left: Operator, right: Operator) -> None:
        check_shapes(left.input_shape, right.output_shape, "form A @ B with input and output")
        outputs = filled(left.output_shape, right.output_shape)
        inputs = filled(right.input_shape, left.input_shape)
        dtype, depth = np.promote_types(left.dtype, right.dtype), max(left._depth, right._depth)
        super().__init__(outputs, inputs, dtype, depth + 1)
        self.left, self.right = left, right

    @property
    def _children(self) -> Sequence[Operator]:
        return self.left, self.right

    def _flipped_node(self, parts: list[Operator], transpose: bool, conjugate: bool) -> Operator:
        return OperatorProduct(*parts[:: -1 if transpose else 1])

    def _diagonal(self, shape: Shape, precision: DType) -> Expression:
        if self._depth > MAX_DEPTH or not (self.left._is_diagonal or self.right._is_diagonal):
            return super()._diagonal(shape, precision)
        return self.left._diagonal(shape, precision) * self.right._diagonal(shape, precision)

    def _recipe(self) -> tuple[Any, ...]:
        return operator.matmul, (self.left, self.right)


def as_tensor(value: object, name: str) -> Expression:
    """An expression as it is, and an operator as the train of its entries."""
    return value._as_train(name) if isinstance(value, Operator) else as_expression(value, name)
