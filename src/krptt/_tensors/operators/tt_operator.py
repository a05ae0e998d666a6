"""The TT operator."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._base import validate
from ..._base.hardware import DENSE_MODE
from ..._base.memory import require_memory
from ..._base.report import RoundInfo
from ..._base.types import Array, Caps, Integer
from ..._base.validate import require_local
from ..._contraction.cores.balance import balanced_if_needed
from ..._contraction.dense.sliced import Axis, Sliced
from ..._contraction.dense.sparse import decompose_sparse
from ..._contraction.dense.streamed import checked_source, decompose_array
from ..._contraction.terms.factors import Diagonal, Edge
from ..._contraction.terms.graph import Graph
from ..._kernels.native import largest, read_only
from ..nodes.expression import Expression, as_expression
from ..nodes.operator import Operator, Shape, StoredOperator
from ..nodes.tree import public
from ..trains.tolerances import dense_goal, report
from ..trains.train import TensorTrain


class TTOperator(StoredOperator):
    """An immutable TT matrix, or matrix product operator (MPO).

    ``A @ x``, ``A + B``, ``A - B``, ``c * A`` and ``A @ B`` are lazy, also with a
    `KroneckerOperator`. `round` turns any such operator into a `TTOperator`.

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
    _shares_cores = True  # with the user

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._cores = validate.chain(cores, modes=2)
        _, outputs, inputs, _ = zip(*(core.shape for core in self._cores), strict=True)
        super().__init__(outputs, inputs, self._cores[0].dtype)

    def _recipe(self) -> tuple[Any, ...]:
        return TTOperator, (self._cores,)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._describe(f'ranks={validate.brief_ranks(self.ranks)}')})"
        )

    @property
    def cores(self) -> Sequence[Array]:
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
        return [core.reshape(core.shape[0], -1, core.shape[3]) for core in self._cores]

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
        if not (transpose or (conjugate and self.dtype.kind == "c")):
            return self
        cores = (core.conj() if conjugate else core for core in self._cores)
        return TTOperator(core.swapaxes(1, 2) if transpose else core for core in cores)

    @staticmethod
    def eye(shape: Sequence[Integer], *, dtype: DTypeLike = np.float64) -> TTOperator:
        """The identity on trains of this shape. Like `diag`, it suits modes of any size.

        Examples
        --------
        >>> import krptt
        >>> float(krptt.TTOperator.eye((2, 3)).trace())
        6.0
        """
        target = validate.requested_dtype(dtype)
        return TTOperator.diag(TensorTrain.ones(shape, dtype=target))

    @staticmethod
    def diag(x: Expression) -> TTOperator:
        """The operator that multiplies entrywise by x. An expression is evaluated first.

        On long modes only the diagonals are stored. Products, norms and solvers use those, and
        the square `cores` are formed when they are asked for.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.from_vectors([[1, 2], [1, 10]])
        >>> krptt.TTOperator.diag(x).to_dense().diagonal()
        array([ 1., 10.,  2., 20.])
        """
        require_local(as_expression(x, "x"), "TTOperator.diag")
        cores = x.evaluate().cores
        if max(x.shape) > DENSE_MODE:
            return DiagonalOperator(TensorTrain([core.copy() for core in cores]))
        return TTOperator(_squares(cores))

    @overload
    @staticmethod
    def from_dense(
        a: Any,
        output_shape: Sequence[Integer],
        input_shape: Sequence[Integer] | None = ...,
        *,
        rtol: float | None = ...,
        atol: float = ...,
        max_rank: Caps | None = ...,
        full_output: Literal[False] = ...,
    ) -> TTOperator: ...
    @overload
    @staticmethod
    def from_dense(
        a: Any,
        output_shape: Sequence[Integer],
        input_shape: Sequence[Integer] | None = ...,
        *,
        rtol: float | None = ...,
        atol: float = ...,
        max_rank: Caps | None = ...,
        full_output: Literal[True],
    ) -> tuple[TTOperator, RoundInfo]: ...
    @staticmethod
    def from_dense(
        a: Any,
        output_shape: Sequence[Integer],
        input_shape: Sequence[Integer] | None = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_rank: Caps | None = None,
        full_output: bool = False,
    ) -> TTOperator | tuple[TTOperator, RoundInfo]:
        """Compress a matrix by TT-SVD.

        Parameters
        ----------
        a : 2-D array_like or SciPy sparse matrix
            A sparse matrix is never made dense. Data in a file is read in pieces, as by
            `TensorTrain.from_dense`.
        output_shape, input_shape : sequence of int
            The modes of the rows and of the columns, in C order. They are the same by default.
        rtol, atol, max_rank, full_output
            As for `round`, in the Frobenius norm of the matrix.

        Examples
        --------
        >>> import scipy.sparse, krptt
        >>> T = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1024, 1024))
        >>> max(krptt.TTOperator.from_dense(T, [2] * 10).ranks)
        3
        """
        outputs = validate.shape(output_shape, "output_shape")
        inputs = outputs if input_shape is None else validate.shape(input_shape, "input_shape")
        if len(inputs) != len(outputs):
            raise ValueError(
                f"output_shape has {len(outputs)} modes, but input_shape {len(inputs)}"
            )
        is_sparse = validate.is_sparse(a)
        a, dtype = (a, validate.working_dtype(a.dtype, "a")) if is_sparse else checked_source(a)
        if a.shape != (wanted := (math.prod(outputs), math.prod(inputs))):
            raise ValueError(f"a must have shape {wanted} for these modes, got {a.shape}")
        goal = dense_goal(rtol, atol, max_rank, len(outputs))
        if is_sparse:
            a = a.astype(dtype).tocoo()
            a.sum_duplicates()
            if largest(np.ascontiguousarray(a.data)) == math.inf:
                raise ValueError("a contains NaN or infinity")
            found = decompose_sparse(a, dtype, outputs, inputs, *goal)
        else:
            sizes = [n * m for n, m in zip(outputs, inputs, strict=True)]
            found = decompose_array(_interleaved(a, outputs, inputs), sizes, dtype, *goal)
        A, info = operator_of(found.cores, outputs, inputs), report("from_dense", found, rtol, goal)
        return (A, info) if full_output else A


