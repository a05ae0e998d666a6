"""Linear operators in train form."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from . import _dense
from . import _validate as validate
from ._expression import Expression, Product, as_expression
from ._types import Array, DType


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

    def _describe(self, detail: str) -> str:
        return (
            f"{type(self).__name__}(output_shape={validate.brief(self.output_shape)}, "
            f"input_shape={validate.brief(self.input_shape)}, {detail}, dtype={self.dtype})"
        )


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

    def to_dense(self) -> Array:
        """The matrix that acts on ``x.to_dense().ravel()``."""
        dense: Array = _dense.expand(self._merged_cores()).reshape(1, 1, -1)
        for out, inp in zip(self.output_shape, self.input_shape, strict=True):
            rows, columns, _ = dense.shape
            dense = dense.reshape(rows, columns, out, -1).swapaxes(1, 2)
            dense = dense.reshape(rows * out, columns * inp, -1)
        return dense.reshape(math.prod(self.output_shape), -1)
