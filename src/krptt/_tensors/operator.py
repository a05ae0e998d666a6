"""Linear operators in train form."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.types import Array, DType
from .._contraction.dense import expand
from .._contraction.lowering import Leaves, Weighted
from .._contraction.products import Applied
from .expression import Expression, as_expression, check_shapes, require_local
from .train import TensorTrain


class Operator:
    """What every operator has: mode sizes, a dtype and the lazy product ``A @ x``."""

    __slots__ = ("_dtype", "_input_shape", "_output_shape")
    __array_ufunc__ = None

    def __init__(
        self, output_shape: tuple[Any, ...], input_shape: tuple[Any, ...], dtype: DType
    ) -> None:
        self._output_shape, self._input_shape, self._dtype = output_shape, input_shape, dtype

    @property
    def output_shape(self) -> tuple[Any, ...]:
        """The mode sizes of ``A @ x``."""
        return self._output_shape

    @property
    def input_shape(self) -> tuple[Any, ...]:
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

    def __matmul__(self, x: Expression) -> Expression:
        if isinstance(x, Operator):
            raise TypeError("operators do not multiply each other; write A @ (B @ x)")
        return Product(self, as_expression(x, "x in A @ x"))

    def _lower(self, leaves: Leaves, product: Product) -> Weighted:
        """The terms of this operator times `product.operand`."""
        raise NotImplementedError

    def _describe(self, detail: str) -> str:
        return (
            f"{type(self).__name__}(output_shape={validate.brief(self.output_shape)}, "
            f"input_shape={validate.brief(self.input_shape)}, {detail}, dtype={self.dtype})"
        )


class Product(Expression):
    """An operator applied to an expression."""

    __slots__ = ("operand", "operator")

    def __init__(self, operator: Operator, operand: Expression) -> None:
        require_local(operand, "A @ x")
        check_shapes(operator.input_shape, operand.shape, "form A @ x with input and train")
        sizes = zip(operator.output_shape, operand.shape, strict=True)
        shape = tuple(n if out is None else out for out, n in sizes)
        super().__init__(shape, np.promote_types(operator.dtype, operand.dtype), operand._team)
        self.operator, self.operand = operator, operand

    def _as_result(self, cores: list[Array]) -> TensorTrain:
        return self.operand._as_result(cores)

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return self.operator._lower(leaves, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.matmul, (self.operator, self.operand)


class TTOperator(Operator):
    """An immutable TT matrix, or matrix product operator (MPO).

    Parameters
    ----------
    cores : sequence of array_like
        Core k has shape ``(r[k], out[k], in[k], r[k + 1])``. End cores, dtypes and copying are
        as for `TensorTrain`.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> flip = krptt.TTOperator([np.eye(2)[::-1].reshape(1, 2, 2, 1)])
    >>> (flip @ krptt.TensorTrain([[1, 2]])).to_dense()
    array([2., 1.])
    """

    __slots__ = ("_cores",)

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._cores = validate.chain(cores, modes=2)
        _, outputs, inputs, _ = zip(*(core.shape for core in self._cores), strict=True)
        super().__init__(outputs, inputs, self._cores[0].dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return TTOperator, (self._cores,)

    def __repr__(self) -> str:
        return self._describe(f"ranks={validate.brief(self.ranks)}")

    @property
    def cores(self) -> tuple[Array, ...]:
        """Read-only, C-contiguous arrays of shape ``(r, out, in, r')``."""
        return self._cores

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks; the first and last are 1."""
        return (1, *(core.shape[3] for core in self._cores))

    @property
    def nbytes(self) -> int:
        """The bytes that the cores hold."""
        return sum(core.nbytes for core in self._cores)

    def _merged_cores(self) -> list[Array]:
        """The cores as those of a train with modes of size out·in."""
        return [core.reshape(core.shape[0], -1, core.shape[3]) for core in self._cores]

    def _lower(self, leaves: Leaves, product: Product) -> Weighted:
        matrix = leaves.term(self, self._merged_cores(), "operator", in_product=True)
        operand = product.operand._lower(leaves, True)
        return [(weight, Applied(matrix, product.shape, term)) for weight, term in operand]

    def to_dense(self) -> Array:
        """The matrix that acts on ``x.to_dense().ravel()``."""
        dense: Array = expand(self._merged_cores()).reshape(1, 1, -1)
        for out, inp in zip(self.output_shape, self.input_shape, strict=True):
            rows, columns, _ = dense.shape
            dense = dense.reshape(rows, columns, out, -1).swapaxes(1, 2)
            dense = dense.reshape(rows * out, columns * inp, -1)
        return dense.reshape(math.prod(self.output_shape), -1)
