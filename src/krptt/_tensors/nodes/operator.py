"""What every linear operator has, and the lazy sums and products of operators."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ..._base import validate
from ..._base.memory import require_memory
from ..._base.types import Array, DType, Integer, Scalar
from ..._base.validate import check_shapes, is_scalar
from ..._contraction.scaling import ONE, Scaled
from . import late
from .expression import (
    BYTES_PER_NODE,
    MINUS_ONE,
    Expression,
    Unary,
    as_expression,
)
from .numpy_protocol import NumpyProtocol
from .scalars import (
    PickledProduct,
    as_weight,
    reciprocal,
    weighted_dtype,
    whole_exponent,
)
from .tree import fold

if TYPE_CHECKING:
    from .late import Charges, TensorTrain, TTOperator

V = TypeVar("V")
Shape = tuple[Any, ...]  # None stands for a mode on which the operator is an identity of any size


class Operator(NumpyProtocol):
    """A linear map on trains, stored or implied: the type that krptt's functions accept.

    `TTOperator` and `KroneckerOperator` are operators. So are the results of ``A + B``, ``c * A``,
    ``A @ B`` and ``A ** n``, which only record their operands. ``A @ x`` is an `Expression` if x
    is a train, and an array if x is an array.
    """

    __slots__ = ("_dtype", "_input_shape", "_memo", "_output_shape")
    _is_tensor = False

    def __init__(self, outputs: Shape, inputs: Shape, dtype: DType, depth: int = 0) -> None:
        self._output_shape, self._input_shape = outputs, inputs
        self._dtype, self._depth = dtype, depth
        self._memo: tuple[object, dict[object, object]] | None = None  # see `forming/memo.py`

    def _flipped_node(self, parts: list[Operator], transpose: bool, conjugate: bool) -> Operator:
        """This node transposed or conjugated, given its `parts` after the same change."""
        raise NotImplementedError

    def _flipped(self, transpose: bool, conjugate: bool) -> Operator:
        result: Operator = fold(self, lambda A, parts: A._flipped_node(parts, transpose, conjugate))
        return result

    def _scaled(self, weight: Scaled) -> Operator:
        return OperatorSum([(weight, self)])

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

    def diagonal(self) -> TensorTrain:
        """The diagonal entries, as a train. The operator must be square on every mode.

        Examples
        --------
        >>> import krptt
        >>> krptt.KroneckerOperator([[[[1, 2], [3, 4]], [[10]]]]).diagonal().to_dense().ravel()
        array([10., 40.])
        """
        return late.lazy_diagonal(self).evaluate()

    def trace(self) -> Any:
        """The sum of the diagonal. Beyond the floating-point range, use `log_vdot` with ``eye``.

        Examples
        --------
        >>> import krptt
        >>> float(krptt.TTOperator.eye([2, 8]).trace())
        16.0
        """
        return late.lazy_diagonal(self).sum()

    @property
    def charges(self) -> Charges | None:
        """None, or a record of the charges that `with_charges` has given it, as for a train.

        ``total`` is what the operator adds to the total of a train, and ``bonds`` has what the part
        on the left of each bond index adds. A sum or a product has those that `round` would keep.
        """
        return late.operator_charges(self)

    def with_charges(
        self, charges: Iterable[ArrayLike] | None, *, modulo: Integer | Sequence[Integer] = 0
    ) -> TTOperator:
        """The operator as a `TTOperator` that holds only its blocks, so that `round` keeps them.

        Parameters
        ----------
        charges, modulo
            As for `TensorTrain.with_charges`. The rows and the columns of a mode have the same
            charges. None drops them.

        Raises
        ------
        ValueError
            Unless the operator changes every total by the same amount.

        Examples
        --------
        >>> import krptt
        >>> A = krptt.KroneckerOperator([{k: [[0, 0], [1, 0]]} for k in range(3)], shape=[2] * 3)
        >>> krptt.round(A.with_charges([[0, 1]] * 3), rtol=0.1).charges.total
        1
        """
        return late.operator_with_charges(self, charges, modulo)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix, as ``scipy.sparse.linalg.aslinearoperator`` needs it."""
        columns = math.prod(sized_inputs(self, "A"))
        return math.prod(self.output_shape), columns

    def matvec(self, x: ArrayLike) -> Array:
        """``A @ x`` for an array, under the name that SciPy looks for.

        Examples
        --------
        >>> import krptt, scipy.sparse.linalg
        >>> scipy.sparse.linalg.aslinearoperator(2 * krptt.TTOperator.eye([2, 1])).matvec([1, 3])
        array([2., 6.])
        """
        return late.times_vectors(self, x)

    def rmatvec(self, x: ArrayLike) -> Array:
        """``A.H @ x`` for an array, under the name that SciPy looks for.

        Examples
        --------
        >>> import krptt
        >>> krptt.KroneckerOperator([[[[1, 2]]]]).rmatvec([3])
        array([3., 6.])
        """
        return late.times_vectors(self.H, x)

    def to_dense(self) -> Array:
        """The matrix that acts on ``x.to_dense().ravel()``.

        Examples
        --------
        >>> import krptt
        >>> krptt.KroneckerOperator([[[[0, 1], [2, 0]]]]).to_dense()
        array([[0., 1.],
               [2., 0.]])
        """
        return late.dense_matrix(self)

    @overload
    def __matmul__(self, x: Operator) -> Operator: ...
    @overload
    def __matmul__(self, x: Expression) -> Expression: ...
    @overload
    def __matmul__(self, x: Array) -> Array: ...
    def __matmul__(self, x: Operator | Expression | Array) -> Operator | Expression | Array:
        if isinstance(x, np.ndarray):
            return late.times_array(self, x)
        if isinstance(x, Operator):
            return OperatorProduct(self, x)
        return late.applied(self, as_expression(x, "x in A @ x"))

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
        result = self if count else late.identity_like(self)
        for bit in f"{count:b}"[1:]:
            result = result @ result @ self if bit == "1" else result @ result
        return result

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
    """An operator that holds cores or factors."""

    # `_blocks` remembers the blocks that were found last, and the input that they were found from.
    __slots__ = ("_blocks",)
    _blocks: tuple[object, Any]
    # Whether its matrices were given one by one, so that none is round-off as a whole.
    _has_true_factors = False

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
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
        return Product(self.operator._flipped_node([], False, conjugate), children[0])

    def _recipe(self) -> tuple[Any, ...]:
        return operator.matmul, (self.operator, self.operand)


