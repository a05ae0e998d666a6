"""`BondExpansion`."""

from __future__ import annotations

from typing import Any

from .._base import validate
from .._base.public import Public
from .._base.types import Caps, Integer, Seed
from ._projected import ProjectedOperator
from ._shared.growth import Growth
from ._shared.noise import NoiseStock
from ._state import without
from ._train import checked_cap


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
        self._noise = NoiseStock(self._rng)
        H._projection.keep_sketches(self._noise)

    def __getstate__(self) -> dict[str, Any]:
        return without(vars(self), "_noise") | {"_stock": self._noise.stock}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without(state, "_stock"))
        self._noise = NoiseStock(self._rng, state.get("_stock"))
        self.H._projection.keep_sketches(self._noise)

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

        Examples
        --------
        >>> import numpy as np, krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.from_vectors([[1, 0]] * 2))
        >>> H = krptt.sweeps.ProjectedOperator(krptt.KroneckerOperator([[1 - np.eye(2)] * 2]), psi)
        >>> _ = psi.focus(1, 1)
        >>> krptt.sweeps.BondExpansion(H, rng=0).expand(atol=1e-8) < 1e-8
        True
        """
        projection, state = self.H._projection, self.H._projection.state
        state.side_to_widen()
        cap = checked_cap(max_rank, state.window.start, state.window.ndim)
        tolerance, least = validate.tolerance(atol, "atol"), validate.integer(min_rank, "min_rank")
        with state.undo_near_the_window():
            H = projection.current()
            return state.backend.expand(H, state.window, tolerance, (least, cap), self._rng)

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

        Examples
        --------
        >>> import krptt
        >>> psi = krptt.sweeps.CanonicalTrain(krptt.TensorTrain.ones([2] * 4))
        >>> H = krptt.sweeps.ProjectedOperator(3 * krptt.TTOperator.eye([2] * 4), psi)
        >>> _ = krptt.sweeps.BondExpansion(H, rng=0).grow(2)
        >>> psi.window
        range(3, 4)
        """
        least, projection = validate.integer(rank, "rank"), self.H._projection
        H, state = projection.current(), projection.state
        window, growth = state.backend.grow(H, state.window, least, self._rng)
        state.become(window, state.shape, 0, state.modes_token)
        return growth
