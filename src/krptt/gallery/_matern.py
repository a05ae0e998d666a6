"""The Matérn kernel as an 8-way tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from .._base import validate
from .._base.types import Array, Seed
from .._cross.cross import cross
from .._tensors.trains.train import TensorTrain

# Room for the middle bond, which comes close to cross's default limit on the way.
MAX_RANK = 1500
DIAGONAL = math.sqrt(3) * 0.1
INTERVALS = [(0.0, 1.0)] * 3 + [(DIAGONAL / 2, DIAGONAL), (0.5, 3.0)] + [(2.0, 3.0)] * 3
# z is at least 10 on these intervals, and there a polynomial of this degree is exact to round-off.
SMALLEST_ARGUMENT, DEGREE = 10.0, 12

# On so many nodes per mode, polynomials interpolate the kernel to round-off in the Frobenius norm.
ENOUGH_NODES = (22, 22, 22, 22, 44, 22, 22, 22)


def _nodes(sizes: Sequence[int]) -> list[Array]:
    return [
        low + (high - low) * (1 + chebyshev.chebpts1(n)) / 2
        for n, (low, high) in zip(sizes, INTERVALS, strict=True)
    ]


def _refined(core: Array, n: int) -> Array:
    """The core's interpolant at n nodes. That scales all norms alike, and so keeps rtol."""
    from scipy import fft

    if core.shape[1] == n:
        return core
    series = fft.dct(core, axis=1, norm="forward")
    return np.asarray(fft.idct(series, n=n, axis=1, norm="forward"))


def _argument(nodes: list[Array], columns: Array) -> Array:
    squared = sum((nodes[k][columns[k]] - nodes[k + 5][columns[k + 5]]) ** 2 for k in range(3))
    z: Array = np.sqrt(2 * nodes[4][columns[4]] * squared) / nodes[3][columns[3]]
    return z


def _kernel_without_decay(order: Array, z: Array) -> Array:
    """The kernel times exp(z)."""
    from scipy import special

    values: Array = 2 ** (1 - order) / special.gamma(order) * z**order * special.kve(order, z)
    return values


def matern_entries(indices: ArrayLike, n: int = 100) -> Array:
    """The entries of `matern` at an ``(m, 8)`` array of indices, from SciPy's Bessel function.

    Examples
    --------
    >>> from krptt import gallery
    >>> gallery.matern_entries([[0] * 8, [3] * 8], n=4).shape
    (2,)
    """
    sizes = [validate.integer(n, "n")] * len(INTERVALS)
    columns, nodes = validate.multi_indices(indices, sizes).T, _nodes(sizes)
    z = _argument(nodes, columns)
    values: Array = np.exp(-z) * _kernel_without_decay(nodes[4][columns[4]], z)
    return values


def _tabulated(sizes: Sequence[int]) -> Callable[[Array], Array]:
    """`matern_entries` several times faster: past its asymptote, the kernel is flat in 1/z."""
    nodes = _nodes(sizes)
    order, points = nodes[4], chebyshev.chebpts1(4 * DEGREE)
    z = 2 * SMALLEST_ARGUMENT / (points[:, None] + 1)
    series = chebyshev.chebfit(points, _kernel_without_decay(order, z) / z ** (order - 0.5), DEGREE)
    powers = np.zeros((DEGREE + 1, len(order)))
    for j, column in enumerate(map(chebyshev.cheb2poly, series.T)):
        powers[: len(column), j] = column

    def entries(indices: Array) -> Array:
        z, which = _argument(nodes, indices.T), indices[:, 4].copy()
        t, total = 2 * SMALLEST_ARGUMENT / z - 1, np.zeros(len(z))
        for coefficients in powers[::-1]:
            total *= t
            total += coefficients[which]
        values: Array = total * np.exp(-z) * z ** (order[which] - 0.5)
        return values

    return entries


def matern(n: int = 100, rtol: float = 1e-12, *, rng: Seed = 0) -> TensorTrain:
    """The paper's kernel tensor with modes (x1, x2, x3, ℓ, ν, y1, y2, y3), built by `cross`.

    Its entries are 2^(1−ν)/Γ(ν) · z^ν K_ν(z) with z = √(2ν) ‖x − y‖/ℓ, at n ascending Chebyshev
    nodes of the first kind per mode: x in [0, 1]³, y in [2, 3]³, ℓ in [0.05√3, 0.1√3] and ν in
    [0.5, 3]. Beyond 22 nodes, or 44 for ν, the cores are interpolated, which is exact to
    round-off. The default size takes a minute or two.

    Examples
    --------
    >>> from krptt import gallery
    >>> gallery.matern(n=4, rtol=1e-3).shape
    (4, 4, 4, 4, 4, 4, 4, 4)
    """
    n = validate.integer(n, "n")
    sizes = [min(n, enough) for enough in ENOUGH_NODES]
    coarse = cross(_tabulated(sizes), sizes, rtol=rtol, max_rank=MAX_RANK, rng=rng)
    return TensorTrain([_refined(core, n) for core in coarse.cores])