class DiagonalOperator(TTOperator):
    """It holds only its diagonal. Code that does not know this class reads square `_cores`."""

    __slots__ = ("_values",)
    _shares_cores = False

    def __init__(self, values: TensorTrain) -> None:
        self._values = values
        Operator.__init__(self, values.shape, values.shape, values.dtype)

    @property
    def _cores(self) -> tuple[Array, ...]:  # type: ignore[override]
        return _squares(self._values.cores)

    @property
    def _graph(self) -> Graph:
        cores = self._values.cores
        balanced_if_needed(cores, "the operator")  # names a core that holds NaN
        edges = [
            [
                Edge(a, b, Diagonal(core[a, :, b].copy(), self.dtype, "the operator"))
                for a, b in np.ndindex(len(core), core.shape[2])
            ]
            for core in cores
        ]
        return edges, list(self.ranks)

    def _recipe(self) -> tuple[Any, ...]:
        return operator.call, (public("TTOperator.diag"), self._values)

    def __repr__(self) -> str:
        return f"TTOperator({super().__repr__().partition('(')[2]}"

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._values.ranks

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def _flipped_node(
        self, parts: list[Operator], transpose: bool, conjugate: bool
    ) -> StoredOperator:
        return DiagonalOperator(self._values.conj()) if conjugate else self


def _squares(cores: Sequence[Array]) -> tuple[Array, ...]:
    size = sum(core.nbytes * core.shape[1] for core in cores)
    require_memory(size, "the cores of a diagonal operator", "keep to products, norms and solvers")
    squares = [np.zeros((len(c), c.shape[1], *c.shape[1:]), c.dtype) for c in cores]
    for square, core in zip(squares, cores, strict=True):
        square[:, range(core.shape[1]), range(core.shape[1])] = core
    return read_only(squares)


def _interleaved(matrix: Array | Sliced, outputs: Shape, inputs: Shape) -> Array | Sliced:
    """A view in which each output index is followed by its input index, less axes of size 1."""
    axes, row_step, column_step = [], 1, 1
    for out, inp in zip(outputs[::-1], inputs[::-1], strict=True):
        axes += [Axis(inp, 1, column_step), Axis(out, 0, row_step)]
        row_step, column_step = row_step * out, column_step * inp
    axes = [axis for axis in axes[::-1] if axis.size > 1] or axes[:1]
    if isinstance(matrix, Sliced):
        return Sliced(matrix.source, axes)
    shape, strides = zip(*((n, step * matrix.strides[k]) for n, k, step in axes), strict=True)
    return np.lib.stride_tricks.as_strided(matrix, shape, strides, writeable=False)


def operator_of(cores: Iterable[Array], outputs: Shape, inputs: Shape) -> TTOperator:
    """From cores with modes of size out·in."""
    triples = zip(cores, outputs, inputs, strict=True)
    return TTOperator([core.reshape(len(core), out, inp, -1) for core, out, inp in triples])
