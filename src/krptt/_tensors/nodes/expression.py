"""What trains and lazy expressions have in common, and the nodes that their methods build.

A node only holds its operands. What is computed from a node is in `lowering/`. The nodes derive
from `Expression`, and its methods build them, so they share this module.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import validate
from ..._base.types import Array, Axes, DType, Integer, Scalar
from ..._base.validate import check_shapes, is_scalar, require_local
from ..._contraction.scaling import ONE, Scaled
from ..._contraction.terms.merged import Padded
from ..._kernels.threads.team import Team
from . import late, selection
from .numpy_protocol import NumpyProtocol
from .scalars import (
    PickledProduct,
    as_weight,
    reciprocal,
    weighted_dtype,
    whole_exponent,
)
from .tree import fold, public

if TYPE_CHECKING:
    from .late import Charges, TensorTrain

T = TypeVar("T")

MINUS_ONE = Scaled(-1.0, 0)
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
    _lead: TensorTrain  # only lazy nodes have one: see `_leading_train`

    def __init__(self, shape: tuple[int, ...], dtype: DType, team: Team, depth: int = 0) -> None:
        self._shape, self._dtype, self._team, self._depth = shape, dtype, team, depth

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        super().__setstate__(state)
        if self._depth:
            self._lead = leading_train(self._children)

    @property
    def _children(self) -> Sequence[Expression]:
        return ()

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        """This node on other children; with `conjugate`, its own numbers are conjugated."""
        raise NotImplementedError

    def _leading_train(self) -> TensorTrain:
        """The train that results are made like: the first with charges, or else the first."""
        return self._lead

    def _scaled(self, weight: Scaled) -> Expression:
        return Sum([(weight, self)])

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
        return late.charges_of(self)

    def evaluate(self) -> TensorTrain:
        """Form the exact train. Ranks add in a sum and multiply in a product.

        Raises `MemoryError` if it cannot fit; `round` never forms it.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.ones((2, 3))
        >>> (x + x * x).evaluate().ranks
        (1, 2, 1)
        """
        return late.evaluate(self)

    def with_charges(self, charges: Any, *, modulo: Any = 0, total: Any = None) -> Any:
        """As `TensorTrain.with_charges`. The expression is evaluated, unless `charges` is None.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.from_vectors([[0, 1]] * 3)
        >>> (x + x).with_charges([[0, 1]] * 3).charges.total
        3
        """
        if charges is not None or total is not None:
            return self.evaluate().with_charges(charges, modulo=modulo, total=total)
        return late.without_charges(self)

    def to_dense(self) -> Array:
        """The full array. Raises `MemoryError` if it cannot fit in memory.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.from_vectors([[1, 2], [10, 20]]).to_dense()
        array([[10., 20.],
               [20., 40.]])
        """
        require_local(self, "to_dense()")
        return late.dense_array(self)

    def entries(self, indices: ArrayLike) -> Array:
        """The m entries at an ``(m, d)`` array of integer indices.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.from_vectors([[1, 2], [10, 20, 30]])
        >>> x.entries([[0, 0], [1, 2]])
        array([10., 60.])
        """
        checked = self._team.together(
            lambda: validate.multi_indices(indices, self.shape), same=np.ndarray.tobytes
        )
        return late.entries_at(self, checked)

    def __getitem__(self, index: Any) -> Any:
        require_local(self, "indexing")
        return late.item(self, index)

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
        return late.summed(self, axes, weights)

    def mean(self, axis: Axes = None) -> Any:
        """The mean over some modes, or a number if none is left.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.from_vectors([[1, 3], [10, 20]])
        >>> x.mean(0).to_dense()
        array([20., 40.])
        """
        axes = self._team.together(lambda: validate.axes(axis, self.ndim), same=list)
        return self.sum(axes, weights=[np.full(self.shape[k], 1 / self.shape[k]) for k in axes])

    def conj(self) -> Expression:
        """The complex conjugate.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.ones((2, 3))
        >>> complex((1j * x + x).conj()[0, 0])
        (1-1j)
        """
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
        return late.ones_like(self)._scaled(Scaled(0.0, 0))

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
                as_weight(other, "") if is_scalar(other) else late.size_of(other),
            )

        built: T = self._team.together(checked, same=meaning)
        return built

    def _plus(self, first: Scaled, other: Any, second: Scaled) -> Expression:
        if isinstance(other, Expression):
            x, y = _in_one_shape(self, other)
            return Sum([(first, x), (second, y)])
        constant = second.times(as_weight(other, "the constant"))
        if not constant.mantissa:  # the built-in sum starts from 0
            return self if first is ONE else self._scaled(first)
        return Sum([(first, self), (constant, late.ones_like(self))])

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
            return Hadamard(*_in_one_shape(self, other))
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
        result: Expression = self if count else late.ones_like(self).astype(self.dtype)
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


def check_operands(x: Expression, y: Expression, action: str) -> None:
    check_shapes(x.shape, y.shape, action)
    if x._team is not y._team and x._team != y._team:
        raise ValueError(
            f"cannot {action} trains that are distributed differently: both must be local, "
            "or split in the same way over the same communicator"
        )


def _in_one_shape(x: Expression, y: Expression) -> tuple[Expression, Expression]:
    if x.shape == y.shape or x._team.is_distributed or y._team.is_distributed:
        return x, y
    return late.broadcast(x, y.shape), late.broadcast(y, x.shape)


def leading_train(parts: Sequence[Expression]) -> TensorTrain:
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

    def _recipe(self) -> tuple[Any, ...]:
        parts = [PickledProduct(*term) for term in self.terms]
        return operator.call, (public("linear_combination"), parts, [1] * len(parts))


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

    def _recipe(self) -> tuple[Any, ...]:
        return getattr, (self.operand, "real")


class Reduced(Unary):
    """Slices of modes, or sums over modes. A mode that is indexed or summed away is removed."""

    __slots__ = ("reduction",)

    def __init__(self, operand: Expression, reduction: selection.Reduction) -> None:
        team = reduction.team(operand._team).of_modes(reduction.kept)
        super().__init__(
            operand, reduction.shape(operand.shape), reduction.dtype(operand.dtype), team
        )
        self.reduction = reduction

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Expression:
        return Reduced(children[0], self.reduction.conj() if conjugate else self.reduction)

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

    def _recipe(self) -> tuple[Any, ...]:
        index = Padded.spread([slice(None)] * self.operand.ndim, self.places, None)
        return operator.getitem, (self.operand, tuple(index))
