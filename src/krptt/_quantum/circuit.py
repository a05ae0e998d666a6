"""`apply_gates`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from .._api import Expression, TensorTrain
from .._base import validate
from .._base.precision import round_off
from .._base.report import RoundInfo
from .._base.stops import Stop
from .._base.types import DType, Integer, Ranks
from .._base.warnings import warn_of_miss
from .._solve.shared.trains import (
    bounded_exp,
    checked_expression,
    is_capped,
    take_exponent,
    times_exp,
    widened,
)
from ..sweeps import CanonicalTrain
from .gates import Gate, Matrix, in_sweeping_order
from .matrices import checked_matrix
from .register import Register

Gates: TypeAlias = Iterable[tuple[ArrayLike, Integer | Sequence[Integer]]]

# A run shows how the gates amplify its cuts, so the second nearly always meets the tolerance.
MOST_RUNS = 3


def _checked(gates: Gates, shape: tuple[int, ...]) -> list[Gate]:
    found, known = [], dict[object, Matrix]()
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
        if (key := (matrix.tobytes(), matrix.dtype, sizes, order)) not in known:
            known[key] = Matrix.of(matrix, sizes, order)
        found.append(Gate(known[key], rising[0], rising[-1], rising))
    return found


def _unit(x: Expression, dtype: DType) -> tuple[CanonicalTrain, int, float]:
    """x over its norm, which is 2 to the first number times e to the second."""
    psi = CanonicalTrain(widened(x, dtype))
    return psi, take_exponent(psi), psi.normalize()


@overload
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    full_output: Literal[False] = ...,
) -> TensorTrain: ...
@overload
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = ...,
    atol: float = ...,
    max_rank: Ranks | None = ...,
    full_output: Literal[True],
) -> tuple[TensorTrain, RoundInfo]: ...
def apply_gates(
    x: Expression,
    gates: Gates,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_rank: Ranks | None = None,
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
    ordered = in_sweeping_order(_checked(gates, shape))
    dtype = np.result_type(x.dtype, *{gate.matrix.values.dtype for gate in ordered})
    (psi, power, of_x), noise = _unit(x, dtype), round_off(dtype, len(shape) + len(ordered))
    exponent = power + sum(gate.matrix.exponent for gate in ordered)
    log_rest = of_x + math.fsum(gate.matrix.log_norm for gate in ordered)
    # All errors are in units of the largest norm that the result could have.
    log_unit = log_rest + exponent * math.log(2)
    if log_unit == -math.inf:
        y, info = TensorTrain.zeros(shape, dtype=dtype), (0.0, (0.0,) * (len(shape) - 1), 0.0)
        return (y, RoundInfo(*info, True, "gates")) if full_output else y
    log_atol = math.log(absolute) if absolute else -math.inf
    floor = bounded_exp(log_atol - log_unit)
    # The result may be far below that unit, so a first run relates `atol` to x.
    budget = min(max(relative, floor, bounded_exp(log_atol - of_x - power * math.log(2))), 1.0)
    is_given, limit = rtol is not None or absolute > 0, math.inf
    for run in range(MOST_RUNS):
        # A second run is rare, and a copy kept for it would take as much memory as the result.
        register = Register(_unit(x, dtype)[0] if run else psi, caps, budget, limit)
        y = register.run(ordered)
        allowed = max(relative * math.exp(register.log_norm), floor)
        is_met = not is_given or max(register.bound, noise) <= allowed * (1 + 1e-9)
        # A result that has vanished may come back with finer cuts.
        can_be_met = noise < allowed or (register.has_vanished and register.bound > noise)
        if is_met or not can_be_met or is_capped(y, caps) or limit <= allowed / 2:
            break
        limit = allowed / 2
    is_met |= register.log_norm == -math.inf and not register.bound

    errors = register.bond_errors(is_amplified=is_given and is_met)
    log_y = log_unit + register.log_norm
    error, size = max(math.hypot(*errors), noise), math.exp(log_y) if log_y < 709 else math.inf
    if not is_met:
        stop = Stop.AMPLIFYING_GATES if register.log_norm < -0.1 else Stop.ROUND_OFF
        stop = Stop.MAX_RANK if is_capped(y, caps) and error > 100 * noise else stop
        warn_of_miss("apply_gates", stop.text(dtype=dtype), error, relative, absolute, size)
    y = times_exp(y, log_rest + register.log_norm, exponent) if log_y > -math.inf else y
    return (y, RoundInfo(error, errors, size, is_met, "gates")) if full_output else y