def filled(*shapes: Shape) -> Shape:
    """For each mode, the first size that is not None."""
    if None not in shapes[0]:
        return shapes[0]
    return tuple(next((n for n in sizes if n), None) for sizes in zip(*shapes, strict=True))


class OperatorSum(Operator):
    """A flat weighted sum."""

    __slots__ = ("joined", "parts")

    def __init__(self, parts: Iterable[tuple[Scaled, Operator]]) -> None:
        given = list(parts)
        outputs, inputs, dtype = given[0][1].output_shape, given[0][1].input_shape, np.dtype("f")
        self.parts: list[tuple[Scaled, Operator]] = []
        self.joined: Operator | None = None  # the same with its Kronecker terms as one, once known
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

    def _recipe(self) -> tuple[Any, ...]:
        return operator.matmul, (self.left, self.right)


def sized_inputs(A: Operator, name: str) -> Shape:
    """The input shape, which must have a size for every mode."""
    validate.require_sizes(A.input_shape, name)
    return A.input_shape


def act(
    A: Operator,
    start: V,
    multiply: Callable[[StoredOperator, V], V],
    add: Callable[[list[tuple[Scaled, V]]], V],
) -> V:
    """A times `start`, which may be any value that `multiply` and `add` can handle.

    It keeps its own stack, since an operator may be nested deeper than Python can recurse.
    """

    def steps(node: Operator, value: V) -> Generator[tuple[Operator, V], V, V]:
        if isinstance(node, OperatorProduct):
            return (yield node.left, (yield node.right, value))
        if isinstance(node, StoredOperator):
            return multiply(node, value)
        assert isinstance(node, OperatorSum)
        terms = []
        for weight, part in node.parts:
            terms.append((weight, (yield part, value)))
        return add(terms)

    stack, value = [steps(A, start)], None
    while stack:
        try:
            stack.append(steps(*stack[-1].send(value)))  # type: ignore[arg-type]
            value = None
        except StopIteration as end:
            value = end.value
            stack.pop()
    return value  # type: ignore[return-value]
