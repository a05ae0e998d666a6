"""An operator with charges as named arrays, for files and pickles."""

from __future__ import annotations

from collections.abc import Callable

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._contraction.blocks.symmetry import Symmetry
from ..trains.members import from_members, members_of, stored_symmetry
from .charged import ChargedOperator, pair_charges

# What Python's lists take for one entry of a mode, roughly.
BYTES_PER_PAIR = 100


def operator_members(A: ChargedOperator) -> dict[str, Array]:
    return members_of(A._entries, A.charges)


def operator_from_members(member: Callable[[str], Array]) -> ChargedOperator:
    symmetry = stored_symmetry(member)
    # A corrupt file could claim a long mode, whose pairs would fill the memory.
    size = sum(len(mode) ** 2 for mode in symmetry.modes)
    require_memory(size * BYTES_PER_PAIR, "an operator with modes of these sizes", "check the file")
    return ChargedOperator(
        from_members(member, Symmetry(symmetry.group, pair_charges(symmetry))), symmetry
    )
