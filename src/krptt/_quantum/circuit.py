"""`apply_gates`."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from .._api import Expression, TensorTrain
from .._base import validate
from .._base.precision import round_off
from .._base.report import RoundInfo
from .._base.stops import Stop
from .._base.types import Caps, Integer
from .._base.warnings import warn_of_miss, warn_of_missed_cutoff
from .._solve.shared.trains import (
    bounded_exp,
    checked_expression,
    is_capped,
    take_exponent,
    times_exp,
    widened,
)
from ..sweeps import CanonicalTrain
from .fermions import Fermions
from .gates import Gate, Matrix, in_sweeping_order
from .leaks import Leaks
from .matrices import checked_matrix
from .register import Register

Gates: TypeAlias = Iterable[tuple[ArrayLike, Integer | Sequence[Integer]]]

# A run shows how the gates amplify its cuts, so the second nearly always meets the tolerance.
MOST_RUNS = 3
# It aims for this part of what the run before was allowed.
CAUTION = 0.5
# The shares of the cuts add up to the tolerance only to round-off.
SLACK = 1 + 1e-9
# A miss is put down to the cap if the error is this many times the noise; else to the gates, if
# they have shrunk the train by more than the second, as a logarithm.
ABOVE_NOISE, LOG_SHRUNK = 100, -0.1


def _checked(gates: Gates, shape: tuple[int, ...], parity: Any) -> list[Gate]:
    """In the order in which to take them."""
    found, known, fermions = [], dict[object, tuple[Matrix, bool]](), Fermions(parity, shape)
    items = gates if np.iterable(gates) else validate.sequence(gates, "gates", "pairs")
    for j, item in enumerate(items):
        if not (isinstance(item, tuple | list) and len(item) == 2) or item[1] is None:
            raise TypeError(f"gates[{j}] must be a pair (matrix, modes), got {type(item).__name__}")
        modes = validate.axes(item[1], len(shape), f"a mode of gates[{j}]")
        if not modes:
            raise ValueError(f"gates[{j}] must act on at least one mode")
        sizes, rising = tuple([shape[k] for k in modes]), tuple(sorted(modes))
        order = tuple(map(modes.index, rising))
        matrix = checked_matrix(item[0], sizes, f"the matrix of gates[{j}]")
        # By content: a generator may fill one array again and again.
        if (
            key := (matrix.tobytes(), matrix.dtype, sizes, order, fermions.key(modes))
        ) not in known:
            matrix, is_odd = fermions.in_rising_order(matrix, modes, f"the matrix of gates[{j}]")
            known[key] = Matrix.of(matrix, sizes, order), is_odd
        found += fermions.gates(known[key][0], rising, known[key][1])
    # The parts of an odd gate do not commute with a gate whose string passes over them.
    return in_sweeping_order(found, by_range=any(is_odd for _, is_odd in known.values()))


class Circuit:
    """x and its gates. Errors are in units of the largest norm that the result could have."""

    def __init__(self, x: Expression, gates: list[Gate]) -> None:
        matrices = [gate.matrix for gate in gates]
        self.gates, self.dtype = gates, np.result_type(x.dtype, *{m.values.dtype for m in matrices})
        self.x, self.noise = x, round_off(self.dtype, x.ndim + len(gates))
        self.leaks = Leaks(charges, self.dtype) if (charges := x.charges) else None
        self.psi, power, of_x = self.unit_train()
        self.log_x = of_x + power * math.log(2)
        # The unit is 2 to this exponent times e to the rest.
        self.exponent = power + sum(matrix.exponent for matrix in matrices)
        self.log_rest = of_x + math.fsum(matrix.log_norm for matrix in matrices)
        self.log_unit = self.log_rest + self.exponent * math.log(2)

    def unit_train(self) -> tuple[CanonicalTrain, int, float]:
        """x over its norm, which is 2 to the first number times e to the second."""
        psi = CanonicalTrain(widened(self.x, self.dtype))
        return psi, take_exponent(psi), psi.normalize()

    def run(
        self, rtol: float, atol: float, caps: list[int], is_given: bool
    ) -> tuple[Register, TensorTrain, bool]:
        """The last run, its result in those units, and whether that meets a given tolerance."""
        log_atol = math.log(atol) if atol else -math.inf
        floor, limit = bounded_exp(log_atol - self.log_unit), math.inf
        # The result may be far below that unit, so a first run relates `atol` to x.
        budget = min(max(rtol, floor, bounded_exp(log_atol - self.log_x)), 1.0)
        for run in range(MOST_RUNS):
            # A second run is rare, and a copy kept for it would take as much memory as the result.
            psi = self.unit_train()[0] if run else self.psi
            register = Register(psi, self.leaks, caps, budget, limit)
            y, allowed = register.run(self.gates), max(rtol * math.exp(register.log_norm), floor)
            is_met = not is_given or max(register.bound, self.noise) <= allowed * SLACK
            # A result that has vanished may come back with finer cuts.
            may_return = register.has_vanished and register.bound > self.noise
            noise = self.noise + register.leaked
            can_be_met = (noise < allowed or may_return) and not is_capped(y, caps)
            if is_met or not can_be_met or limit <= CAUTION * allowed:
                break
            limit = CAUTION * allowed
        return register, y, is_met or (register.log_norm == -math.inf and not register.bound)

    def run_with_cutoff(self, cutoff: float, caps: list[int]) -> tuple[Register, TensorTrain, bool]:
        """As `run`. Each cut stands for itself, so one run is enough."""
        register = Register(self.psi, self.leaks, caps, 0.0, 0.0, cutoff)
        y, allowed = register.run(self.gates), math.sqrt(cutoff) * SLACK
        return register, y, max(register.worst_cut(), round_off(self.dtype)) <= allowed

    def stop(self, register: Register, y: TensorTrain, error: float) -> Stop:
        if is_capped(y, register.caps) and error > ABOVE_NOISE * self.noise:
            return Stop.MAX_RANK
        return Stop.AMPLIFYING_GATES if register.log_norm < LOG_SHRUNK else Stop.ROUND_OFF


@overload
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    parity: Any = ...,
    full_output: Literal[False] = ...,
) -> TensorTrain: ...
@overload
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    cutoff: float | None = ...,
    max_rank: Caps | None = ...,
    parity: Any = ...,
    full_output: Literal[True],
) -> tuple[TensorTrain, RoundInfo]: ...
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    cutoff: float | None = None,
    max_rank: Caps | None = None,
    parity: Any = None,
    full_output: bool = False,
) -> Any:
    """x after a sequence of gates, with a cut after each that acts on several modes.

    The tolerance holds for the whole sequence. Gates that are not unitary may amplify earlier
    cuts, by the product of their norms over what they do to the norm of the train. The sequence
    is then run again with cuts that much finer, or is not confirmed if round-off forbids that.

    Gates on different modes commute, and are taken in an order that sweeps the train, so a gate
    on neighbours costs about the same at any d.

    Parameters
    ----------
    x : TensorTrain or Expression
    gates : iterable of (matrix, modes)
        `modes` is one mode, or several in any order and at any distance. The matrix acts on them
        in that order, as ``numpy.kron(first, second)`` would.
    rtol, atol, max_rank, full_output
        As for `round`, for the result. ``info.error`` adds the cuts in squares, as they mostly
        do, and ``info.converged`` takes their plain sum.
    cutoff : float, optional
        In place of `rtol` and `atol`: the part of the squared norm that each cut may discard, as
        in ITensor's TEBD. It sets no limit to the error of the whole sequence.
    parity : vector of ±1, or one per mode, optional
        For fermions, as for `KroneckerOperator`. A gate then acts on its modes as if they were
        neighbours in the order that it names them, and gets the strings between them. It must be
        even or odd.

    Warns
    -----
    AccuracyWarning
        If `max_rank`, round-off or that amplification puts a given tolerance out of reach.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> hadamard, cnot = np.array([[1, 1], [1, -1]]) / 2**0.5, np.eye(4)[[0, 1, 3, 2]]
    >>> zeros = krptt.TensorTrain.from_vectors([[1, 0]] * 4)
    >>> krptt.apply_gates(zeros, [(hadamard, 0), (cnot, (0, 2))]).ranks
    (1, 2, 2, 1, 1)
    """
    shape = checked_expression(x, "x", "apply_gates").shape
    relative = 0.0 if rtol is None else validate.tolerance(rtol, "rtol")
    absolute, caps = validate.tolerance(atol, "atol"), validate.rank_caps(max_rank, len(shape))
    part = None if cutoff is None else validate.cutoff(cutoff, rtol, atol)
    circuit = Circuit(x, _checked(gates, shape, parity))
    if circuit.log_unit == -math.inf:
        y, errors = TensorTrain.zeros(shape, dtype=circuit.dtype), (0.0,) * (len(shape) - 1)
        return (y, RoundInfo(0.0, errors, 0.0, True, "gates")) if full_output else y
    is_given = rtol is not None or absolute > 0
    if part is None:
        register, y, is_met = circuit.run(relative, absolute, caps, is_given)
    else:
        register, y, is_met = circuit.run_with_cutoff(part, caps)
    errors = register.bond_errors(is_amplified=is_given and is_met)
    error = max(math.hypot(*errors, register.leaked), circuit.noise)
    log_y = circuit.log_unit + register.log_norm
    size = math.exp(log_y) if log_y < math.log(sys.float_info.max) else math.inf
    if not is_met and part is not None:
        stop = Stop.MAX_RANK if is_capped(y, caps) else Stop.ROUND_OFF
        cause, worst = stop.text(dtype=circuit.dtype), register.worst_cut()
        warn_of_missed_cutoff("apply_gates", cause, worst, part)
    elif not is_met:
        cause = circuit.stop(register, y, error).text(dtype=circuit.dtype)
        warn_of_miss("apply_gates", cause, error, relative, absolute, size)
    if log_y > -math.inf:
        y = times_exp(y, circuit.log_rest + register.log_norm, circuit.exponent)
    return (y, RoundInfo(error, errors, size, is_met, "gates")) if full_output else y
