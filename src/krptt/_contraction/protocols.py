"""What a sweep needs of its input. Dense cores and blocks both offer it.

`M` is the type of a matrix, and `C` that of a core. Both are NumPy arrays unless they are given.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol

from .._base.types import Array, DType
from .._kernels.threads.team import Team

if TYPE_CHECKING:  # only a type checker needs the defaults, which Python has from version 3.13
    from typing_extensions import TypeVar

    M = TypeVar("M", default=Array)
    C = TypeVar("C", default=Array)
    C_co = TypeVar("C_co", default=Array, covariant=True)
else:
    from typing import TypeVar

    M, C, C_co = TypeVar("M"), TypeVar("C"), TypeVar("C_co", covariant=True)


class CutLimits(NamedTuple):
    """What one cut of a matrix may do. Sizes are in the units of that matrix."""

    norm: float  # of the matrix
    threshold: float  # the error that the cut should stay within
    limit: float  # a larger error that it may take, if that lowers the rank much
    cap: int
    by_svd: bool  # by a whole SVD, rather than by pivoting and the SVD of a window
    measure: bool  # the error must be accurate, even far below the threshold


class Truncation(NamedTuple, Generic[M]):
    basis: M
    error: float
    unseen: float  # the part of the error that is only an upper bound
    squares: M | None  # the squared size of each direction that is kept, if that was asked for


class Algebra(Protocol[M]):
    """The operations of a sweep on its matrices. Sums over rows cover all processes."""

    def matmul(self, a: M, b: M, /) -> M: ...
    def scaled(self, a: M, factor: float, /) -> M: ...
    def height(self, a: M, /) -> int: ...
    def sum_squares(self, a: M, /) -> float: ...
    def term_squares(self, left: M, right: M, /) -> float:
        """The squared norm that the product would have if none of its terms cancelled."""

    def normalize(self, a: M, /) -> int:
        """Divide by a power of two in place, and return its exponent."""

    def deflate(self, basis: M, sketch: M, /) -> None:
        """Remove from the sketch, in place, what lies in the range of the basis."""

    def projected(self, basis: M, unfolding: M, /) -> tuple[M, M]:
        """The basis as a core will store it, and its adjoint times the unfolding."""

    def truncated(self, sketch: M, limits: CutLimits, with_squares: bool, /) -> Truncation[M]:
        """The leading left singular vectors."""


class Outline(Protocol):
    """The sizes of an input. Bond k lies before mode k."""

    @property
    def shape(self) -> Sequence[int]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def ranks(self) -> Sequence[int]: ...
    @property
    def dtype(self) -> DType: ...


class SweepSource(Outline, Protocol[M, C_co]):
    """An input as 2**`exponent` times a train of norm near 1.

    `weights` closes that train on the left, and `right_weights` on the right.
    """

    weights: M
    right_weights: M
    exponent: int

    @property
    def algebra(self) -> Algebra[M]: ...
    @property
    def team(self) -> Team: ...
    def unfolding(self, k: int, carry: M) -> M:
        """The carry times core k, with the mode among its rows. It is valid until the next call."""

    def as_core(self, k: int, carry: M, columns: M) -> C_co:
        """Columns with the rows of that unfolding, as a core."""

    def norm(self, right: M) -> float:
        """The norm over 2**`exponent`, as the contraction at bond 0 gives or estimates it."""
