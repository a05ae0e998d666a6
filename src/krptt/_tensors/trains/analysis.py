"""The methods of a stored train that sweep its canonical form."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from ..._base import validate
from ..._base.precision import epsilon
from ..._base.types import Array, Seed
from ..._contraction.blocks.draws import from_block_squares
from ..._contraction.blocks.window import BlockWindow
from ..._contraction.cores.balance import balanced
from ..._contraction.cores.window import Cut, Window
from ..._contraction.dense.random_entries import from_squares, from_values
from ..._contraction.scaling import Scaled, ldexp, ldexp_array
from ..._kernels.native import normalize, read_only, sum_squares, svd
from .train import TensorTrain


def singular_values(x: TensorTrain, bond: Any) -> Array | list[Array]:
    index = x.ndim if bond is None else validate.integer(bond, "bond", 0)
    if index > x.ndim:
        raise ValueError(f"bond must be at most the {x.ndim} modes, got {index}")
    if bond is None or x.charges:
        (window, exponent), found = x._window(), []
        for k in range(x.ndim + 1) if bond is None else [index]:
            window.move(k, k)
            found.append(window.singular_values())
    else:
        cores, exponent = x._canonical(max(index - 1, 0))
        middle = cores[max(index - 1, 0)]
        found = [svd(middle.reshape(-1, middle.shape[2] if index else 1))[0]]
    real, top = np.finfo(x.dtype), float(found[0][0])
    if top and not float(real.tiny) <= ldexp(top, exponent) <= float(real.max):
        raise OverflowError(f"the norm, about 2**{exponent}, is outside the range of {real.dtype}")
    found = [ldexp_array(values.astype(real.dtype), exponent) for values in found]
    return found if bond is None else found[0]


def sample(x: TensorTrain, count: int, squared: bool, rng: Seed) -> Array:
    generator = validate.generator(rng)
    if squared:
        if not (window := x._window()[0]).center.any():
            raise ValueError("x is zero, so it cannot be sampled")
        normalize(window.center)
        draw = from_block_squares if isinstance(window, BlockWindow) else from_squares
        return draw(window.cores(), count, generator)  # type: ignore[arg-type]
    if x.dtype.kind == "c":
        raise TypeError("x must be real to be sampled with squared=False: take x.real first")
    cores = [core.astype(float) for core in balanced(x._stored, "x", x._team)[0]]
    cores[0] *= x._weight.mantissa.real
    return from_values(cores, count, generator)


def transposed(
    x: TensorTrain, axes: Any, rtol: float, caps: list[int]
) -> tuple[TensorTrain, float]:
    """The result, and a bound on its relative error."""
    order = list(range(x.ndim))[::-1] if axes is None else validate.axes(axes, x.ndim, "axes")
    if len(order) != x.ndim:
        raise ValueError(f"axes must name each of the {x.ndim} modes, got {validate.brief(order)}")
    swaps, pairs = sum(a > b for a, b in itertools.combinations(order, 2)), math.comb(x.ndim, 2)
    if 2 * swaps > pairs:  # the mirror image is free
        x = x._like(read_only(core.T for core in x._stored[::-1]), x._weight)
        order, swaps = [x.ndim - 1 - k for k in order], pairs - swaps
    if not (swaps or rtol) and all(map(int.__le__, x.ranks, caps)):
        return x, 0.0
    cores, exponent = x._canonical(0)
    window, norm = Window(cores), math.sqrt(sum_squares(cores[0]))
    # The orders on the way get room beyond the caps, and half of the tolerance.
    room = min(4 * max(caps) + 16, validate.BLAS_MAX)
    lost = _sort(window, np.argsort(order).tolist(), swaps, rtol * norm / 2, room)
    window.move(0, 1)
    allowed, errors = max(rtol * norm - lost, 0.0) / math.sqrt(max(x.ndim - 1, 1)), [0.0]
    for k in range(1, x.ndim):
        errors.append(window.move(k, k + 1, Cut(0.0, allowed, caps[k])))
    result = x._like(read_only(window.cores()), Scaled(1.0, exponent))
    return result, max((lost + math.hypot(*errors)) / (norm or 1), epsilon(x.dtype))


def _sort(window: Window, places: list[int], swaps: int, allowed: float, cap: int) -> float:
    """Move mode k to `places[k]` by exchanges of neighbours, to and fro. Returns the error."""
    lost, bonds = 0.0, range(len(places) - 1)
    while swaps:
        for k in bonds:
            if places[k] > places[k + 1]:
                places[k : k + 2], after = (places[k + 1], places[k]), k + (bonds.step > 0)
                window.move(k, k + 2)
                window.center = np.ascontiguousarray(window.center.swapaxes(2, 3))
                lost += window.move(after, after + 1, Cut(0.0, max(allowed - lost, 0) / swaps, cap))
                swaps -= 1
        bonds = bonds[::-1]
    return lost
