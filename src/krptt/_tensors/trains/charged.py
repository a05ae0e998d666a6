"""The train that holds only the blocks of its cores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from ..._base import validate
from ..._base.memory import require_memory
from ..._base.types import Array, Integer
from ..._contraction.blocks.core import BlockCore, rank_of, symmetry_of, total_of
from ..._contraction.blocks.finding import train_blocks
from ..._contraction.blocks.window import BlockWindow
from ..._contraction.cores.canonical import is_orthonormal
from ..._contraction.cores.window import Window
from ..._contraction.scaling import ONE, Scaled, absorb
from ..._kernels.native import read_only
from ..._kernels.threads.team import SOLO, Team
from ..nodes import late
from ..nodes.expression import Expression
from ..nodes.scalars import reduce_product, weighted_dtype
from ..nodes.tree import Recipe
from .charges import Charges, checked_symmetry, checked_total, record, small_charged_train
from .train import TensorTrain


class DenseCores(Sequence[Array]):
    """Each is formed when it is asked for."""

    def __init__(self, blocks: Sequence[BlockCore]) -> None:
        self._blocks = blocks

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return tuple(map(self.__getitem__, range(len(self))[k]))
        return validate.read_only(self._blocks[k].to_dense())

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self[:],)


class ChargedTrain(TensorTrain):
    """Code that does not know of blocks reads dense `_stored` cores, and so drops the charges."""

    __slots__ = ("_blocks", "_weighted")
    _has_blocks = True

    def __init__(self, blocks: Sequence[BlockCore], weight: Scaled = ONE) -> None:
        self._blocks, self._weight = blocks, weight
        self._weighted = blocks if weight is ONE else None
        shape = tuple(len(core.layout.mode) for core in blocks)
        Expression.__init__(self, shape, weighted_dtype(blocks[0].data.dtype, weight), SOLO)

    @property
    def _stored(self) -> tuple[Array, ...]:  # type: ignore[override]
        ranks = self.ranks
        size = sum(map(lambda a, n, b: a * n * b, ranks, self.shape, ranks[1:]))
        advice = "keep to what works on the blocks"
        require_memory(size * self.dtype.itemsize, "dropping the charges", advice)
        return read_only(core.to_dense() for core in self._blocks)

    def _like(self, cores: tuple[Array, ...], weight: Scaled, team: Team | None = None) -> Any:
        result = object.__new__(TensorTrain)
        result._hold(cores, weight, SOLO)
        return result

    def _as_result(self, cores: list[Any]) -> Any:
        return ChargedTrain(cores) if isinstance(cores[0], BlockCore) else super()._as_result(cores)

    def _scaled(self, weight: Scaled) -> Self:
        return type(self)(self._blocks, weight.times(self._weight))

    def _window(self, name: str = "the train") -> tuple[Window, int]:
        window, exponent = BlockWindow.of([core.astype(self.dtype) for core in self._blocks], name)
        window.center *= self._weight.mantissa
        return window, exponent + self._weight.exponent

    def _in_cores(self) -> Sequence[BlockCore]:
        """With the factor of a multiple."""
        if self._weighted is None:
            numbers = [core.data.astype(self.dtype) for core in self._blocks]
            with np.errstate(under="ignore"):
                numbers[0] *= self._weight.mantissa
            absorb(numbers, self._weight.exponent, 0)
            self._weighted = self._holding(numbers)
        return self._weighted

    def _holding(self, numbers: list[Array]) -> list[BlockCore]:
        return [core._replace(data=data) for core, data in zip(self._blocks, numbers, strict=True)]

    def _recipe(self) -> tuple[Any, ...]:
        if self._weight is not ONE:
            return reduce_product(ChargedTrain(self._blocks), self._weight)
        # This class has no public name, but it is the type of any train with charges.
        return object.__new__, (Recipe((type, (small_charged_train(),))),), late.members_of(self)

    def __setstate__(self, members: Any) -> None:
        ChargedTrain.__init__(self, late.from_members(members.__getitem__)._blocks)

    def __repr__(self) -> str:
        total = symmetry_of(self._blocks).group.shown(total_of(self._blocks))
        return f"TensorTrain({super().__repr__().partition('(')[2][:-1]}, total={total})"

    @property
    def cores(self) -> Sequence[Array]:
        return DenseCores(self._in_cores())

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *(rank_of(core.layout.inner) for core in self._blocks))

    @property
    def nbytes(self) -> int:
        return sum(core.layout.size for core in self._blocks) * self.dtype.itemsize

    @property
    def charges(self) -> Charges:
        return record(symmetry_of(self._blocks), [core.layout.inner for core in self._blocks])

    def evaluate(self) -> Self:
        return self if self._weight is ONE else type(self)(self._in_cores())

    def conj(self) -> Self:
        if self.dtype.kind != "c":
            return self
        numbers = [core.data.conj() for core in self._blocks]
        return type(self)(
            self._holding(numbers), ONE if self._weight is ONE else self._weight.conj()
        )

    def astype(self, dtype: DTypeLike) -> Self:
        # As a train of rank 1, which has the same checks to pass.
        is_wider = np.finfo(validate.requested_dtype(dtype)).bits > np.finfo(self.dtype).bits
        blocks, weight = (self._blocks, self._weight) if is_wider else (self._in_cores(), ONE)
        flat = self._like(tuple(core.data[None, :, None] for core in blocks), weight).astype(dtype)
        return type(self)(self._holding([core.ravel() for core in flat._stored]), flat._weight)

    def orthogonalize(self, center: Integer) -> Self:
        index = validate.mode(center, self.ndim, "center")
        before = (block for core in self._blocks[:-1] for block in core.blocks.values())
        if index == self.ndim - 1 and self._weight is ONE and all(map(is_orthonormal, before)):
            return self
        window, exponent = self._window()
        window.move(index, index + 1)
        self._scale_center(window.center, exponent)
        return type(self)(window.cores())  # type: ignore[arg-type]


def with_charges(x: TensorTrain, charges: Any, modulo: Any, total: Any) -> TensorTrain:
    if charges is None:
        if total is not None:
            raise ValueError("total needs charges, but charges is None")
        return x._like(x._stored, x._weight) if x._has_blocks else x
    symmetry = checked_symmetry(charges, modulo, x.shape)
    wanted = None if total is None else checked_total(total, symmetry.group)
    if isinstance(x, ChargedTrain) and wanted in (None, total_of(x._blocks)):
        own = symmetry_of(x._blocks)
        if own.matches(symmetry) and own.group.is_scalar == symmetry.group.is_scalar:
            return x
    blocks, exponent = train_blocks(x._stored, symmetry, wanted, "x")
    return ChargedTrain(blocks, x._weight.times(Scaled(1.0, exponent)))
