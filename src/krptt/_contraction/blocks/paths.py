"""The search for one entry of a given total, without a list of all sectors."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array
from .symmetry import Symmetry

# The search follows so many charges at each bond, and so many times more whenever it fails.
BEAM = 8
# If so many steps have not ruled a total out, the search goes on with a wider beam.
NEWTON_STEPS = 40
# A total is ruled out only by this relative margin, which is far above the round-off of the sums.
MARGIN = 1e-9


def _moments(charges: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance on each mode, of charges with the axes (mode, index, kind)."""
    odds = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    means = (odds * charges).sum(axis=1)
    centered = charges - means[:, None]
    return means, np.einsum("kia,kib->kab", odds * centered, centered)


def _inverse(covariance: Array) -> Array:
    """A charge is a whole number, so it is never taken to be sharper than a half."""
    return np.linalg.pinv(covariance + np.eye(len(covariance)) / 4)


class PathSearch:
    """Any value of a Z_n charge is as likely as another, so only the U(1) charges guide it."""

    def __init__(self, symmetry: Symmetry, total: int) -> None:
        self.symmetry, self.total = symmetry, total
        distinct = [sorted(set(mode)) for mode in symmetry.modes]
        size = max(map(len, distinct))
        self.charges = np.array([self.numbers((mode * size)[:size]) for mode in distinct])
        self.goal = self.numbers([total])[0]
        each = _moments(self.charges, np.ones(self.charges.shape[:2]))
        # Of the sum over the modes after each mode.
        self.means, self.covariances = (x.sum(axis=0) - x.cumsum(axis=0) for x in each)

    def numbers(self, charges: list[int]) -> Array:
        group = self.symmetry.group
        return group.array(charges)[:, np.equal(group.modulo, 0)].astype(float)

    def likeliest(self, charges: list[int], k: int, count: int) -> list[int]:
        """After mode k, those from which most entries reach the total, by a normal distribution."""
        if len(charges) <= count or not self.goal.size:
            return charges[:count]
        misses = self.goal - self.numbers(charges) - self.means[k]
        distances = np.einsum("ca,ab,cb->c", misses, _inverse(self.covariances[k]), misses)
        return [charges[j] for j in np.argsort(distances, kind="stable")[:count]]

    def reached(self, count: int) -> list[set[int]]:
        symmetry, group, bonds = self.symmetry, self.symmetry.group, [{0}]
        for k, limits in enumerate(symmetry.remainders(self.total)):
            sums = {group[before + q] for q in set(symmetry.modes[k]) for before in bonds[-1]}
            bonds.append(set(self.likeliest(symmetry.within(sums, *limits), k, count)))
        return bonds

    def is_ruled_out(self) -> bool:
        """Whether the total lies further along some direction than any entry does.

        Newton's method tilts the odds of the indices until their mean is the total. If there is no
        such tilt, it runs off in such a direction.
        """
        tilt = np.zeros_like(self.goal)
        for _ in range(NEWTON_STEPS * bool(tilt.size)):
            scores = (self.charges * tilt).sum(axis=2)
            best = scores.max(axis=1, keepdims=True)
            if (self.goal * tilt).sum() - best.sum() > MARGIN * np.abs(self.charges * tilt).sum():
                return True
            with np.errstate(under="ignore"):
                means, covariances = _moments(self.charges, np.exp(scores - best))
                miss = self.goal - means.sum(axis=0)
                tilt += (_inverse(covariances.sum(axis=0)) * miss).sum(axis=1)
        return False


def path_to(total: int, symmetry: Symmetry) -> list[int] | None:
    """The charge at each bond for one entry of this total; None if there is no such entry."""
    search, count = PathSearch(symmetry, total), BEAM
    while total not in (bonds := search.reached(count))[-1]:
        if max(map(len, bonds)) < count or (count == BEAM and search.is_ruled_out()):
            return None
        count *= BEAM
    path = [total]
    for mode, bond in zip(symmetry.modes[::-1], bonds[-2::-1], strict=True):
        path.append(min({symmetry.group[path[-1] - q] for q in mode} & bond))
    return path[::-1]
