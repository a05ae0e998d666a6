"""`BondExpansion`."""

from __future__ import annotations

import math

import numpy as np

from .._base import validate
from .._base.hardware import LANES
from .._base.public import Public
from .._base.types import Array, Caps, Integer, Seed
from .._contraction.cores.window import LEFT, Basis, Window
from .._contraction.scaling import ldexp
from .._kernels.native import deflate, gram, leading_rows, matmul, normalize, side_by_side
from .._kernels.threads.team import SOLO
from .._linalg import along_mode, extend_basis, norm
from ._block_expansion import BlockSketcher, expand_blocks
from ._block_growth import grown_window
from ._environments import Environments
from ._growth import Growth, grown
from ._projected import ProjectedOperator
from ._train import CanonicalTrain, checked_cap
from ._undo import around_the_window

# A sketch has this part of a bond's rank in columns, which is how far one expansion can widen it,
# and one more for each index of the operator's bond, up to so many.
GROWTH, MOST_CHANNELS = 1 / 3, 32
STOCK = 1 << 13  # random numbers drawn at a time


def side_to_widen(psi: CanonicalTrain) -> int:
    window = psi._window
    if window.start != window.stop or not window.sides[window.last_side]:
        raise ValueError(
            f"the window must just have left a mode, as by focus(k, k); it is {psi.window}"
        )
    return window.last_side


