"""The train that holds only the blocks of its cores."""

from __future__ import annotations

import operator
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from .._base import validate
from .._base.memory import require_memory
from .._base.types import Array, Bond, DType, Integer
from .._contraction.blocks.core import BlockCore, rank_of, symmetry_of, total_of, zero_cores
from .._contraction.blocks.finding import train_blocks
from .._contraction.blocks.source import BlockSource, BlockTerm
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.canonical import is_orthonormal
from .._contraction.cores.window import Window
from .._contraction.scaling import ONE, Scaled, absorb
from .._kernels.native import Layout, largest, read_only
from .._kernels.threads.team import SOLO, Team
from .charges import Charges, checked_symmetry, checked_total, record
from .expression import Expression, Sum
from .operator import Operator, Product
from .operator_blocks import conserving_form, stored_blocks
from .scalars import reduce_product, weighted_dtype
from .train import TensorTrain
from .tree import Recipe, fold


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


def _weighted_terms(
    weights: list[Scaled], parts: list[list[BlockTerm] | None]
) -> list[BlockTerm] | None:
    """Those of a sum. None if a part has no blocks, unless its weight is zero."""
    terms = []
    for weight, part in zip(weights, parts, strict=True):
        if part is None and weight.mantissa:
            return None
        terms += [term._replace(weight=weight.times(term.weight)) for term in part or ()]
    return terms


class ChargedTrain(TensorTrain):
    """What does not know of blocks sees dense `_stored` cores, and gives a plain train."""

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

    def _without_charges(self) -> TensorTrain:
        plain: TensorTrain = self._like(self._stored, self._weight)
        return plain

    def _prepared(self, A: Operator) -> Operator:
        return conserving_form(A, symmetry_of(self._blocks), self.dtype)

    def _lower_blocks(self, x: Expression, name: str, dtype: DType) -> BlockSource | None:
        symmetry = symmetry_of(self._blocks)

        def visit(node: Expression, parts: list[Any]) -> list[BlockTerm] | None:
            if isinstance(node, ChargedTrain):
                is_alike = node is self or symmetry.matches(symmetry_of(node._blocks))
                return [BlockTerm(node._weight, None, node._blocks)] if is_alike else None
            if isinstance(node, TensorTrain):  # zeros lie in every sector
                return None if node._weight.mantissa and all(map(np.any, node._stored)) else []
            if isinstance(node, Sum):
                return _weighted_terms([weight for weight, _ in node.terms], parts)
            if not isinstance(node, Product) or parts[0] is None:
                return None
            if not (A := stored_blocks(node.operator, symmetry, x.dtype)):
                return None
            return [
                term._replace(
                    operator=A.times(term.operator, symmetry.group) if term.operator else A
                )
                for term in parts[0]
            ]

        if x._may_multiply_out():
            x._require_room(name)
        terms = fold(x, visit)
        if not terms or any(term.total != terms[0].total for term in terms):
            return None
        if not (source := BlockSource(terms, dtype, name)).is_empty:
            return source
        zero = zero_cores(symmetry, source.total, dtype)
        return None if zero is None else BlockSource([BlockTerm(ONE, None, zero)], dtype, name)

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
        restore = Recipe((pkgutil.resolve_name, ("krptt:TensorTrain._from_blocks",)))
        return operator.call, (restore, members(self))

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

    @staticmethod
    def _of(x: TensorTrain, charges: Any, modulo: Any, total: Any) -> TensorTrain:
        if charges is None:
            if total is not None:
                raise ValueError("total needs charges, but charges is None")
            return x._without_charges()  # type: ignore[return-value]
        symmetry = checked_symmetry(charges, modulo, x.shape)
        wanted = None if total is None else checked_total(total, symmetry.group)
        if isinstance(x, ChargedTrain) and wanted in (None, total_of(x._blocks)):
            own = symmetry_of(x._blocks)
            if own.matches(symmetry) and own.group.is_scalar == symmetry.group.is_scalar:
                return x
        blocks, exponent = train_blocks(x._stored, symmetry, wanted, "x")
        return ChargedTrain(blocks, x._weight.times(Scaled(1.0, exponent)))

    @staticmethod
    def _from_members(member: Callable[[str], Array]) -> ChargedTrain:
        ndim = validate.integer(member("ndim")[()], "ndim")
        modes = [np.atleast_1d(member(f"mode_{k}")) for k in range(ndim)]
        group, charges = checked_symmetry(modes, member("modulo"), tuple(map(len, modes)))
        blocks, outer, reached = list[BlockCore](), {0: 1}, {0}
        for k, mode in enumerate(charges):
            labels, inner = np.atleast_1d(member(f"bond_{k + 1}")), Bond()
            if (
                labels.dtype.kind != "i"
                or labels.shape[1:] != modes[0].shape[1:]
                or not len(labels)
            ):
                raise ValueError(f"it is corrupt: bond_{k + 1} does not hold charges like mode_0")
            for charge in map(group.packed, labels.reshape(len(labels), -1).tolist()):
                inner[charge] = inner.get(charge, 0) + 1
            data, dtype = validate.numeric_array(member(f"blocks_{k}"), f"blocks_{k}")
            layout, outer = Layout(group, outer, mode, inner), inner
            if (
                data.shape != (layout.size,)
                or not data.size
                or (blocks and dtype != blocks[0][1].dtype)
            ):
                raise ValueError(f"it is corrupt: blocks_{k} does not fit its charges")
            reached = {group[before + q] for before in reached for q in set(mode)} & set(inner)
            if not reached:
                raise ValueError(f"it is corrupt: no entry has any of the charges in bond_{k + 1}")
            blocks.append(BlockCore(layout, np.require(data, dtype, ["C", "A"])))
            if largest(blocks[-1].data) == np.inf:
                raise ValueError(f"blocks_{k} contains NaN or infinity")
        if rank_of(outer) != 1:
            raise ValueError("it is corrupt: its last rank is not 1")
        return ChargedTrain(blocks)


TensorTrain._charged = ChargedTrain


def members(x: ChargedTrain) -> dict[str, Array]:
    """The arrays of a file or a pickle. The manual's page on files defines them."""
    blocks, charges = x._in_cores(), x.charges
    found = {"ndim": np.array(x.ndim), "modulo": np.array(charges.modulo)}
    for k, core in enumerate(blocks):
        found |= {f"mode_{k}": charges.modes[k], f"bond_{k + 1}": charges.bonds[k + 1]}
        found[f"blocks_{k}"] = core.data
    return found
