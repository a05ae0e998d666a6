"""The part to the right of each bond, in full: as a factor W, or as the Gram matrix of its rows."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from ..._base.hardware import BATCH
from ..._base.precision import epsilon
from ..._base.types import Array
from ..._kernels import native
from ..._kernels.native import (
    cholesky_factor,
    complete_hermitian,
    fits_in_cache,
    gram,
    gram_r,
    inflation,
    matmul,
    slice_pass,
    times_triangle,
)
from ..scaling import Scaled
from ..terms.source import Source
from ..terms.term import Term, squares


class _CoreTimesFactor:
    """Core k times a factor, as the tall matrix (n c × r) whose R factor is the next one."""

    def __init__(self, source: Source, k: int, right: Array, triangular: bool) -> None:
        self.source, self.k, self.right, self.triangular = source, k, right, triangular
        self.core = source.stored_core(k)
        self.is_tall = source.team.size > 1 or source.shape[k] * right.shape[1] > source.ranks[k]
        self.known: Array | None = None

    def matrix(self) -> Array:
        if self.known is None:
            self.known = self.of_terms() if self.core is None else self.of_core(self.core)
        return self.known

    def of_terms(self) -> Array:
        return self.source.pull(self.k, self.right.T).reshape(-1, self.source.ranks[self.k])

    def of_core(self, core: Array) -> Array:
        (rank, size, after), count = core.shape, self.right.shape[1]
        room = self.source.scratch(rank, size, count).reshape(-1)
        if core.flags.c_contiguous:
            flat, out = core.reshape(rank * size, after), room.reshape(rank * size, count)
            result = room.reshape(rank, size * count).T
        else:
            flat, out = core.T.reshape(after, size * rank).T, room.reshape(count, size * rank).T
            result = room.reshape(count * size, rank)
        if self.triangular:
            times_triangle(flat, self.right, True, out)
        else:
            matmul(flat, self.right, out)
        return result

    def gram(self) -> Array:
        if self.core is None or not fits_in_cache(self.right.shape[1], self.core.T):
            return self.source.team.total(gram(self.matrix()))
        upper = slice_pass(self.right.T, self.core.T, 1.0, None, True, self.triangular)
        return self.source.team.total(upper)


def factored(source: Source, distortion: float, only_last: bool = False) -> dict[int, Array]:
    """The lossless sketch: W at each bond with W Wᴴ the Gram matrix of the part on its right.

    This is right-to-left orthogonalisation without the Q factors. A norm needs `only_last`.
    """
    right, found = np.ones((len(source.terms), 1), source.dtype), {}
    triangular, may_square = False, True
    for k in reversed(range(source.ndim)):
        per_slice, factor = _CoreTimesFactor(source, k, right, triangular), None
        if per_slice.is_tall:
            # An expression's bonds that were too dependent once stay so, and a large try is slow.
            if source.is_stored or (may_square and source.ranks[k] ** 2 <= BATCH):
                factor = gram_r(per_slice.gram(), distortion, source.team)
            if factor is None:
                may_square = False
                factor = source.team.householder_r(per_slice.matrix())
        right = per_slice.matrix().T.copy("K") if factor is None else factor.T
        triangular = factor is not None and len(factor) == source.ranks[k]
        found[0 if only_last else k] = source.rescale(k, right)
    source.fix_weights()
    return found


class RightGram(NamedTuple):
    """An upper bound on the Gram matrix G = W Wᴴ at a bond."""

    matrix: Array
    form: Literal["transpose", "factor", "triangle"]  # Gᵀ, any W, or a lower triangular W
    sizes: Array  # G's diagonal if nothing had cancelled in the last core

    def norm(self, source: Source) -> float:
        """The source's norm over 2**exponent, from bond 0."""
        if self.form != "transpose":
            return source.norm(self.matrix)
        square = matmul(matmul(source.weights.conj(), self.matrix), source.weights.T)
        return math.sqrt(max(square.item().real, 0.0))


def uncancelled(source: Source, squared: list[Term], k: int, diagonal: Array) -> Array:
    """Σ |core[a, i, b]|² diagonal[b], with no cancellation between the factors of a product."""
    out = np.empty((1, source.terms[0].sizes[k], source.ranks[k]))
    for term, (_, rows, after) in zip(squared, source.term_slices(k), strict=True):
        term.push(k, diagonal[None, after], out[:, :, rows], 1.0, True)
    with np.errstate(all="ignore"):
        return source.team.total(np.asarray(out[0].sum(axis=0)))


