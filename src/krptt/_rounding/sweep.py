"""The one left-to-right sweep behind every method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._contraction.scaling import ldexp
from .._contraction.source import Source
from .._kernels.orthogonal import tall_qr
from .._kernels.products import inner
from .._kernels.scale import normalize, sum_squares
from .goal import Approximation, RoundOff


class Step(NamedTuple):
    """The matrix whose range is wanted at a bond: the paper's V(Y_k)."""

    bond: int
    unfolding: Array  # this process's rows
    rows: int  # of all processes
    scale: float  # from the unfolding's units to the source's

    @property
    def full_rank(self) -> int:
        return min(self.rows, int(self.unfolding.shape[1]))


class RangeFinder:
    """Chooses the orthonormal basis at each bond, and keeps account of what it leaves out."""

    def __init__(self, source: Source) -> None:
        self.source, self.team = source, source.team
        self.round_off = RoundOff(source)
        self.errors = [0.0] * (source.ndim - 1)

    def basis(self, step: Step) -> Array:
        raise NotImplementedError

    def bound(self) -> float:
        return math.hypot(*self.errors)

    def full_basis(self, step: Step) -> Array:
        """A basis that loses nothing. No sketch is involved, so none can be ill-conditioned."""
        if step.rows > step.unfolding.shape[1]:
            return tall_qr(step.unfolding, self.team)[0]
        mode = step.bond - 1
        identity = np.eye(step.rows, dtype=self.source.dtype)
        mine = identity.reshape(-1, self.source.shape[mode], step.rows)[:, self.team.share(mode)]
        return mine.reshape(step.unfolding.shape[0], step.rows)


def sweep(source: Source, finder: RangeFinder) -> Approximation:
    """Project the source onto a basis at each bond in turn. The result is left-orthonormal.

    This is the loop of the paper's rounding algorithms, with Q = `basis` and M = `carry`.
    """
    cores, carry, exponent, scale = [], source.weights, 0, 1.0
    for k, size in enumerate(source.shape[:-1]):
        core = source.push(k, carry)
        rank, held, columns = core.shape
        unfolding = core.reshape(rank * held, columns)
        basis = np.ascontiguousarray(finder.basis(Step(k + 1, unfolding, rank * size, scale)))
        cores.append(basis.reshape(rank, held, basis.shape[1]))
        carry = source.team.total(inner(basis, unfolding))
        exponent += normalize(carry)
        scale = 2.0 ** max(-300, min(300, exponent))
    core = source.push(source.ndim - 1, carry)
    cores.append(core.sum(axis=2, keepdims=True))

    terms = core.reshape(core.shape[0] * core.shape[1], core.shape[2])
    finder.round_off.observe(terms, np.ones_like(source.weights).T, cores[-1], scale)
    kept = ldexp(math.sqrt(source.team.total(sum_squares(cores[-1]))), min(exponent, 300))
    norm = math.hypot(kept, *finder.errors)
    return Approximation(
        cores, exponent, -1, norm, finder.errors, finder.bound(), finder.round_off.absolute
    )
