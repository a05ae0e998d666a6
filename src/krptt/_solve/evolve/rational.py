"""Shift-and-invert Arnoldi (van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27, 2006).

It serves stiff operators that damp whatever they turn fast: the number of its steps does not depend
on the norm of A, and none goes back in time. Each is a linear solve by AMEn.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ..._api import KroneckerOperator, linear_combination, vdot
from ..._base.precision import least_tolerance
from ..._base.types import Array
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..amen.solve_amen import DEFAULT_SWEEPS, solve
from ..shared.problem import Problem
from .flow import Flow
from .passes import Trajectory

# The solves are with I − POLE · A, for the A of one step. The paper finds a tenth nearly the best.
POLE = 0.1
# Beyond so many vectors, two shorter steps cost less.
MOST_VECTORS = 24
# A vector needs up to this many times the rank of the result.
WIDER = 4
# A step fails if a solve leaves this residual, or if the result decays below this norm: it would be
# lost in the errors of the vectors.
FAILED_SOLVE, LEAST_NORM = 0.1, 1e-3
# The parts of a step's tolerance for the change by the last vectors, and for the last rounding.
CHANGE, ROUNDING = 1 / 2, 1 / 3
# The factors on a step's length after a success, and after a failure.
GROWTH, SHRINKAGE = 1.5, 0.25


def _weights(hessenberg: Array) -> Array | None:
    """Of the basis vectors in the result; None if a Ritz value has come near the pole."""
    eye = np.eye(len(hessenberg))
    values = scipy.linalg.eigvals(hessenberg)
    if not values.all() or (1 / values).real.min() < 0.5:
        return None
    # Padded, since SciPy 1.12 has a formula for 2 × 2 matrices that overflows on stiff ones.
    padded = np.pad((eye - scipy.linalg.pinv(hessenberg)) / POLE, (0, 2))
    return np.asarray(scipy.linalg.expm(padded)[:-2, 0])


def _step(run: Trajectory, length: float, shift: float) -> bool:
    """Whether it succeeded. `shift` is the growth that is taken out of A."""
    x, tolerance = run.x, max(run.allowed_cut(length), least_tolerance(run.x.dtype))
    system = (1 + POLE * shift) * KroneckerOperator([{}], shape=x.shape) - POLE * length * run.A
    system = ProjectedOperator(system, CanonicalTrain(x)).operator
    # A result amplifies the errors of the vectors by about 1 / POLE.
    accuracy, wide = POLE * tolerance / 2, run.wider_caps(WIDER)
    hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS), np.promote_types(x.dtype, "d"))
    vectors, before, changes, noise = [x], np.zeros(0), [math.inf], accuracy / POLE
    for count in range(1, MOST_VECTORS + 1):
        b = vectors[-1]
        problem = Problem("amen", b, b, accuracy, 0.0, wide, DEFAULT_SWEEPS, None, [system])
        image, residual, _ = solve(system, problem, run.rng)
        if (noise := max(noise, residual)) > FAILED_SOLVE and residual > accuracy:
            return False
        image = run.in_sector(image)
        gram = np.array([[vdot(u, v) for v in (*vectors, image)] for u in vectors])
        along = scipy.linalg.lstsq(gram[:, :-1], gram[:, -1])[0]
        rest = linear_combination([image, *vectors], [1, *-along])
        new, norm, _ = run.rounded(rest, accuracy / 2, wide)
        hessenberg[: count + 1, count - 1] = [*along, norm]
        weights = _weights(hessenberg[:count, :count])
        if weights is not None and (size := float(scipy.linalg.norm(weights))) > 0:
            moved = float(scipy.linalg.norm(weights - np.pad(before, (0, count - len(before)))))
            before, changes = weights, [changes[-1], moved / size]
            if (max(changes) <= CHANGE * tolerance or norm <= 2 * accuracy) and size > LEAST_NORM:
                total = linear_combination(vectors, weights / size)
                y, kept, cut = run.rounded(total, ROUNDING * tolerance, run.caps)
                error = math.hypot(cut, min(changes[-1], norm), noise)
                run.record("rational", length, y, shift + math.log(size * kept), error)
                return True
        if norm <= 2 * accuracy:
            return False
        vectors.append(new)
    return False


def longest_step(flow: Flow) -> float:
    """A solve takes what turns much faster than the pole for damped, and drops it."""
    return 1 / max(POLE * flow.frequency, 1)


def by_rational_krylov(run: Trajectory, flow: Flow) -> None:
    step = 1.0
    while run.now < 1:
        rate = max(vdot(run.x, run.A @ run.x).real, 0.0)
        # No part may grow so fast that it comes near the pole.
        faster = flow.growth - rate if flow.growth < math.inf else 0
        length = run.length(min(step, longest_step(flow), 1 / max(2 * POLE * faster, 1)))
        is_taken = _step(run, length, length * rate)
        step = GROWTH * max(step, length) if is_taken else SHRINKAGE * length
