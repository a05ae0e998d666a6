"""What the public classes need of an implementation. `_dense` and `_blocks` both offer it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import numpy as np

from .._base.types import Array, DType
from .._contraction.cores import window as dense
from .._contraction.cores.window import Basis, Cut
from .._tensors.nodes.expression import Expression
from .._tensors.nodes.operator import Operator
from .._tensors.trains.train import TensorTrain
from ._shared.growth import Growth
from ._shared.lowering import OperatorForms
from ._shared.noise import NoiseStock
from ._shared.strings import Strings

if TYPE_CHECKING:
    from ._shared.local import LocalOperator


class Window(Protocol):
    """A train that is orthonormal on both sides of the modes in ``range(start, stop)``."""

    center: Array  # its first axis counts the trains that share all other cores
    ndim: int
    last_side: int  # the side that has grown last
    total: int  # of the charges, or 0
    kind_of_charges: object  # None without charges; equal if two windows have the same on each mode
    is_gated: bool

    @property
    def sides(self) -> tuple[Sequence[Basis], Sequence[Basis]]: ...
    @property
    def start(self) -> int: ...
    @property
    def stop(self) -> int: ...
    def copy(self) -> Self: ...
    def convert(self, dtype: DType) -> None: ...
    def ranks(self) -> tuple[int, ...]: ...
    def cores(self, vector: int = 0) -> list[Any]: ...
    def move(self, start: int, stop: int, cut: Cut | None = None) -> float: ...
    def first_bond(self, start: int, stop: int) -> int | None: ...
    def multiply(self, values: Array, first: int, last: int) -> bool: ...


W = TypeVar("W", bound=Window)
W_contra = TypeVar("W_contra", bound=Window, contravariant=True)
E = TypeVar("E")  # the environments of an operator
C = TypeVar("C")  # a core


class OperatorEnvironments(Protocol[W_contra]):
    def local(self, window: W_contra, is_current: Callable[[], bool]) -> LocalOperator:
        """The operator on the window. It refuses to act once `is_current` is false."""


class TrainEnvironments(Protocol[W_contra]):
    def local(self, window: W_contra) -> tuple[Array, int]:
        """The expression on the window as a flat vector, and the power of two that it lacks."""


class Backend(Protocol[W, E, C]):
    """A package with these functions. Each comment names the file that they are in."""

    # window.py

    def train_of(self, cores: list[C]) -> TensorTrain: ...
    def dense_copy(self, window: W) -> dense.Window:
        """A copy without charges."""

    def prepared(self, window: W, A: Operator, first: int) -> Operator:
        """A in the form in which it should act on the modes from `first`."""

    def segment(self, window: W, first: int, last: int) -> TensorTrain:
        """The modes in ``range(first, last)`` as a train, in which the two end bonds are modes.

        The window must be on one of those modes.
        """

    def put_back(self, window: W, y: TensorTrain, first: int, last: int) -> int:
        """Replace those modes by such a train, and return the exponent that was taken out of it."""

    def plain_data(self, window: W) -> dict[str, Any]:
        """Arrays, numbers and lists for a pickle. Later versions must be able to read them."""

    def from_plain_data(self, data: dict[str, Any]) -> W: ...

    # environments.py, with the local operator in local.py

    def operator_environments(
        self, window: W, forms: OperatorForms, dtype: DType, noise: NoiseStock | None
    ) -> E | None:
        """None if the operator does not conserve the charges. `expand` needs the `noise`."""

    def train_environments(
        self, window: W, b: Expression, dtype: DType
    ) -> TrainEnvironments[W]: ...

    # expansion.py

    def expand(
        self, H: E, window: W, tolerance: float, ranks: tuple[int, int], rng: np.random.Generator
    ) -> float:
        """The work of `BondExpansion.expand`. `ranks` are the least and the most for the bond."""

    # growth.py

    def grow(self, H: E, old: W, least: int, rng: np.random.Generator) -> tuple[W, Growth]:
        """The work of `BondExpansion.grow`. The new window is on the last mode."""

    # strings.py

    def open_strings(self, bra: W, ket: W, exponent: int) -> Strings:
        """Both windows are on mode 0, and have the same kind of charges."""

    # tangent.py

    def window_core(self, window: W, values: Array) -> C:
        """A flat vector on a window of one mode, as a core that shares its numbers."""

    def remove_last_basis(self, window: W, core: C) -> None:
        """Remove from the core, in place, what lies in the nearest basis on the left."""

    def tangent_core(self, before: C, step: C, after: C, ends: tuple[bool, bool]) -> C:
        """[[before, step], [0, after]]; at the `ends`, its first row or its last column."""