def squared_terms(source: Source) -> list[Term]:
    return [term.mapped(squares, source.dtype) for term in source.parts]


class GramPass:
    """Gram matrices from the right end, each with its diagonal raised by its own round-off.

    A core maps positive matrices to positive ones, so each stays an upper bound on the true one,
    whatever cancels. `for_norm` gives the best estimate instead.
    """

    def __init__(self, source: Source, for_norm: bool = False) -> None:
        self.source, self.unit = source, 0.0 if for_norm else epsilon(source.dtype)
        self.conjugates = [term.mapped(np.ndarray.conj, source.dtype) for term in source.parts]
        self.squared = squared_terms(source)
        count = len(source.terms)
        self.start = RightGram(np.ones((count, 1), source.dtype), "factor", np.ones(count))

    def norm(self) -> Scaled | None:
        """Of the source, with one Gram matrix held at a time; None if a `step` fails."""
        right: RightGram | None = self.start
        self.source.forget_scales()
        for k in reversed(range(self.source.ndim)):
            right = right and self.step(k, right)
        if right is None:
            return None
        self.source.fix_weights()
        return Scaled(right.norm(self.source), self.source.exponent)

    def step(self, k: int, right: RightGram) -> RightGram | None:
        """The next one to the left; None if it is out of range, or not positive."""
        if right.form == "transpose":
            return self.by_structure(k, right.matrix)
        return self.by_factor(
            k, _CoreTimesFactor(self.source, k, right.matrix, right.form == "triangle")
        )

    def by_structure(self, k: int, right: Array) -> RightGram | None:
        """Each term's own push and sum, for the blocks below the diagonal."""
        source, rank = self.source, self.source.ranks[k]
        per_slice = source.scratch(len(right), source.terms[0].sizes[k], rank)
        out = np.empty((rank, rank), source.dtype)
        for conjugate, (term, rows, after) in zip(
            self.conjugates, source.term_slices(k), strict=True
        ):
            below = slice(after.start, None)
            term.push(k, right[below, after], per_slice[below, :, rows], 1.0, True)
            conjugate.sum_slices(k, per_slice[after, :, : rows.stop], out[rows, : rows.stop], True)
        complete_hermitian(out)
        out = source.team.total(out)
        sizes = uncancelled(source, self.squared, k, right.diagonal().real.astype(float))
        scaled = self.settle(k, out, np.maximum(sizes, out.diagonal().real))
        return None if scaled is None else RightGram(out, "transpose", scaled)

    def by_factor(self, k: int, per_slice: _CoreTimesFactor) -> RightGram | None:
        """The core cancels before anything is squared, and a stored one takes half the flops."""
        source = self.source
        columns = source.shape[k] * per_slice.right.shape[1]
        if source.team.size == 1 and columns <= source.ranks[k]:
            factor = per_slice.matrix().T.copy("K")
            if not source.choose_shifts(k, factor, power=2):
                return None
            return RightGram(source.rescale(k, factor), "factor", native.column_squares(factor.T))
        product = per_slice.gram()
        sizes = self.settle(k, product, product.diagonal().real.astype(float))
        if sizes is None:
            return None
        if not source.is_stored:
            complete_hermitian(product.T)
            return RightGram(product, "transpose", sizes)
        found = source.team.once(gram_factor, product)
        return None if found is None else RightGram(found, "triangle", sizes)

    def settle(self, k: int, product: Array, sizes: Array) -> Array | None:
        """Scale and inflate `product` in place, and return the `sizes` scaled alike."""
        source = self.source
        with np.errstate(all="ignore"):
            roots = np.sqrt(sizes).astype(product.real.dtype)[:, None]
        if not source.choose_shifts(k, roots, power=2):
            return None
        for matrix in roots, product, product.T:
            source.rescale(k, matrix)
        sizes = np.square(roots[:, 0], dtype=float)
        np.fill_diagonal(
            product, product.diagonal().real + inflation(len(sizes)) * self.unit * sizes
        )
        return np.asarray(sizes)


def gram_factor(conjugate: Array) -> Array | None:
    """W with W Wᴴ = G, from the upper triangle of Gᵀ; None if round-off has made G indefinite."""
    zeros = np.flatnonzero(conjugate.diagonal() == 0)
    if len(zeros):
        conjugate = conjugate.copy()
        conjugate[zeros, zeros] = 1
    factor = cholesky_factor(conjugate)
    if factor is None:
        return None
    factor[zeros, zeros] = 0
    return factor.T
