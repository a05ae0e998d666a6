"""`expm_multiply`: check the arguments, choose a method, confirm its result, report."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..._base import validate
from ..._base.causes import TRIES
from ..._base.public import Public
from ..._base.types import Array, Ranks, Scalar, Seed
from ..._base.warnings import warn_of_miss
from ..._contraction.scaling import epsilon
from ..._rounding.front.measure import exact_norm
from ..._rounding.front.round import checked_request
from ..._rounding.front.staging import round_in_stages, tamed
from ..._rounding.norms.overlap import vdot
from ..._tensors.expression import Expression, as_expression
from ..._tensors.nodes import from_log
from ..._tensors.operands import require_local
from ..._tensors.operator import Operator
from ..._tensors.rewrites import promoted
from ..._tensors.scalars import is_scalar
from ..._tensors.train import TensorTrain
from ..shared.mode_operators import swept_form
from ..shared.problem import Callback, bounded_exp, check_square, checked_callback, is_hermitian
from .passes import Pass
from .rational import by_rational_krylov
from .tdvp import by_projection

# From this norm of the local part of t A on, explicit steps would be more than linear solves cost.
STIFF = 200


@dataclass(frozen=True)
class EvolveInfo(metaclass=Public):
    """What `expm_multiply` achieved.

    Attributes
    ----------
    converged : bool
        Whether the estimated error meets the tolerance.
    error : float
        The estimated error over the norm of the result; the largest, if there are several times.
    steps : int
        The number of time steps that gave the result.
    rank_history : tuple of int
        The largest rank after each of them.
    """

    converged: bool
    error: float
    steps: int
    rank_history: tuple[int, ...]


def _ray(t: Any) -> tuple[complex, list[float]]:
    """The time that is furthest from 0, and each as a part of it."""
    given = [t] if is_scalar(t) else validate.sequence(t, "t", "numbers")
    if not given or not all(map(is_scalar, given)):
        raise TypeError(f"t must be a number, or a sequence of at least one, got {t!r}")
    times = [complex(time) if np.iscomplexobj(time) else float(time) for time in given]
    if not all(map(cmath.isfinite, times)):
        raise ValueError(f"t must be finite, got {t}")
    last = max(times, key=abs)
    last = complex(last) if any(isinstance(time, complex) for time in times) else last
    parts = [abs(time) / abs(last or 1) for time in times]
    if any(
        abs(time - part * last) > 1e-12 * abs(last) for time, part in zip(times, parts, strict=True)
    ):
        raise ValueError(f"t must lie along one ray from 0, got {validate.brief(times)}")
    return last, parts


def _spread(A: Operator, x: TensorTrain) -> tuple[float, float]:
    """‖(A − μ) x‖ for the Rayleigh quotient μ, and ‖A x‖, both over ‖x‖."""
    x = from_log(x, -exact_norm(x, "x").log()).evaluate()
    norm = bounded_exp(exact_norm(tamed(A @ x, "A"), "A @ x").log())
    return norm * math.sqrt(max(1 - abs(vdot(x, A @ x) / (norm or 1)) ** 2, 0.0)), norm


class Evolution:
    """Passes over the whole way, for a unit x."""

    def __init__(
        self,
        A: Operator,
        x: TensorTrain,
        stops: list[float],
        caps: list[int],
        rng: np.random.Generator,
        callback: Callback,
    ) -> None:
        self.A, self.x, self.stops, self.caps, self.rng = A, x, stops, caps, rng
        self.callback, self.done = callback, 0.0
        self.is_unitary = x.dtype.kind == "c" and is_hermitian(A, x.shape, 1j)
        spread, self.norm = _spread(A, TensorTrain.random(x.shape, 2, dtype=x.dtype, rng=rng))
        self.rate = spread / math.sqrt(x.ndim)  # the parts of A add in squares

    def run(self, tolerance: float, until: float) -> Pass:
        """It takes the progress on to `until`."""
        start, dtype = self.done, self.x.dtype
        run = Pass(
            self.A, self.x, self.stops, tolerance, self.caps, self.rng,
            lambda part: self.callback(start + part * (until - start)),
        )  # fmt: skip
        single, self.done = np.dtype("F" if dtype.kind == "c" else "f"), until
        if self.rate <= STIFF:
            is_loose = tolerance > 50 * epsilon(single) * math.sqrt(self.x.ndim) * (4 + self.norm)
            by_projection(run, self.rate, self.is_unitary, single if is_loose else dtype)
        by_rational_krylov(run)
        return run

    def confirmed(self, rtol: float, log_atol: float) -> tuple[Pass, float, bool]:
        """The last pass, its relative error, and whether that meets the tolerance."""

        def allowed(y: TensorTrain) -> float:
            return max(rtol, bounded_exp(log_atol - exact_norm(y, "x").log()))

        floor, tolerance = 64 * epsilon(self.x.dtype), min(allowed(self.x), 0.1)
        if self.is_unitary and self.rate <= STIFF:  # the errors of the steps then just add up
            run = self.run(max(tolerance, floor), 1.0)
            return run, run.error, run.error <= allowed(self.x)
        # Any other flow may amplify them. The distance from a rougher pass shows by how much.
        run, worst = self.run(max(TRIES * tolerance, TRIES * floor), 0.3), math.inf
        for _ in range(TRIES):
            rough, run = run, self.run(max(tolerance, floor), 1 - (1 - self.done) / 10)
            pairs = list(zip(rough.results, run.results, strict=True))
            ratio = max(min(run.error / (rough.error or 1), 1.0), 1 / TRIES)
            errors = [
                max(
                    ratio * bounded_exp(exact_norm(a - b, "x").log() - exact_norm(b, "x").log()),
                    run.error / 2,
                )
                for a, b in pairs
            ]
            before, worst = (
                worst,
                max(
                    e / (allowed(y) or floor / 100)
                    for e, y in zip(errors, run.results, strict=True)
                ),
            )
            if worst <= 1 or run.error > 2 * tolerance or worst > before:
                break
            tolerance /= min(max(1.5 * worst, 3), 100)
        self.callback(1.0)
        return run, max(errors), worst <= 1


@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Scalar = ...,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[TensorTrain, EvolveInfo]: ...
@overload
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Sequence[Scalar] | Array,
    *,
    rtol: float = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    rng: Seed = ...,
    callback: Callback | None = ...,
) -> tuple[list[TensorTrain], EvolveInfo]: ...
def expm_multiply(
    A: Operator,
    x: Expression,
    t: Scalar | Sequence[Scalar] | Array = 1.0,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Ranks | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
) -> tuple[TensorTrain | list[TensorTrain], EvolveInfo]:
    """exp(t A) x, with an estimated error of at most ``max(rtol * norm(result), atol)``.

    It chooses its steps and ranks for that tolerance over the whole way. It takes sweeps of TDVP,
    or linear solves if t A is stiff. A flow that is not unitary may amplify the errors of the
    steps, so its result is confirmed by a second, rougher pass.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator, or a sum or product of those
        It need not be Hermitian.
    x : TensorTrain or Expression
    t : number or sequence of numbers
        It may be complex: ``-1j * time`` gives the dynamics of a Hamiltonian. Several times must
        lie along one ray from 0, in any order.
    rtol, atol : float
    max_rank : int or sequence of int, optional
        As for `round`.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each step with the progress, which rises from 0 to 1. The logger
        ``"krptt.expm_multiply"`` reports the error and the rank too, at level INFO.

    Returns
    -------
    y : TensorTrain, or a list with one per time
        Its norm may lie beyond the floating-point range.
    info : EvolveInfo

    Warns
    -----
    AccuracyWarning
        If the estimated error is above the tolerance.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> X, d = np.array([[0.0, 1], [1, 0]]), 10
    >>> H = krptt.KroneckerOperator([{j: X, j + 1: X} for j in range(d - 1)], shape=[2] * d)
    >>> up = krptt.TensorTrain.from_vectors([[1, 0]] * d)
    >>> psi, info = krptt.expm_multiply(H, up, -0.5j, rng=0)
    >>> bool(np.isclose(krptt.vdot(up, psi), np.cos(0.5) ** (d - 1), atol=1e-5))
    True
    """
    require_local(as_expression(x, "x"), "expm_multiply")
    check_square(A, x.shape, "x")
    (last, parts), caps = _ray(t), validate.rank_caps(max_rank, x.ndim)
    rtol, atol = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
    report, generator = checked_callback(callback), validate.generator(rng)
    whole = last * A
    dtype = np.promote_types(whole.dtype, x.dtype)
    request = checked_request(x.ndim, None, 0.0, max_rank, True)
    start = round_in_stages(promoted(x, dtype), request, None, generator)
    y, log_norm = start.y.astype(dtype), exact_norm(start.y, "x").log()
    error, is_met, ranks, results = 0.0, True, [], dict.fromkeys(parts, y)
    if last and log_norm > -math.inf:
        stops, unit = sorted(set(parts) - {0.0}), from_log(y, -log_norm).evaluate()
        evolution = Evolution(
            swept_form(whole, x.shape, dtype), unit, stops, caps, generator, report
        )
        log_atol = math.log(atol) - log_norm if atol else -math.inf
        run, error, is_met = evolution.confirmed(rtol, log_atol)
        scaled: Any = (from_log(found, log_norm) for found in run.results)
        results, ranks = results | dict(zip(stops, scaled, strict=True)), run.ranks
    is_capped = (
        any(map(int.__ge__, results[max(parts)].ranks[1:-1], caps[1:-1])) or max(caps) in ranks
    )
    if max_rank is not None and start.info.error > max(
        rtol, bounded_exp(math.log(atol or 1e-300) - log_norm)
    ):
        error, is_met, is_capped = error + start.info.error, False, True
    if not is_met:
        cause = f"round-off in {dtype}, or how A amplifies the errors of the steps, is the limit"
        norm = bounded_exp(exact_norm(results[max(parts)], "x").log())
        warn_of_miss(
            "expm_multiply",
            "max_rank is too small" if is_capped else cause,
            error,
            rtol,
            atol,
            norm,
        )
    found = [results[part] for part in parts]
    return found[0] if is_scalar(t) else found, EvolveInfo(is_met, error, len(ranks), tuple(ranks))
