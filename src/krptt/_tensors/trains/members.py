"""A train with charges as named arrays, for files and pickles."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base import validate
from ..._base.types import Array, Bond
from ..._contraction.blocks.core import BlockCore, rank_of
from ..._contraction.blocks.symmetry import Symmetry
from ..._kernels.native import Layout, largest
from .charged import ChargedTrain
from .charges import Charges, checked_symmetry


def members_of(x: ChargedTrain, charges: Charges | None = None) -> dict[str, Array]:
    """The arrays of a file or a pickle. The manual's page on files defines them.

    The entries of an operator are written with the operator's own `charges`.
    """
    blocks, charges = x._in_cores(), charges or x.charges
    found = {"ndim": np.array(x.ndim), "modulo": np.array(charges.modulo)}
    for k, core in enumerate(blocks):
        found |= {f"mode_{k}": charges.modes[k], f"bond_{k + 1}": charges.bonds[k + 1]}
        found[f"blocks_{k}"] = core.data
    return found


def stored_symmetry(member: Callable[[str], Array]) -> Symmetry:
    ndim = validate.integer(member("ndim")[()], "ndim")
    modes = [np.atleast_1d(member(f"mode_{k}")) for k in range(ndim)]
    return checked_symmetry(modes, member("modulo"), tuple(map(len, modes)))


def from_members(member: Callable[[str], Array], symmetry: Symmetry | None = None) -> ChargedTrain:
    """`member` gives the array of a name. The arrays may come from a corrupt file."""
    (group, charges), kinds = symmetry or stored_symmetry(member), np.shape(member("mode_0"))[1:]
    blocks, outer, reached = list[BlockCore](), {0: 1}, {0}
    for k, mode in enumerate(charges):
        labels, inner = np.atleast_1d(member(f"bond_{k + 1}")), Bond()
        if labels.dtype.kind != "i" or labels.shape[1:] != kinds or not len(labels):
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
