"""The tensor-train container."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._base import validate
from .._base.types import Array, Integer, Ranks, Seed
from .._base.warnings import AccuracyWarning
from .._contraction import dense
from .._contraction.canonical import orthogonalize
from .._contraction.lowering import Leaves, Weighted
from .._contraction.scaling import ONE
from .._kernels.chain import read_only
from .._kernels.scale import largest
from .._kernels.team import SOLO
from .expression import Expression, require_local


class TensorTrain(Expression):
    """An immutable tensor train (TT), or matrix product state (MPS).

    Entry ``(i1, ..., id)`` is the matrix product ``cores[0][:, i1, :] ... cores[-1][:, id, :]``.

    Parameters
    ----------
    cores : sequence of array_like
        Core k has shape ``(r[k], n[k], r[k + 1])``, with ``r[0] = r[d] = 1``; the end cores may
        leave that axis out. float32, float64, complex64 and complex128 are kept, mixed dtypes
        are promoted, and integers become float64.

    Notes
    -----
    C-contiguous cores of the final dtype are **not copied**: writing to such an array later
    changes the train. The values are not read here either, so NaN or infinity is reported by
    the first function that meets it.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x = krptt.TensorTrain([np.ones((1, 2, 3)), np.ones((3, 4, 1))])
    >>> x
    TensorTrain(shape=(2, 4), ranks=(1, 3, 1), dtype=float64)
    >>> float(x[1, 2])
    3.0
    """

    __slots__ = ("_cores",)
    __iter__ = None  # __getitem__ alone would make a train look like a sequence

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._cores = validate.chain(cores, modes=1)
        super().__init__(tuple(core.shape[1] for core in self._cores), self._cores[0].dtype, SOLO)

    def _as_result(self, cores: list[Array]) -> Self:
        result = object.__new__(type(self))
        result._cores = read_only(cores)
        shape = self._team.whole_shape(result._cores)
        Expression.__init__(result, shape, cores[0].dtype, self._team)
        return result

    def _lower(self, leaves: Leaves, in_product: bool) -> Weighted:
        return [(ONE, leaves.term(self, self._cores, "train", in_product))]

    def __reduce__(self) -> tuple[Any, ...]:
        require_local(self, "pickling")
        return TensorTrain, (self._cores,)

    def __repr__(self) -> str:
        shape, ranks = validate.brief(self.shape), validate.brief(self.ranks)
        return f"{type(self).__name__}(shape={shape}, ranks={ranks}, dtype={self.dtype})"

    @property
    def cores(self) -> tuple[Array, ...]:
        """Read-only, C-contiguous arrays of shape ``(r, n, r')``."""
        return self._cores

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks; the first and last are 1."""
        return (1, *(core.shape[2] for core in self._cores))

    @property
    def nbytes(self) -> int:
        """The bytes that the cores hold."""
        return sum(core.nbytes for core in self._cores)

    def evaluate(self) -> Self:
        """The train itself."""
        return self

    def to_dense(self) -> Array:
        """The full array. Raises `MemoryError` if it cannot fit in memory."""
        require_local(self, "to_dense()")
        flat = dense.expand(self._cores)
        if self.ndim > dense.MAX_AXES:
            raise ValueError(
                f"to_dense(): NumPy arrays have at most {dense.MAX_AXES} axes, "
                f"but the train has {self.ndim} modes"
            )
        return flat.reshape(self.shape)

    def entries(self, indices: ArrayLike) -> Array:
        """The m entries at an ``(m, d)`` array of integer indices."""
        require_local(self, "reading entries")
        return dense.gather(self._cores, validate.multi_indices(indices, self.shape))

    def __getitem__(self, index: Integer | tuple[Integer, ...]) -> Any:
        items = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(item, int | np.integer) for item in items):
            raise TypeError(f"a train takes one integer per mode, got {index!r}; see entries()")
        if len(items) != self.ndim:
            raise IndexError(f"the train has {self.ndim} modes, but got {len(items)} indices")
        return self.entries([[int(item) for item in items]])[0]

    def conj(self) -> Self:
        """The complex conjugate."""
        if self.dtype.kind != "c":
            return self
        return self._as_result([core.conj() for core in self._cores])

    def astype(self, dtype: DTypeLike) -> Self:
        """The train in another dtype. A complex train cannot become real."""
        target = validate.requested_dtype(dtype)
        if self.dtype.kind == "c" and target.kind != "c":
            raise TypeError(
                f"dtype {target} is real but the train is complex, and the real part of a "
                "train is not the train of its cores' real parts"
            )
        limits = np.finfo(target)
        if limits.bits < np.finfo(self.dtype).bits:
            for k, core in enumerate(self._cores):
                top = self._team.maximum(largest(core))
                if 0 < top < float(limits.tiny) or float(limits.max) < top < math.inf:
                    raise OverflowError(f"core {k} is of size {top:.1e}, outside {target}'s range")
        return self._as_result([core.astype(target, copy=False) for core in self._cores])

    def orthogonalize(self, center: Integer) -> Self:
        """The same tensor with left-orthonormal cores before `center`, right-orthonormal after.

        Core `center` then carries the norm; `OverflowError` is raised if it cannot. A negative
        `center` counts from the end.
        """
        index = validate.integer(center, "center", -self.ndim)
        if index >= self.ndim:
            raise ValueError(f"center must be less than the {self.ndim} modes, got {index}")
        return self._as_result(orthogonalize(self._cores, index % self.ndim, self._team))

    @staticmethod
    def from_dense(
        a: ArrayLike, *, rtol: float | None = None, max_rank: Ranks | None = None
    ) -> TensorTrain:
        """Compress an array by TT-SVD. `rtol` and `max_rank` mean what they do in `round`."""
        array, dtype = validate.numeric_array(a, "a")
        if array.ndim == 0 or array.size == 0:
            raise ValueError(f"a needs at least one axis and one entry, got shape {array.shape}")
        tolerance = 0.0 if rtol is None else validate.tolerance(rtol, "rtol")
        caps = validate.rank_caps(max_rank, array.ndim)
        array = np.array(array, dtype, order="C")
        if largest(array) == math.inf:
            raise ValueError("a contains NaN or infinity")
        cores, error = dense.decompose(array, tolerance, caps)
        if rtol is not None and error > tolerance:
            message = f"from_dense reached a relative error of {error:.2g}, not rtol={rtol:.2g}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return TensorTrain(cores)

    @staticmethod
    def random(
        shape: Sequence[Integer], ranks: Ranks, *, dtype: DTypeLike = np.float64, rng: Seed = None
    ) -> TensorTrain:
        """A train with Gaussian cores, scaled so that the expected squared norm is 1.

        `ranks` is one number, one per inner bond, or all d + 1 as in `TensorTrain.ranks`.
        """
        sizes, target = validate.shape(shape), validate.requested_dtype(dtype)
        given: Any = validate.sequence(ranks, "ranks", "integers") if np.iterable(ranks) else ranks
        if isinstance(given, list) and len(given) == len(sizes) + 1:
            if (given[0], given[-1]) != (1, 1):
                raise ValueError(f"ranks must start and end with 1, got {validate.brief(given)}")
            given = given[1:-1]
        bonds = validate.bond_ranks(given, len(sizes), "ranks")
        generator, parts = validate.generator(rng), 2 if target.kind == "c" else 1
        real: Any = np.finfo(target).dtype
        cores = []
        for left, size, right in zip(bonds, sizes, bonds[1:], strict=False):
            core = generator.standard_normal((left, size, right * parts), dtype=real)
            core /= math.sqrt(size * right * parts)
            cores.append(core.view(target))
        return TensorTrain(cores)

    @staticmethod
    def zeros(shape: Sequence[Integer], *, dtype: DTypeLike = np.float64) -> TensorTrain:
        """The rank-1 train of zeros."""
        target = validate.requested_dtype(dtype)
        return TensorTrain([np.zeros((1, n, 1), target) for n in validate.shape(shape)])

    @staticmethod
    def ones(shape: Sequence[Integer], *, dtype: DTypeLike = np.float64) -> TensorTrain:
        """The rank-1 train of ones."""
        target = validate.requested_dtype(dtype)
        return TensorTrain([np.ones((1, n, 1), target) for n in validate.shape(shape)])
