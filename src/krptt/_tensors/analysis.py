"""The methods of a stored train that sweep its canonical form."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import validate
from .._base.types import Array, Seed
from .._contraction.cores.balance import balanced
from .._contraction.cores.gates import Register
from .._contraction.cores.spectra import spectra
from .._contraction.dense.random_entries import from_squares, from_values
from .._contraction.scaling import Scaled, epsilon, ldexp, ldexp_array
from .._kernels.native import normalize, read_only, svd
from .selection import summed_axes

if TYPE_CHECKING:
    from .train import TensorTrain


def singular_values(x: TensorTrain, bond: Any) -> Array | list[Array]:
    if bond is None:
        cores, exponent = x._canonical(0)
        found = spectra(cores)
        found.insert(0, found[-1])
    else:
        if (index := validate.integer(bond, "bond", 0)) > x.ndim:
            raise ValueError(f"bond must be at most the {x.ndim} modes, got {index}")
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
        cores = x._canonical(0)[0]
        if not cores[0].any():
            raise ValueError("x is zero, so it cannot be sampled")
        normalize(cores[0])
        return from_squares(cores, count, generator)
    if x.dtype.kind == "c":
        raise TypeError("x must be real to be sampled with squared=False: take x.real first")
    cores = [core.astype(float) for core in balanced(x._stored, "x", x._team)[0]]
    cores[0] *= x._weight.mantissa.real
    return from_values(cores, count, generator)


def transposed(
    x: TensorTrain, axes: Any, rtol: float, caps: list[int]
) -> tuple[TensorTrain, float]:
    """The result, and a bound on its relative error."""
    order = list(range(x.ndim))[::-1] if axes is None else summed_axes(axes, x.ndim, "axes")
    if len(order) != x.ndim:
        raise ValueError(f"axes must name each of the {x.ndim} modes, got {validate.brief(order)}")
    swaps, pairs = sum(a > b for a, b in itertools.combinations(order, 2)), math.comb(x.ndim, 2)
    if 2 * swaps > pairs:  # the mirror image is free
        x = x._like(read_only(core.T for core in x._stored[::-1]), x._weight)
        order, swaps = [x.ndim - 1 - k for k in order], pairs - swaps
    if not (swaps or rtol) and all(map(int.__le__, x.ranks, caps)):
        return x, 0.0
    cores, exponent = x._canonical(0)
    # The orders on the way get room beyond the caps, and half of the tolerance.
    room = [min(4 * max(caps) + 16, validate.BLAS_MAX)] * len(caps)
    register = Register(cores, room, rtol / 2, swaps)
    register.sort(np.argsort(order).tolist())
    register.caps, register.budget, register.count = caps, rtol, 1
    register.compress_all()
    result = x._like(read_only(register.cores), Scaled(1.0, exponent + register.exponent))
    return result, max(register.bound, epsilon(x.dtype))
