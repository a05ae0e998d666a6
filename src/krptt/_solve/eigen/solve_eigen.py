"""`eigsh`: check the arguments, cut ever finer until the true residual is small, report."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..._base import validate
from ..._base.causes import LANES, TRIES
from ..._base.ranks import attainable
from ..._base.types import Array, DType, Integer, Ranks, Seed
from ..._base.warnings import warn_of_miss
from ..._contraction.scaling import Scaled, epsilon, ldexp
from ..._kernels.native import normalize
from ..._rounding.front.measure import exact_norm
from ..._rounding.front.round import checked_request
from ..._rounding.front.staging import round_in_stages, tamed
from ..._rounding.norms.overlap import vdot
from ..._tensors.expression import Expression, as_expression
from ..._tensors.kronecker import KroneckerOperator
from ..._tensors.nodes import from_log
from ..._tensors.operands import require_local
from ..._tensors.operator import Operator
from ..._tensors.rewrites import promoted
from ..._tensors.train import TensorTrain
from ..shared.chain import SketchedChain
from ..shared.mode_operators import DENSE_MODE, mode_operators, swept_form
from ..shared.problem import (
    ROUND_OFF,
    Callback,
    SolveInfo,
    check_square,
    checked_callback,
    is_hermitian,
)
from .dmrg import Outcome, sweep

logger = logging.getLogger("krptt.eigsh")

# Each sweep cuts this many times finer than the last one's residual. The slow, long waves then
# settle while the ranks are still low.
REFINEMENT = 6


def _side_by_side(trains: Sequence[Sequence[Array]]) -> list[Array]:
    """One train whose last core has a column for each of these."""
    cores = []
    for parts in zip(*trains, strict=True):
        rows, columns = (np.cumsum([0, *(p.shape[axis] for p in parts)]) for axis in (0, 2))
        cores.append(np.zeros((rows[-1], parts[0].shape[1], columns[-1]), parts[0].dtype))
        for j, part in enumerate(parts):
            cores[-1][rows[j] : rows[j + 1], :, columns[j] : columns[j + 1]] = part
    return [cores[0].sum(axis=0, keepdims=True), *cores[1:]]


class Eigensolver:
    """It looks for the lowest values. They and the residuals are in units of 2**`exponent`."""

    def __init__(
        self,
        A: Operator,
        shape: tuple[int, ...],
        count: int,
        tolerances: tuple[float, float],
        caps: list[int],
        dtype: DType,
        rng: np.random.Generator,
    ) -> None:
        self.A, self.shape, self.count, self.dtype, self.rng = A, shape, count, dtype, rng
        self.modes, self.exponent = mode_operators(A, shape, dtype)
        self.rtol, self.atol = tolerances[0], ldexp(tolerances[1], -self.exponent)
        self.caps = caps
        self.history: list[tuple[float, int]] = []

    def targets(self, values: Array) -> Array:
        return np.maximum(self.rtol * np.abs(values), self.atol).astype(float)

    def random_chain(self, count: int) -> SketchedChain:
        ranks = attainable([min(cap, max(LANES, count)) for cap in self.caps], self.shape)
        cores = list(TensorTrain.random(self.shape, ranks, dtype=self.dtype, rng=self.rng).cores)
        last = self.rng.standard_normal((*cores[-1].shape[:2], count)).astype(self.dtype)
        return SketchedChain(self.modes, [*cores[:-1], last], self.caps, self.rng)

    def joined(self, chain: SketchedChain, guesses: list[TensorTrain]) -> SketchedChain:
        """The next local solve then picks the lowest from the guesses and from what was found."""
        trains = [x._canonical(x.ndim - 1)[0] for x in (*guesses, *self.trains(chain))]
        for cores in trains:
            normalize(cores[-1])
        return SketchedChain(self.modes, _side_by_side(trains), self.caps, self.rng)

    def trains(self, chain: SketchedChain) -> list[TensorTrain]:
        return [TensorTrain(chain.vector(j)) for j in range(min(self.count, len(chain.center)))]

    def residual(self, x: TensorTrain, value: float) -> float:
        """Afresh. A few digits are enough, which Gram matrices can often give."""
        eye = KroneckerOperator([{}], shape=self.shape)
        shift = Scaled.of(-float(value), self.exponent)
        shifted = self.A + eye._scaled(shift)
        if max(x.ranks) > DENSE_MODE:  # the shift mostly fits into the ranks of A
            shifted = swept_form(shifted, self.shape, self.dtype)
        digits_to_lose = 1e-3 / (epsilon(self.dtype) * (4 + x.ndim))
        mantissa, exponent = exact_norm(shifted @ x, "A @ x", digits_to_lose)
        return ldexp(mantissa.real, exponent - self.exponent)

    def report(
        self, chain: SketchedChain, found: Outcome, residual: float, callback: Callback
    ) -> None:
        least = float(np.abs(found.values[: self.count]).min())
        relative, rank = (
            residual / least if least else math.inf if residual else 0.0,
            max(map(len, chain.x)),
        )
        self.history.append((relative, rank))
        value = ldexp(float(found.values[0]), self.exponent)
        logger.info(
            "sweep %d: value %.12g, residual %.2e, rank %d",
            len(self.history),
            value,
            relative,
            rank,
        )
        callback(relative)

    def run(
        self, guesses: list[TensorTrain], maxiter: int, callback: Callback
    ) -> tuple[Array, list[TensorTrain], Array, str]:
        """The values, the vectors, their residuals, and why those are too large, if they are."""
        # The first sweeps explore, from a random start and with vectors to spare.
        exploring, spare = min(TRIES, maxiter - 1), min(self.count + 2, math.prod(self.shape))
        chain, goal, care, trust = self.random_chain(spare), math.inf, 0.6, 1.0
        lowest, stalls, is_hard, widest, energy = math.inf, 0, False, 0, math.inf
        for number in range(maxiter):
            if number == exploring and guesses:
                chain, lowest = self.joined(chain, guesses), math.inf
                for x in (from_log(x, -exact_norm(x, "x0").log()).evaluate() for x in guesses):
                    value = vdot(x, self.A @ x).real
                    goal = min(goal, self.residual(x, ldexp(value, -self.exponent)))
            count = spare if number < exploring else self.count
            found = sweep(chain, count, goal, max(count, LANES * (number <= exploring)), is_hard)
            values, estimate = found.values[: self.count], trust * found.residual
            target, size = float(self.targets(values).min()), sum(map(len, chain.x))
            fall, energy = energy - float(values.sum()), float(values.sum())

            is_stalled = estimate > 0.8 * lowest and size < 1.05 * widest and number > exploring
            is_hard |= found.is_slow and estimate > max(lowest / 1.5, 3 * goal)
            is_floor = estimate <= ROUND_OFF * found.floor
            stalls = stalls + 1 if is_stalled and fall <= estimate / 100 else 0
            lowest, widest = min(lowest, estimate), max(widest, size)
            is_last = stalls == (1 if is_floor else 2 * TRIES) or number == maxiter - 1
            if is_last or (number >= exploring and estimate <= target and fall <= target):
                trains = self.trains(chain)
                residuals = np.array(list(map(self.residual, trains, values)))
                self.report(chain, found, float(residuals.max()), callback)
                if (is_met := (residuals <= self.targets(values)).all()) or is_last:
                    break
                trust, care, lowest = (
                    trust * residuals.max() / (estimate or math.inf),
                    care / 1.3,
                    math.inf,
                )
            else:
                self.report(chain, found, estimate, callback)
            care /= 2 if is_stalled and goal <= care * target * 1.01 else 1
            goal = max(
                min(goal / (1 + is_stalled), estimate / REFINEMENT), care * target, found.floor
            )

        cause = f"maxiter={maxiter} was reached" if number == maxiter - 1 else "it stagnated"
        if residuals.max() <= ROUND_OFF * found.floor:
            cause = (
                f"it stagnated at the round-off of {self.dtype}; an eigenvalue near 0 needs atol"
            )
        elif any(map(int.__ge__, trains[0].ranks[1:-1], self.caps[1:-1])):
            cause = "max_rank is too small"
        return values, trains, residuals, "" if is_met else cause


def _guesses(x0: object) -> list[Expression]:
    given = [] if x0 is None else list(x0) if isinstance(x0, list | tuple) else [x0]
    guesses = [as_expression(x, "x0") for x in given]
    for x in guesses:
        require_local(x, "eigsh")
        validate.check_shapes(x.shape, guesses[0].shape, "take as x0 trains of")
    return guesses


def eigsh(
    A: Operator,
    k: Integer = 1,
    *,
    which: Literal["SA", "LA"] = "SA",
    x0: Expression | Sequence[Expression] | None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_rank: Ranks | None = None,
    maxiter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
) -> tuple[Array, list[TensorTrain], SolveInfo]:
    """The k lowest or highest eigenpairs of a Hermitian operator, by DMRG.

    It finds the ranks itself, and stops when ``norm(A @ x - value * x)`` is at most
    ``max(rtol * abs(value), atol)`` for each returned x, computed afresh. That proves an eigenvalue
    so near. No method can prove that none lies beyond it; random starts make that unlikely.

    Parameters
    ----------
    A : TTOperator, KroneckerOperator, or a sum or product of those
    k : int
        Degenerate values count as often as they occur.
    which : {"SA", "LA"}
        The smallest or the largest values, with their signs.
    x0 : TensorTrain, Expression or a list of those, optional
        Guesses. They compete with a random start, so one in a wrong sector does no harm.
    rtol, atol : float
        An eigenvalue at zero needs `atol`.
    max_rank : int or sequence of int, optional
        As for `round`. The k vectors share all cores but one, so they need more rank than one does.
    maxiter : int, optional
        Sweeps; 100 by default.
    rng : int, numpy.random.Generator or None
    callback : callable, optional
        Called after each sweep with its estimated relative residual. The logger ``"krptt.eigsh"``
        reports the same, the value and the rank, at level INFO.

    Returns
    -------
    values : ndarray
        From the most extreme one inwards.
    vectors : list of TensorTrain
        Orthonormal.
    info : SolveInfo

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> X, Z, d = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), 20
    >>> terms = [{j: -X, j + 1: X} for j in range(d - 1)] + [{j: -Z} for j in range(d)]
    >>> values, vectors, info = krptt.eigsh(krptt.KroneckerOperator(terms, shape=[2] * d), rng=0)
    >>> bool(np.isclose(values[0], 1 - 1 / np.sin(np.pi / (4 * d + 2)), rtol=1e-8))
    True
    """
    given = _guesses(x0)
    shape = given[0].shape if given else getattr(A, "input_shape", ())
    check_square(A, shape, "x0")
    shape = shape if given else A._sized_inputs("A")
    count, caps = validate.integer(k, "k"), validate.rank_caps(max_rank, len(shape))
    if which not in ("SA", "LA"):
        raise ValueError(f"which must be 'SA' or 'LA', got {which!r}")
    if count > math.prod(shape):
        raise ValueError(f"k must be at most the size {math.prod(shape)} of A, got {count}")
    if count > min(caps[1:-1], default=count):
        raise ValueError(f"max_rank must be at least k = {count}, got {max_rank}")
    tolerances = validate.tolerance(rtol, "rtol"), validate.tolerance(atol, "atol")
    sweeps = validate.integer(100 if maxiter is None else maxiter, "maxiter")
    report, generator = checked_callback(callback), validate.generator(rng)
    dtype = np.result_type(A.dtype, *(x.dtype for x in given))
    # Rounding an operator spoils its symmetry a little. The residual will show if that matters.
    if not is_hermitian(A, shape, rtol=min(tolerances[0], 1e-3)):
        raise ValueError("A is not Hermitian; if it is meant to be, pass (A + A.H) / 2")

    request = checked_request(len(shape), None, 0.0, max_rank, False)
    guesses = (x for x in given if exact_norm(tamed(x, "x0"), "x0").mantissa)
    usable = [
        round_in_stages(promoted(x, dtype), request, None, generator).y.astype(dtype)
        for x in guesses
    ]
    sign = 1 if which == "SA" else -1
    A = swept_form(A if sign > 0 else -A, shape, dtype)
    solver = Eigensolver(A, shape, count, tolerances, caps, dtype, generator)
    values, vectors, residuals, cause = solver.run(usable, sweeps, report)

    worst = int(np.argmax(residuals - solver.targets(values)))
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(residuals > 0, residuals / np.abs(values), 0.0)
    values = np.array([sign * ldexp(float(v), solver.exponent) for v in values], values.dtype)
    if cause:
        norm = abs(float(values[worst])) or 1.0
        missed = ldexp(float(residuals[worst]), solver.exponent) / norm
        warn_of_miss("eigsh", cause, missed, *tolerances, norm, "residual")
    history, ranks = zip(*solver.history, strict=True)
    return values, vectors, SolveInfo(not cause, float(relative.max()), len(ranks), history, ranks)
