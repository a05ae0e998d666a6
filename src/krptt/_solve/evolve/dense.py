"""Krylov steps on the whole vector, where that is small. Nothing is cut before the end."""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Callable

import numpy as np

from ..._api import TensorTrain
from ..._base.precision import epsilon, round_off
from ..._base.types import Array, DType
from ..._linalg import krylov_exponential, norm
from ...sweeps import CanonicalTrain, ProjectedOperator, ProjectedTrain
from ..shared.trains import bounded_exp, full_ranks
from .passes import LOOSEST, Trajectory

# Up to this many entries, a product with the whole vector costs less than one sweep or rounding.
LARGEST_DENSE = 1 << 14
# The norm of a step's operator for which the Krylov vectors are enough at round-off.
REACH = 4
# The part of the tolerance that the rounding of a result takes.
ROUNDING = 0.5
# A step that needs too many Krylov vectors shrinks by the first factor, and sets a ceiling. Steps
# that succeed grow by the second, and the ceiling by the third, since failures are dear.
SHRINKAGE, GROWTH, CREEP = 1.5, 1.25, 1.01
# No step is over half the way, so that the noise shows its growth after it has settled.
LONGEST = 0.5


def _whole_space(shape: tuple[int, ...], dtype: DType) -> CanonicalTrain:
    """At full ranks, the window on the middle mode holds every tensor."""
    psi = CanonicalTrain(TensorTrain.random(shape, full_ranks(shape), dtype=dtype, rng=0))
    middle = next(
        k for k in range(len(shape)) if math.prod(shape[: k + 1]) ** 2 >= math.prod(shape)
    )
    psi.focus(middle, middle + 1)
    psi.normalize()
    return psi


def by_dense_krylov(
    run: Trajectory, spread: float, start_error: float, allowed: Callable[[float], float]
) -> list[float]:
    """Returns the error at each stop. Noise evolves alongside, to show how round-off grows."""
    psi = _whole_space(run.x.shape, np.promote_types(run.x.dtype, "d"))
    A, x = ProjectedOperator(run.A, psi).local(), ProjectedTrain(run.x, psi).local()
    noise = run.rng.standard_normal(len(x)).astype(x.dtype)
    noise, eps, dtype = noise / norm(noise), epsilon(x.dtype), run.x.dtype
    step, phase, errors = min(REACH / (spread or 1), LONGEST), 0.0, []
    error = start_error + epsilon(dtype)
    full, longest = run.in_sector(psi.to_train()), LONGEST

    def in_double(vector: Array) -> TensorTrain:
        other = psi.copy()
        other.local = vector
        return run.in_sector(other.to_train())

    def as_train(vector: Array) -> TensorTrain:
        return in_double(vector).astype(dtype)

    while run.now < 1:
        length = run.length(step)
        found = [krylov_exponential(A.matvec, vector, length, eps) for vector in (x, noise)]
        if found[0] is None or found[1] is None:
            step = longest = length / SHRINKAGE
            continue
        (x, growth), (noise, of_noise) = found[0], found[1]
        step, longest = min(GROWTH * step, longest), CREEP * longest
        # The steps are in double precision, but A has only its own.
        error += round_off(x.dtype) + epsilon(dtype) * (abs(growth) + length * spread) / 2
        error = min(error * bounded_exp(of_noise.real - growth.real), 1e300)
        result, cut, phase = full, 0.0, phase + growth.imag
        vector = x * cmath.exp(1j * phase) if dtype.kind == "c" else x
        run.iterate = functools.partial(as_train, vector)  # a train is formed only at the stops
        if run.arrives(length):
            atol = ROUNDING * min(allowed(run.log_norm + growth.real), LOOSEST)
            result, _, cut = run.rounded(in_double(vector), atol, run.caps)
            result, run.iterate = result.astype(dtype), None
            errors.append(math.hypot(cut, error, round_off(dtype, psi.ndim)))
        run.record("dense", length, result, growth.real, cut)
    return errors