def new_directions(
    basis: Array,
    residual: Array,
    tolerance: float,
    counts: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Orthonormal columns beside `basis`, and the norm that they leave of the `residual`.

    Its leading directions are taken until `tolerance` is left. `counts` are the least and the most
    columns; random ones fill up to the least.
    """
    deflate(basis, residual, SOLO)
    room, left, new = len(basis) - basis.shape[1], norm(residual), basis[:, :0]
    least, most = counts[0], min(counts[1], room)
    if most > 0 and left > tolerance:
        unit = 2.0 ** normalize(residual)
        rows, tails, _ = leading_rows(gram(residual), True, (tolerance / unit) ** 2, most)
        new, left = matmul(residual, rows.conj()), math.sqrt(tails[-1]) * unit
    if (missing := min(least, most) - new.shape[1]) > 0:
        new = side_by_side([new, rng.standard_normal((len(basis), missing)).astype(basis.dtype)])
    return (extend_basis(basis, new) if new.size else new), left


class BondExpansion(metaclass=Public):
    """New directions for the bonds of ``H.psi``, so that one-mode sweeps can raise its ranks.

    A bond needs them for the part of ``A @ psi`` that lies outside its bases on both sides, as in
    controlled bond expansion (Gleis, Li and von Delft, Phys. Rev. Lett. 130, 2023). That part is
    sketched along with the environments, through every index of A's bonds, so couplings at any
    distance show.

    Parameters
    ----------
    H : ProjectedOperator
    rng : int, numpy.random.Generator or None

    Examples
    --------
    >>> import numpy as np, krptt
    >>> from krptt.sweeps import BondExpansion, CanonicalTrain, ProjectedOperator
    >>> psi, X = CanonicalTrain(krptt.TensorTrain.from_vectors([[1, 0]] * 4)), 1 - np.eye(2)
    >>> H = ProjectedOperator(krptt.KroneckerOperator([{0: X, 3: X}], shape=[2] * 4), psi)
    >>> _ = psi.focus(1, 1), BondExpansion(H, rng=0).expand(atol=1e-8)
    >>> psi.local_shape
    (2, 1)
    """

    def __init__(self, H: ProjectedOperator, *, rng: Seed = None) -> None:
        if not isinstance(H, ProjectedOperator):
            raise TypeError(f"H must be a ProjectedOperator, got {type(H).__name__}")
        self.H, self._rng = H, validate.generator(rng)
        noise = Noise(self._rng)
        H._noise, H._environments = noise.for_sketch, Environments()
        H._block_sketch, H._on_blocks = BlockSketcher(noise.take, GROWTH, MOST_CHANNELS), None

    def expand(
        self, *, atol: float = 0.0, max_rank: Caps | None = None, min_rank: Integer = 1
    ) -> float:
        """Widen the bond that the window is on, on the side that it came from.

        The train stays the same: its new numbers are zeros.

        Parameters
        ----------
        atol : float
            Directions are added until this norm is left of that part, in the units of
            ``A @ psi.local``; but one call adds only about a third to the rank.
        max_rank : int or sequence of int, optional
        min_rank : int
            Random directions fill up to it.

        Returns
        -------
        float
            An estimate of the norm that is left.
        """
        H, psi, side = self.H, self.H.psi, side_to_widen(self.H.psi)
        cap = checked_cap(max_rank, psi.window.start, psi.ndim)
        tolerance, least = validate.tolerance(atol, "atol"), validate.integer(min_rank, "min_rank")
        with around_the_window(psi):
            if blocks := H._blocks():
                return expand_blocks(blocks, psi._window, tolerance, (least, cap), self._rng)
            return self._expand_dense(side, tolerance, least, cap)

    def _expand_dense(self, side: int, tolerance: float, least: int, cap: int) -> float:
        H, window = self.H, self.H.psi._window
        window.convert(H._prepare())
        bases, before, ahead = window.sides[side], H._environment(side, 1), H._environment(1 - side)
        if not window.sides[1 - side]:  # the end of the train: nothing lies outside
            return 0.0
        basis, sketch = bases[-1].matrix, ahead.rows[len(ahead.values) :]
        mode, rank = H._mode(side, len(bases) - 1, bases[-1].core.shape[1]), basis.shape[1]
        product = mode.after(before.rows, bases[-1].core)
        factors = (window.center if side else window.center.swapaxes(1, 2)).copy()
        exponent = normalize(factors) + before.exponent + ahead.exponent + H._exponent
        seen = along_mode(sketch.reshape(-1, sketch.shape[2]), factors)
        residual = matmul(product[: len(basis)], seen.reshape(-1, product.shape[1]).T)
        counts = least - rank, min(cap - rank, max(residual.shape[1], least - rank))
        threshold = min(ldexp(tolerance, -exponent), 2 * norm(residual))
        new, left = new_directions(basis, residual, threshold, counts, self._rng)
        if added := new.shape[1]:
            more = mode.after(before.rows, new.reshape(-1, mode.size, added))
            both = side_by_side([product.reshape(-1, rank), more.reshape(-1, added)])
            product = both.reshape(len(product), -1)
            window.widen(side, new)
        H._environments.known[bases[-1]] = H._closed(before, bases[-1].core, product)
        return ldexp(left, exponent)

    def grow(self, rank: Integer = 1) -> Growth:
        """Replace ``H.psi`` by a start for the lowest eigenvectors of a Hermitian A.

        From a random start, sweeps form domains that no local step removes. Here the train grows
        from its left end, and each bond keeps the best left part for many states on its right, as
        dynamic programming would. The window ends on the last mode, with random numbers.
        A train with charges keeps its total, and each bond gets the sectors of lowest energy.

        Parameters
        ----------
        rank : int
            The least rank of each bond, as far as the mode sizes allow.

        Returns
        -------
        is_split : bool
            Whether A conserves more than the charges say, so that a sector falls into closed
            subspaces. A search then needs a higher `rank` and more vectors.
        left_out : int
            How many sectors of the bonds were left out.
        """
        H, psi, least = self.H, self.H.psi, validate.integer(rank, "rank")
        if blocks := H._blocks():
            window, growth = grown_window(blocks, psi._window, least, self._rng)
            psi._window, psi.exponent = window, 0
            return growth
        dtype = H._prepare()
        cores = grown(H._modes[LEFT], dtype, least, self._rng)
        last = self._rng.standard_normal((cores[-1].shape[2] if cores else 1, H._shape[-1], 1))
        window = Window([(last / norm(last)).astype(dtype)])
        window.ndim, window.sides = psi.ndim, ([*map(Basis, cores)], [])
        psi._window, psi._shape, psi.exponent = window, list(H._shape), 0
        return Growth()


class Noise:
    """Independent entries of variance 1, from a stock: a draw costs more than a product."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.stock = rng, np.empty(0)

    def take(self, rows: int, columns: int, like: Array) -> Array:
        if len(self.stock) < rows * columns or self.stock.dtype != like.dtype:
            values = self.rng.random(max(rows * columns, STOCK), like.real.dtype) - np.float32(0.5)
            self.stock = np.asarray(values * math.sqrt(12), like.dtype)
        taken, self.stock = self.stock[: rows * columns], self.stock[rows * columns :]
        return taken.reshape(rows, columns)

    def for_sketch(self, product: Array, rank: int) -> Array:
        """To sketch an environment times a core of that rank. Products work on whole vectors."""
        width = GROWTH * rank + min(product.shape[1] // rank, MOST_CHANNELS)
        return self.take(len(product), LANES * math.ceil(width / LANES), product)
