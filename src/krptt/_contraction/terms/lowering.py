"""From stored cores to a flat list of weighted terms, and from terms back to cores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..._kernels.native import extents
from ..._kernels.threads.team import SOLO, Team
from ..cores.balance import balanced, balanced_if_needed
from ..scaling import Scaled, absorb
from .term import Term, Train

Weighted = list[tuple[Scaled, Term]]


class Leaves:
    """The stored trains of one expression, each prepared once however often it occurs."""

    def __init__(self, root: object, name: str, balance: bool) -> None:
        self.root, self.name, self.balance = root, name, balance
        self.known: dict[tuple[int, bool], Train] = {}

    def term(
        self, owner: object, cores: Sequence[Array], kind: str, in_product: bool, team: Team = SOLO
    ) -> Train:
        """The cores of `owner` as a term. An error message calls the owner `kind`."""
        key = (id(owner), in_product)
        if key not in self.known:
            scaled, exponent = cores, 0
            # Inside a product, an underflow in one factor could be hidden by the next.
            if self.balance or in_product:
                where = f"the {kind} at operand {len(self.known)} of {self.name}"
                prepare = balanced if self.balance else balanced_if_needed
                label = self.name if owner is self.root else where
                scaled, exponent = prepare(cores, label, team)
            self.known[key] = Train(scaled, *extents(cores), exponent)
        return self.known[key]


def formed_cores(weighted: Weighted, dtype: DType, team: Team) -> list[Array]:
    """The exact cores of a sum: block diagonal, with one block per term."""
    ranks = np.array([term.ranks for _, term in weighted], object).sum(axis=0)
    ranks[0] = ranks[-1] = 1  # all terms share the ends
    sizes = weighted[0][1].sizes
    needed = parameter_count(ranks.tolist(), sizes) * dtype.itemsize
    team.together(
        lambda: require_memory(2 * needed, "forming the exact cores", "use round() instead")
    )
    cores = [np.zeros((ranks[k], size, ranks[k + 1]), dtype) for k, size in enumerate(sizes)]
    start = np.zeros_like(ranks)
    for weight, term in weighted:
        blocks = [np.array(term.core(k, dtype)) for k in range(len(sizes))]
        with np.errstate(invalid="ignore"):
            blocks[0] *= weight.mantissa
        absorb(blocks, weight.exponent + term.exponent, 0, team)
        stop = start + term.ranks
        for k, block in enumerate(blocks):
            cores[k][start[k] : stop[k], :, start[k + 1] : stop[k + 1]] += block
        start[1:-1] = stop[1:-1]
    return cores
