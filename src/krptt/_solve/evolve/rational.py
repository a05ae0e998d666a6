"""Shift-and-invert Arnoldi (van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27, 2006).

It serves stiff operators: the number of its steps does not depend on the norm of A, and none goes
back in time. Each is a linear solve by AMEn.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import scipy.linalg

from ..._base.causes import LANES
from ..._base.types import Array
from ..._contraction.scaling import epsilon
from ..._rounding.front.driver import round_quietly
from ..._rounding.front.measure import exact_norm
from ..._rounding.norms.overlap import vdot
from ..._rounding.sweep.request import Request
from ..._tensors.expression import Expression
from ..._tensors.kronecker import KroneckerOperator
from ..._tensors.nodes import from_log, linear_combination
from ..._tensors.train import TensorTrain
from ..amen.solve_amen import solve
from ..shared.mode_operators import swept_form
from ..shared.problem import Problem
from .passes import Pass

# The solves are with I − POLE · A, for the A of one step. The paper finds a tenth nearly the best.
POLE = 0.1


def _rounded(
    run: Pass, x: Expression, rtol: float, atol: float, caps: list[int]
) -> tuple[TensorTrain, float]:
    y, info, *_ = round_quietly(x, Request(rtol, atol, caps, False, False), None, run.rng)
    return y, info.error


def _weights(hessenberg: Array) -> Array | None:
    """Of the basis vectors in the result; None if a Ritz value has come near the pole."""
    eye = np.eye(len(hessenberg))
    values = scipy.linalg.eigvals(hessenberg)
    if not values.all() or (1 / values).real.min() < 0.5:
        return None
    return np.asarray(scipy.linalg.expm((eye - scipy.linalg.pinv(hessenberg)) / POLE)[:, 0])


def _step(run: Pass, x: TensorTrain, length: float) -> tuple[TensorTrain, float, float] | None:
    """exp(length A) x for a unit x, as a train, the logarithm of its factor and the error."""
    tolerance = max(run.tolerance * length, 100 * epsilon(x.dtype))
    shift = max(length * vdot(x, run.A @ x).real, 0.0)
    eye = KroneckerOperator([{}], shape=x.shape)
    system = swept_form((1 + POLE * shift) * eye - POLE * length * run.A, x.shape, x.dtype)
    # A result amplifies the errors of the vectors by about 1 / POLE.
    care, wide = POLE * tolerance / 2, [min(4 * cap, 2**30) for cap in run.caps]
    vectors, most, noise = [x], 3 * LANES, 0.0
    hessenberg = np.zeros((most + 1, most), np.promote_types(x.dtype, "d"))
    before, changes = np.zeros(0), [math.inf]
    for count in range(1, most + 1):
        problem = Problem("amen", vectors[-1], vectors[-1], care, 0.0, wide, 50, None, [system])
        image, residual, _ = solve(system, problem, run.rng)
        if residual > 0.1:
            return None
        noise = max(noise, residual)
        gram = [[vdot(u, v) for v in (*vectors, image)] for u in vectors]
        along = scipy.linalg.lstsq(np.array(gram)[:, :-1], np.array(gram)[:, -1])[0]
        rest = _rounded(
            run, linear_combination([image, *vectors], [1, *-along]), 0.0, care / 2, wide
        )[0]
        norm = exact_norm(rest, "x").value().real
        hessenberg[: count + 1, count - 1] = [*along, norm]
        weights = _weights(hessenberg[:count, :count])
        if weights is not None and (size := float(scipy.linalg.norm(weights))) > 0:
            moved = float(scipy.linalg.norm(weights - np.pad(before, (0, count - len(before)))))
            before, changes = weights, [changes[-1], moved / size]
            # What decays by far more would be lost in the errors of the vectors.
            if (max(changes) <= tolerance / 2 or norm <= 2 * care) and size > 1e-3:
                y, cut = _rounded(
                    run, linear_combination(vectors, weights / size), tolerance / 3, 0.0, run.caps
                )
                return (
                    y,
                    shift + math.log(size),
                    math.hypot(cut, min(changes[-1], norm), noise, care / POLE),
                )
        if norm <= 2 * care:
            return None
        vectors.append(rest / norm)
    return None


def by_rational_krylov(run: Pass) -> None:
    step = 1.0
    while run.now < 1:
        length, log_norm = run.length(step), exact_norm(run.x, "x").log()
        found = _step(run, from_log(run.x, -log_norm).evaluate(), length)
        step = length / 4 if found is None else 1.5 * max(step, length)
        if found is not None:
            y, growth, error = found
            run.record(length, cast(TensorTrain, from_log(y, log_norm + growth)), error)
