"""TDVP with steps of a given length. Nothing is learnt of the operator, and no step is checked."""

from __future__ import annotations

import math

from ..._api import Operator, TensorTrain
from ..._base.precision import round_off
from ..._base.stops import Stop
from .evolution import EvolveRequest
from .passes import LOOSEST, Trajectory
from .tdvp import CUTS, Splitting, StepTooLong, as_train

# With a cap alone, the cuts over the whole way aim for this. A loop may make thousands of calls.
CAP_ALONE = 1e-9
# A local exponential may take up to two to this power pieces.
MOST_HALVINGS = 8


def by_fixed_steps(
    A: Operator, x: TensorTrain, longest: float, request: EvolveRequest
) -> tuple[Trajectory, float, Stop | None]:
    """As `Evolution.confirmed`. No step is longer than the part `longest` of the way."""
    tolerance = CAP_ALONE if request.is_cap_alone else min(request.allowed(0.0), LOOSEST)
    run = Trajectory(
        A, x, request.stops, tolerance, request.caps, request.rng,
        lambda run: request.report(run.now, run),
    )  # fmt: skip
    splitting, phase = Splitting(run, x.dtype, MOST_HALVINGS), 0.0
    while run.now < 1:
        length = run.length(longest)
        try:
            psi, growth, lost = splitting.moved(
                splitting.psi, [length], CUTS * run.allowed_cut(length)
            )
        except StepTooLong:
            raise ValueError(
                "dt is too long for A: a local exponential does not converge"
            ) from None
        phase += growth.imag
        run.record("tdvp", length, as_train(psi, 1j * phase, x.dtype), growth.real, lost)
    error = math.hypot(run.error + request.start_error, round_off(x.dtype, x.ndim))
    if error <= request.allowed(run.log_norm):
        return run, error, None
    return run, error, Stop.MAX_RANK if run.forced else Stop.FIXED_STEPS
