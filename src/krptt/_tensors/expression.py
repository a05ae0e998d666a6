"""Lazy sums and products of trains."""

from __future__ import annotations

import cmath
import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from .._base import validate
from .._base.types import Array, DType, Scalar
from .._contraction.lowering import Leaves, Weighted, formed_cores
from .._contraction.products import hadamard
from .._contraction.scaling import ONE, Scaled
from .._contraction.source import OutOfRange, Source
from .._kernels.team import Team

if TYPE_CHECKING:
    from .train import TensorTrain

T = TypeVar("T")

# A power of two whose reciprocal is a normal number too.
LARGEST_POWER = 1000


class Expression:
    """A tensor in train form, stored or implied: the type that krptt's functions accept.

    ``x + y``, ``x - y``, ``a * x``, ``x / a``, the entrywise ``x * y`` and ``A @ x`` only record
    their operands. A scalar can make an expression complex, but never changes its precision.
    This class is for annotations and ``isinstance``, not for subclassing.
    """

    __slots__ = ("_dtype", "_shape", "_team")
    __array_ufunc__ = None  # NumPy scalars on the left then defer to the methods below

    def __init__(self, shape: tuple[int, ...], dtype: DType, team: Team) -> None:
        self._shape, self._dtype, self._team = shape, dtype, team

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

    def evaluate(self) -> TensorTrain:
        """Form the exact train. Ranks add in a sum and multiply in a product."""
        try:
            cores = formed_cores(self._terms("the expression", False), self.dtype, self._team)
        except FloatingPointError:
            self._terms("the expression", balance=True)  # names the core at fault
            raise
        return self._as_result(cores)

    def to_dense(self) -> Array:
        """The full array. Raises `MemoryError` if it cannot fit in memory."""
        require_local(self, "to_dense()")
        return self.evaluate().to_dense()

    def _as_result(self, cores: list[Array]) -> TensorTrain:
        """A train of this expression's kind, local or distributed, from valid cores."""
        raise NotImplementedError

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        """The weighted terms. Products are distributed over sums, so each has its own scale."""
        raise NotImplementedError

    def _terms(self, name: str, balance: bool) -> Weighted:
        return self._lower(Leaves(self, name, self._team, balance), in_product=False)

    def _source(self, name: str, balanced: bool, dtype: DType | None = None) -> Source:
        dtype = self.dtype if dtype is None else dtype
        return Source(self._terms(name, balanced), self.shape, dtype, self._team, name, balanced)

    def __repr__(self) -> str:
        kind = type(self).__name__
        return f"<lazy {kind}: shape={validate.brief(self.shape)}, dtype={self.dtype}>"

    def __add__(self, other: Expression | Literal[0]) -> Expression:
        if isinstance(other, Expression):
            return Sum([(ONE, self), (ONE, other)])
        # The built-in sum starts from 0.
        return self if _is_scalar(other) and other == 0 else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: Expression) -> Expression:
        if not isinstance(other, Expression):
            return NotImplemented
        return Sum([(ONE, self), (Scaled(-1.0, 0), other)])

    def __neg__(self) -> Expression:
        return self * -1

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Expression | Scalar) -> Expression:
        if isinstance(other, Expression):
            return Hadamard(self, other)
        if not _is_scalar(other):
            return NotImplemented
        return Sum([(self._team.together(lambda: _weight(other, "the factor")), self)])

    def __rmul__(self, other: Scalar) -> Expression:
        return self.__mul__(other)

    def __truediv__(self, other: Scalar) -> Expression:
        if not _is_scalar(other):
            return NotImplemented
        return Sum([(self._team.together(lambda: _reciprocal(other)), self)])


def _is_scalar(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, numbers.Complex)


def _weight(value: Any, name: str) -> Scaled:
    if not _is_scalar(value):
        raise TypeError(f"{name} must be a number, got {type(value).__name__}")
    number = complex(value) if np.iscomplexobj(value) else float(value)
    if not cmath.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value}")
    return Scaled.of(number)


def _reciprocal(value: Any) -> Scaled:
    if value == 0:
        raise ZeroDivisionError("cannot divide a train by zero")
    return _weight(value, "the divisor").inverse()


def as_expression(value: object, name: str) -> Expression:
    if isinstance(value, Expression):
        return value
    hint = ""
    if isinstance(value, list | tuple):
        hint = "; wrap a list of cores in krptt.TensorTrain"
    elif isinstance(value, np.ndarray):
        hint = "; convert an array with krptt.TensorTrain.from_dense"
    raise TypeError(
        f"{name} must be a TensorTrain or an expression of trains, got {type(value).__name__}{hint}"
    )


