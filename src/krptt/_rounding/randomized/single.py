"""Sketching a double-precision source in single precision, at twice the speed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.precision import epsilon, is_double
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..._contraction.scaling import Scaled, ldexp, ldexp_array
from ..._contraction.sketches import probe
from ..._contraction.terms.source import OutOfRange, Source
from ..._kernels.native import matmul, sum_squares
from ..sweep.request import Approximation, Request

# Single precision may change the input by this part of the tolerance.
SHARE = 0.03
# The sweep's own round-off may be this part of it, which in squares is as little.
ROUND_OFF_SHARE = 0.1
# Cores are converted whenever they are read, so the formed ones must be this many times larger.
LEAST_EXPANSION = 4
# Below this rank, the check of the conversion takes the time that is saved.
LEAST_RANK = 256


def conversion_pays(source: Source) -> bool:
    formed = parameter_count(source.ranks, source.shape)
    is_large = max(source.ranks) >= LEAST_RANK and is_double(source.dtype)
    return is_large and formed >= LEAST_EXPANSION * source.stored_size()


def suits_single(source: Source, rtol: float) -> bool:
    return (
        conversion_pays(source)
        and SHARE * rtol > 12 * math.sqrt(source.ndim) * epsilon(np.dtype(np.float32))
        and not probe.lossless_is_cheaper(source, probe.width(source.shape))
    )


def _converted(core: Array) -> Array:
    with np.errstate(all="ignore"):
        return core.astype(np.complex64 if core.dtype.kind == "c" else np.float32)


def converted(source: Source) -> Source:
    return source.mapped(_converted, _converted(np.empty(0, source.dtype)).dtype)


def change(source: Source, exact: Array, single: Source, rough: Array) -> float:
    """The estimated distance of the two, from their contractions with one sketch at bond 0."""
    image = matmul(single.weights, rough).astype(source.dtype)
    with np.errstate(all="ignore"):
        image = ldexp_array(image, single.exponent - source.exponent)
        return math.sqrt(sum_squares(matmul(source.weights, exact) - image))


class InSingle(NamedTuple):
    source: Source
    change: Scaled  # an estimate of its distance from the exact one
    safety: float  # the factor that makes that a bound


def in_single(source: Source, request: Request, rng: np.random.Generator) -> InSingle | None:
    """None if one sketch in both precisions shows that single precision changes the source."""
    single = converted(source)
    single.zeros_are_checked = True
    width, seed = probe.width(source.shape), rng.integers(2**63)
    exact = source.image(source.random_sketch(np.random.default_rng(seed), width))
    try:
        rough = single.image(single.random_sketch(np.random.default_rng(seed), width))
    except (OutOfRange, OverflowError):
        return None
    if any(len(rows) != len(source.zero_rows.get(k, ())) for k, rows in single.zero_rows.items()):
        return None
    changed = change(source, exact, single, rough)
    safety = probe.safety_factors(source.shape, width)[0]
    if not safety * changed < SHARE * request.tolerance(source.norm(exact), source.exponent):
        return None
    return InSingle(single, Scaled(changed, source.exponent), safety)


def widened(result: Approximation, single: InSingle, dtype: DType, tolerance: float) -> bool:
    """Bring a sweep's result back to `dtype`, in place. False if its round-off was too large."""
    if result.round_off > ROUND_OFF_SHARE * tolerance:
        return False
    # That and the change are now more errors that are only bounded.
    changed = ldexp(single.change.mantissa.real, single.change.exponent - result.unit)
    result.estimated = result.round_off
    result.bound = math.hypot(result.bound, result.round_off, single.safety * changed)
    result.spread(math.hypot(*result.errors) + changed)
    result.round_off *= epsilon(dtype) / epsilon(result.cores[0].dtype)
    result.cores = [core.astype(dtype) for core in result.cores]
    return True
