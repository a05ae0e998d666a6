"""The terms of a sum of Kronecker products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..scaling import Scaled
from .factors import ModeFactor


@dataclass(frozen=True, eq=False)
class String:
    """A Jordan-Wigner string: the factor that it has on each mode. None is the identity."""

    factors: tuple[ModeFactor | None, ...]


class Link(NamedTuple):
    """One factor of a term. Its `string` lies on the modes back to the link before it, or to 0."""

    mode: int
    factor: ModeFactor
    string: String | None = None


class KroneckerTerm(NamedTuple):
    weight: Scaled
    links: Sequence[Link]  # by rising mode

    def written_out(self) -> dict[int, ModeFactor]:
        """With a factor on each mode of its strings, and without identities."""
        found, start = dict[int, ModeFactor](), 0
        for mode, factor, string in self.links:
            if string:
                found |= {k: part for k in range(start, mode) if (part := string.factors[k])}
            if not factor.is_identity:
                found[mode] = factor
            start = mode + 1
        return found


# For each term its weight and its factors, written out.
Table = list[tuple[Scaled, dict[int, ModeFactor]]]


def terms_of_table(table: Table) -> list[KroneckerTerm]:
    return [KroneckerTerm(w, [Link(k, row[k]) for k in sorted(row)]) for w, row in table]
