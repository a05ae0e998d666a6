"""The tensor-train container."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._base import validate
from ..._base.report import RoundInfo
from ..._base.types import Array, Axes, Caps, Integer, Ranks, Scalar, Seed
from ..._base.validate import require_local
from ..._contraction.cores.canonical import canonical_form
from ..._contraction.cores.window import Window
from ..._contraction.dense import modes
from ..._contraction.dense.streamed import checked_source, decompose_array
from ..._contraction.dense.tt_svd import Decomposition
from ..._contraction.scaling import ONE, Scaled, fits_one_core
from ..._kernels.native import largest, multiply_by_power, read_only
from ..._kernels.threads.team import SOLO, Team
from ..nodes import late
from ..nodes.expression import Expression
from ..nodes.scalars import reduce_product, weighted_dtype
from .gaussian import gaussian_cores
from .tolerances import dense_goal, report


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

    A multiple such as ``2 * x`` or ``x / norm(x)`` is a train too. It shares the cores of x and
    keeps its factor apart, which may therefore be of any size.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x = krptt.TensorTrain([np.ones((1, 2, 3)), np.ones((3, 4, 1))])
    >>> x
    TensorTrain(shape=(2, 4), ranks=(1, 3, 1), dtype=float64)
    >>> float(x[1, 2])
    3.0
    """

    # The train is `_weight` times `_stored`. `_formed` has the weight in its cores, once needed.
    __slots__ = ("_formed", "_stored", "_weight")

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self._hold(validate.chain(cores, modes=1), ONE, SOLO)

    def _hold(self, cores: tuple[Array, ...], weight: Scaled, team: Any) -> None:
        self._stored, self._weight = cores, weight
        self._formed = cores if weight is ONE else None
        dtype = weighted_dtype(cores[0].dtype, weight)
        Expression.__init__(self, team.whole_shape(cores), dtype, team)

    def _like(self, cores: tuple[Array, ...], weight: Scaled, team: Team | None = None) -> Self:
        result = object.__new__(type(self))
        result._hold(cores, weight, team or self._team)
        return result

    def _as_result(self, cores: list[Array]) -> Self:
        return self._like(read_only(cores), ONE)

    def _scaled(self, weight: Scaled) -> Self:
        return self._like(self._stored, weight.times(self._weight))

    def _with_cores(
        self, cores: list[Array], exponent: int, weight: Scaled = ONE, team: Team | None = None
    ) -> Self:
        """2**exponent times these cores in place of the stored ones, times `weight`."""
        scale = self._weight.times(weight).times(Scaled(1.0, exponent))
        return self._like(read_only(cores), scale, team)

    def _leading_train(self) -> TensorTrain:
        return self

    def _rebuilt(self, children: Sequence[Expression], conjugate: bool = False) -> Self:
        return self.conj() if conjugate else self

    def _recipe(self) -> tuple[Any, ...]:
        require_local(self, "pickling")
        if self._weight is ONE:
            return TensorTrain, (self._stored,)
        return reduce_product(self._like(self._stored, ONE), self._weight)

    def __repr__(self) -> str:
        shape, ranks = validate.brief(self.shape), validate.brief_ranks(self.ranks)
        return f"{type(self).__name__}(shape={shape}, ranks={ranks}, dtype={self.dtype})"

    if TYPE_CHECKING:

        def __neg__(self) -> Self: ...
        def __rmul__(self, other: Scalar) -> Self: ...
        def __truediv__(self, other: Scalar) -> Self: ...
        @overload
        def __mul__(self, other: Scalar) -> Self: ...
        @overload
        def __mul__(self, other: Expression) -> Expression: ...
        def __mul__(self, other: Expression | Scalar) -> Expression: ...

    @property
    def cores(self) -> Sequence[Array]:
        """Read-only, C-contiguous arrays of shape ``(r, n, r')``.

        The factor of a multiple goes into the first core, or into all if it is out of range. With
        charges, each core is formed when it is asked for.
        """
        if self._formed is None:
            self._formed = self._weighted_cores()
        return self._formed

    def _weighted_cores(self) -> tuple[Array, ...]:
        cores = [core.astype(self.dtype, copy=False) for core in self._stored]
        top = math.frexp(self._team.maximum(largest(cores[0])))[1]
        if not fits_one_core(top + self._weight.exponent, self.dtype) or not fits_one_core(
            top, self.dtype
        ):
            return super().evaluate()._stored
        with np.errstate(invalid="ignore", under="ignore"):
            cores[0] = cores[0] * self._weight.mantissa
        multiply_by_power(cores[0], self._weight.exponent)
        return read_only(cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks; the first and last are 1."""
        return (1, *[core.shape[2] for core in self._stored])

    @property
    def nbytes(self) -> int:
        """The bytes that the cores hold."""
        return sum(core.size for core in self._stored) * self.dtype.itemsize

    def with_charges(
        self,
        charges: Iterable[ArrayLike] | None,
        *,
        modulo: Integer | Sequence[Integer] = 0,
        total: Integer | Sequence[Integer] | None = None,
    ) -> TensorTrain:
        """The train with conserved charges: it then stores and multiplies only its blocks.

        Its cores may be in any gauge. Operators that conserve the charges, or change them by a
        fixed amount, keep the blocks. Whatever cannot keep them gives a train without charges.

        Parameters
        ----------
        charges : sequence of integer arrays, or None
            For each mode the charges of its indices, of shape (n,) or (n, c) for c kinds. None
            drops them.
        modulo : int or sequence of int
            0 for a U(1) charge and n for Z_n; one for all kinds, or one for each.
        total : int or sequence of int, optional
            Entries whose charges have another sum become zero. Without it, there must be none.

        Examples
        --------
        >>> import krptt
        >>> x = krptt.TensorTrain.ones([2] * 4).with_charges([[0, 1]] * 4, total=1)
        >>> x.ranks, x.charges.total, round(float(x.sum()), 12)
        ((1, 2, 2, 2, 1), 1, 4.0)
        """
        if charges is not None:
            require_local(self, "with_charges()")
        return late.with_charges(self, charges, modulo, total)

    @staticmethod
    def _from_blocks(members: dict[str, Array]) -> TensorTrain:
        """Pickles of version 0.4.0 name this, so it must stay."""
        return late.from_members(members.__getitem__)

    def evaluate(self) -> Self:
        """The train itself, with any factor multiplied into its cores.

        Examples
        --------
        >>> import krptt
        >>> (3 * krptt.TensorTrain.ones([2])).evaluate().cores[0].ravel()
        array([3., 3.])
        """
        return self if self._weight is ONE else self._like(tuple(self.cores), ONE)

    def conj(self) -> Self:
        """The complex conjugate.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.from_vectors([[1 + 2j]]).conj().to_dense()
        array([1.-2.j])
        """
        if self.dtype.kind != "c":
            return self
        weight = ONE if self._weight is ONE else self._weight.conj()
        return self._like(read_only(core.conj() for core in self._stored), weight)

    def astype(self, dtype: DTypeLike) -> Self:
        """The train in another dtype. A complex train cannot become real.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.ones((2, 3)).astype("complex64").dtype
        dtype('complex64')
        """
        target = self._team.together(lambda: validate.requested_dtype(dtype), same=str)
        if self.dtype.kind == "c" and target.kind != "c":
            raise TypeError(f"dtype {target} is real but the train is complex: take x.real first")
        limits = np.finfo(target)
        if limits.bits > np.finfo(self.dtype).bits:  # its factor must not be rounded first
            return self._like(read_only(core.astype(target) for core in self._stored), self._weight)
        if limits.bits < np.finfo(self.dtype).bits:
            for k, core in enumerate(self.cores):
                top = self._team.maximum(largest(core))
                if 0 < top < float(limits.tiny) or float(limits.max) < top < math.inf:
                    raise OverflowError(f"core {k} is of size {top:.1e}, outside {target}'s range")
        return self._as_result([core.astype(target, copy=False) for core in self.cores])

    def orthogonalize(self, center: Integer) -> Self:
        """The same tensor with left-orthonormal cores before `center`, right-orthonormal after.

        Core `center` then carries the norm; `OverflowError` is raised if it cannot. A negative
        `center` counts from the end.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> x = krptt.TensorTrain.random([3] * 4, 2, rng=0).orthogonalize(1)
        >>> bool(np.isclose(np.linalg.norm(x.cores[1]), krptt.norm(x)))
        True
        """
        index = self._team.together(lambda: validate.mode(center, self.ndim, "center"), same=int)
        cores, exponent = self._canonical(index)
        self._scale_center(cores[index], exponent)
        return self._as_result(cores)

    def _scale_center(self, core: Array, exponent: int) -> None:
        if self._team.maximum(largest(core)) and not fits_one_core(exponent, self.dtype):
            raise OverflowError(
                f"the norm, about 2**{exponent}, does not fit in one core of {self.dtype}; "
                "scale the train first"
            )
        multiply_by_power(core, exponent)

    def _canonical(self, center: int, name: str = "the train") -> tuple[list[Array], int]:
        cores, exponent = canonical_form(self._stored, center, self._team, name)
        cores = [core.astype(self.dtype, copy=False) for core in cores]
        cores[center] *= self._weight.mantissa
        return cores, exponent + self._weight.exponent

    def _window(self, name: str = "the train") -> tuple[Window, int]:
        """On mode 0, and the exponent that was taken out."""
        cores, exponent = self._canonical(0, name)
        return Window(cores), exponent

    @overload
    def singular_values(self, bond: None = None) -> list[Array]: ...
    @overload
    def singular_values(self, bond: Integer) -> Array: ...
    def singular_values(self, bond: Integer | None = None) -> Array | list[Array]:
        """Those of the unfolding after `bond` modes, in descending order: the Schmidt values.

        There are as many as the rank at that bond, or fewer if the mode sizes allow no more.
        Without a bond, one sweep gives the list of all d + 1, indexed as `ranks` is.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.ones((2, 8)).singular_values(1).round(12)
        array([4.])
        >>> len(krptt.TensorTrain.ones((2, 8)).singular_values())
        3
        """
        require_local(self, "singular_values()")
        return late.singular_values(self, bond)

    def sample(self, count: Integer, *, squared: bool = True, rng: Seed = None) -> Array:
        """A ``(count, d)`` array of independent indices, with probabilities ∝ ``abs(x) ** 2``.

        Without `squared` they are ∝ x itself, which must be real and, but for the small errors of
        rounding, not negative.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.from_vectors([[0, 1], [0, 0, 5]]).sample(2).tolist()
        [[1, 2], [1, 2]]
        """
        require_local(self, "sample()")
        return late.sample(self, validate.integer(count, "count", 0), squared, rng)

    def transpose(
        self,
        axes: Axes = None,
        *more: Integer,
        rtol: float | None = None,
        max_rank: Caps | None = None,
    ) -> TensorTrain:
        """The modes in another order, as in `numpy.transpose`; by default in reverse.

        Other orders may need far higher ranks. `rtol` and `max_rank` are as for `round`.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.ones((2, 3, 4)).transpose(1, 2, 0).shape
        (3, 4, 2)
        """
        require_local(self, "transpose()")
        goal = dense_goal(rtol, 0.0, max_rank, self.ndim)
        result, error = late.transposed(self, (axes, *more) if more else axes, goal[0], goal[2])
        report("transpose", Decomposition(list(result._stored), error, 1.0), rtol, goal)
        return result

    def reshape(self, shape: Sequence[Integer], *, rtol: float | None = None) -> TensorTrain:
        """The same entries, in C order, with other modes. One size may be −1.

        New bonds are found by SVD. `rtol` is the relative error allowed; by default only
        round-off is removed.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.ones((8, 4)).reshape([2] * 5)
        TensorTrain(shape=(2, 2, 2, 2, 2), ranks=(1, 1, 1, 1, 1, 1), dtype=float64)
        """
        require_local(self, "reshape()")
        sizes, goal = validate.new_shape(shape, self.shape), dense_goal(rtol, 0.0, None, 1)
        cores, exponent, error = modes.reshaped(self._stored, sizes, goal[0])
        report("reshape", Decomposition(cores, error, 1.0), rtol, goal)
        return self._with_cores(cores, exponent)

    @overload
    @staticmethod
    def from_dense(
        a: ArrayLike,
        *,
        rtol: float | None = ...,
        atol: float = ...,
        max_rank: Caps | None = ...,
        full_output: Literal[False] = ...,
    ) -> TensorTrain: ...
    @overload
    @staticmethod
    def from_dense(
        a: ArrayLike,
        *,
        rtol: float | None = ...,
        atol: float = ...,
        max_rank: Caps | None = ...,
        full_output: Literal[True],
    ) -> tuple[TensorTrain, RoundInfo]: ...
    @staticmethod
    def from_dense(
        a: ArrayLike,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_rank: Caps | None = None,
        full_output: bool = False,
    ) -> TensorTrain | tuple[TensorTrain, RoundInfo]:
        """Compress an array by TT-SVD. The other arguments are as for `round`.

        Data that would be dear to copy is read in pieces: a memory map, an array of a narrow dtype
        such as uint8, and anything else with `shape`, `dtype` and slices, such as an h5py dataset.

        Examples
        --------
        >>> import numpy as np, krptt
        >>> table = np.add.outer(np.arange(30.0), np.arange(40.0))
        >>> krptt.TensorTrain.from_dense(table, rtol=1e-12).ranks
        (1, 2, 1)
        """
        array, dtype = checked_source(np.asarray(a) if isinstance(a, Expression) else a)
        if array.ndim == 0 or array.size == 0:
            raise ValueError(f"a needs at least one axis and one entry, got shape {array.shape}")
        goal = dense_goal(rtol, atol, max_rank, array.ndim)
        found = decompose_array(array, array.shape, dtype, *goal)
        x, info = TensorTrain(found.cores), report("from_dense", found, rtol, goal)
        return (x, info) if full_output else x

    @staticmethod
    def from_vectors(vectors: Iterable[ArrayLike]) -> TensorTrain:
        """The rank-1 train that is the outer product of one vector per mode.

        Examples
        --------
        >>> import krptt
        >>> float(krptt.TensorTrain.from_vectors([[1, 2], [10, 20, 30]])[1, 2])
        60.0
        """
        cores = []
        for k, vector in enumerate(validate.sequence(vectors, "vectors", "vectors")):
            array = validate.numeric_array(vector, f"vectors[{k}]")[0]
            if array.ndim != 1 or not array.size:
                raise ValueError(
                    f"vectors[{k}] must be a non-empty vector, got shape {array.shape}"
                )
            cores.append(array.reshape(1, -1, 1).copy())
        if not cores:
            raise ValueError("vectors is empty: at least one is needed")
        return TensorTrain(cores)

    @staticmethod
    def random(
        shape: Sequence[Integer], ranks: Ranks, *, dtype: DTypeLike = np.float64, rng: Seed = None
    ) -> TensorTrain:
        """A train with Gaussian cores, scaled so that the expected squared norm is 1.

        `ranks` is one number, one per inner bond, or all d + 1 as in `TensorTrain.ranks`.

        Examples
        --------
        >>> import krptt
        >>> krptt.TensorTrain.random([4] * 4, [2, 3, 2], rng=0).ranks
        (1, 2, 3, 2, 1)
        """
        return TensorTrain(gaussian_cores(shape, ranks, dtype, rng))

    @staticmethod
    def zeros(shape: Sequence[Integer], *, dtype: DTypeLike = np.float64) -> TensorTrain:
        """The rank-1 train of zeros.

        Examples
        --------
        >>> import krptt
        >>> krptt.norm(krptt.TensorTrain.zeros((2, 3)))
        0.0
        """
        target = validate.requested_dtype(dtype)
        return TensorTrain([np.zeros((1, n, 1), target) for n in validate.shape(shape)])

    @staticmethod
    def ones(shape: Sequence[Integer], *, dtype: DTypeLike = np.float64) -> TensorTrain:
        """The rank-1 train of ones.

        Examples
        --------
        >>> import krptt
        >>> float(krptt.TensorTrain.ones((2, 3)).sum())
        6.0
        """
        target = validate.requested_dtype(dtype)
        return TensorTrain([np.ones((1, n, 1), target) for n in validate.shape(shape)])