def check_shapes(first: tuple[int | None, ...], second: tuple[int, ...], action: str) -> None:
    """Raise unless the shapes match. None matches any size."""
    if first == second:
        return
    shapes = f"cannot {action} shapes {validate.brief(first)} and {validate.brief(second)}"
    if len(first) != len(second):
        raise ValueError(f"{shapes}: {len(first)} modes against {len(second)}")
    for k, (n, m) in enumerate(zip(first, second, strict=True)):
        if n is not None and n != m:
            raise ValueError(f"{shapes}: mode {k} has sizes {n} and {m}")


def check_operands(x: Expression, y: Expression, action: str) -> None:
    check_shapes(x.shape, y.shape, action)
    if x._team is not y._team and x._team != y._team:
        raise ValueError(
            f"cannot {action} trains that are distributed differently: both must be local, "
            "or split in the same way over the same communicator"
        )


class Sum(Expression):
    """A flat weighted sum: no term is itself a Sum."""

    __slots__ = ("terms",)

    def __init__(self, parts: list[tuple[Scaled, Expression]]) -> None:
        first = parts[0][1]
        dtype = first.dtype
        terms: list[tuple[Scaled, Expression]] = []
        for weight, part in parts:
            check_operands(first, part, "add")
            dtype = np.promote_types(dtype, part.dtype)
            if isinstance(weight.mantissa, complex):
                dtype = np.promote_types(dtype, np.complex64)
            if not isinstance(part, Sum):
                terms.append((weight, part))
            elif weight is ONE:
                terms += part.terms
            else:
                terms += [(weight.times(inner), term) for inner, term in part.terms]
        super().__init__(first.shape, dtype, first._team)
        self.terms: tuple[tuple[Scaled, Expression], ...] = tuple(terms)

    def _as_result(self, cores: list[Array]) -> TensorTrain:
        return self.terms[0][1]._as_result(cores)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return [
            (weight if inner is ONE else weight.times(inner), term)
            for weight, part in self.terms
            for inner, term in part._lower(leaves, in_product)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        parts = [_PickledPower(part, weight.exponent) for weight, part in self.terms]
        return linear_combination, (parts, [weight.mantissa for weight, _ in self.terms])


class _PickledPower:
    """Unpickles as x · 2**exponent, through factors that are in the floating-point range."""

    def __init__(self, x: Expression, exponent: int) -> None:
        count, rest = divmod(abs(exponent), LARGEST_POWER)
        base = 2.0 if exponent > 0 else 0.5
        self.x, self.factors = x, [base**rest, *[base**LARGEST_POWER] * count]

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.reduce, (operator.mul, self.factors, self.x)


class Hadamard(Expression):
    """An entrywise product."""

    __slots__ = ("first", "second")

    def __init__(self, first: Expression, second: Expression) -> None:
        check_operands(first, second, "multiply")
        super().__init__(first.shape, np.promote_types(first.dtype, second.dtype), first._team)
        self.first, self.second = first, second

    def _as_result(self, cores: list[Array]) -> TensorTrain:
        return self.first._as_result(cores)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        first, second = self.first._lower(leaves, True), self.second._lower(leaves, True)
        return [(a.times(b), hadamard(s, t)) for a, s in first for b, t in second]

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (self.first, self.second)


def with_source(
    x: Expression, name: str, action: Callable[[Source], T], dtype: DType | None = None
) -> T:
    """Run `action` on x as it is, and again on balanced cores if it turns out to need them."""
    try:
        return action(x._source(name, False, dtype))
    except OutOfRange:
        pass
    return action(x._source(name, True, dtype))


def require_local(x: Expression, action: str) -> None:
    if type(x._team) is not Team:
        raise NotImplementedError(
            f"{action} is not supported on distributed trains: gather() the train first"
        )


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
                (_weight(factor, f"weights[{j}]"), as_expression(part, f"terms[{j}]"))
                for j, (factor, part) in enumerate(zip(factors, parts, strict=True))
            ]
        )

    return as_expression(parts[0], "terms[0]")._team.together(build)


def from_log(x: Expression, log_factor: float) -> Expression:
    """x · exp(log_factor), even where the factor is beyond the floating-point range."""
    exponent = math.floor(log_factor / math.log(2))
    return Sum([(Scaled(math.exp(log_factor - exponent * math.log(2)), exponent), x)])
