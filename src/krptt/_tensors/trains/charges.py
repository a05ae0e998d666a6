"""Charges as users give them and see them."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base import validate
from ..._base.types import Array, Bond
from ..._contraction.blocks.symmetry import Group, Symmetry
from ..nodes.tree import Recipe, public

# Sums of such charges over any number of modes stay far inside their 64 bits.
LARGEST_CHARGE = 1 << 31


@dataclass(frozen=True, eq=False)
class Charges:
    """What `TensorTrain.charges` gives."""

    modes: tuple[Array, ...]
    bonds: tuple[Array, ...]
    total: Any
    modulo: Any

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Charges):
            return NotImplemented
        ours, theirs = self.modes + self.bonds, other.modes + other.bonds
        is_alike = (self.total, self.modulo, len(ours)) == (other.total, other.modulo, len(theirs))
        return is_alike and all(map(np.array_equal, ours, theirs))

    def __reduce__(self) -> tuple[Any, ...]:
        # This class has no public name, but it is the type of any train's `charges`.
        kind = Recipe((type, (Recipe((getattr, (small_charged_train(), "charges"))),)))
        return operator.call, (kind, self.modes, self.bonds, self.total, self.modulo)

    def __copy__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Charges(total={self.total}, modulo={self.modulo}, on {len(self.modes)} modes)"


def small_charged_train() -> Recipe:
    """It comes back from a pickle as a train with charges, made by public calls alone."""
    ones = Recipe((operator.call, (public("TensorTrain.ones"), [1])))
    return Recipe((operator.call, (operator.methodcaller("with_charges", [[0]]), ones)))


def record(symmetry: Symmetry, bonds: list[Bond]) -> Charges:
    """From the bond after each mode."""
    group = symmetry.group

    def shown(charges: list[int], counts: Any = 1) -> Array:
        rows = group.array(charges).repeat(counts, axis=0)
        return validate.read_only(rows[:, 0] if group.is_scalar else rows)

    return Charges(
        tuple(map(shown, symmetry.modes)),
        tuple(shown(sorted(bond), [bond[q] for q in sorted(bond)]) for bond in [{0: 1}, *bonds]),
        group.shown(next(iter(bonds[-1]))),
        group.modulo[0] if group.is_scalar else group.modulo,
    )


def _integers(value: Any, name: str, limit: int) -> Array:
    if np.asarray(value, object).size and (array := np.asarray(value, object)).ndim <= 2:
        is_whole = all(isinstance(item, int | np.integer) for item in array.flat)
        if is_whole and max(map(abs, map(int, array.flat))) >= limit:
            raise ValueError(f"{name} must be below {limit} in size")
    array = validate.numeric_array(value, name)[0]
    if array.dtype.kind not in "iub" and array.size:
        raise TypeError(
            f"{name} must be integers, got dtype {array.dtype}; for a half-integer spin, double it"
        )
    return array.astype(np.int64)


def _per_kind(value: Any, kinds: int, name: str, may_repeat: bool) -> list[int]:
    array = _integers(value, name, LARGEST_CHARGE**2)
    if array.shape != (kinds,) and not (array.ndim == 0 and (may_repeat or kinds == 1)):
        raise ValueError(f"{name} must have one number for each of {kinds} kinds, got {value!r}")
    found: list[int] = np.broadcast_to(array, kinds).tolist()
    return found


def checked_symmetry(charges: Any, modulo: Any, shape: tuple[int, ...]) -> Symmetry:
    given = validate.sequence(charges, "charges", "integer arrays, one for each mode", len(shape))
    if len(given) != len(shape):
        raise ValueError(f"charges must have one array per mode ({len(shape)}), got {len(given)}")
    known: dict[int, Array] = {}
    for k, (item, size) in enumerate(zip(given, shape, strict=True)):
        if id(item) not in known:
            known[id(item)] = _integers(item, f"charges[{k}]", LARGEST_CHARGE)
        array, first = known[id(item)], known[id(given[0])]
        if array.ndim not in (1, 2) or len(array) != size or not array.size:
            raise ValueError(
                f"charges[{k}] must have shape ({size},) or ({size}, kinds) for its mode, "
                f"got {array.shape}"
            )
        if array[0].size != first[0].size:
            raise ValueError(
                f"charges[{k}] has {array[0].size} kinds, but charges[0] has {first[0].size}"
            )
    moduli = _per_kind(modulo, first[0].size, "modulo", may_repeat=True)
    if min(moduli) < 0 or max(moduli) >= LARGEST_CHARGE:
        raise ValueError(f"modulo must be 0 for U(1), or a positive n for Z_n, got {modulo!r}")
    group = Group(tuple(moduli), is_scalar=first.ndim == 1)
    rows = {key: array.reshape(len(array), -1).tolist() for key, array in known.items()}
    packed = {key: list(map(group.packed, mode)) for key, mode in rows.items()}
    return Symmetry(group, [packed[id(item)] for item in given])


def checked_total(total: Any, group: Group) -> int:
    return group.packed(_per_kind(total, len(group.modulo), "total", may_repeat=False))
