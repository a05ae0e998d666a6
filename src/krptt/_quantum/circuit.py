"""`apply_gates`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.report import RoundInfo
from .._base.types import Array, Integer, Ranks
from .._base.warnings import warn_of_miss
from .._contraction.cores.gates import Register, is_unitary
from .._contraction.scaling import Scaled, epsilon, ldexp
from .._kernels.native import normalize, read_only, sum_squares
from .._rounding.front.measure import exact_norm
from .._tensors.expression import Expression
from .._tensors.selection import summed_axes
from .._tensors.tolerances import dense_goal
from .._tensors.train import TensorTrain
from .matrices import as_train, checked_matrix, local_shape

Gates: TypeAlias = Iterable[tuple[ArrayLike, Integer | Sequence[Integer]]]


class Gate(NamedTuple):
    matrix: Array  # times 2**exponent; with an axis per mode and side, the lower mode first
    exponent: int
    is_unitary: bool


def _checked(gates: Gates, shape: tuple[int, ...]) -> list[tuple[Gate, list[int]]]:
    found, known = [], dict[object, Gate]()
    for j, item in enumerate(
        gates if np.iterable(gates) else validate.sequence(gates, "gates", "pairs")
    ):
        if not (isinstance(item, tuple | list) and len(item) == 2) or item[1] is None:
            raise TypeError(f"gates[{j}] must be a pair (matrix, modes), got {type(item).__name__}")
        modes = summed_axes(item[1], len(shape), f"a mode of gates[{j}]")
        if len(modes) not in (1, 2):
            raise ValueError(f"gates[{j}] must act on one or two modes, got {len(modes)}")
        sizes = tuple(shape[k] for k in modes)
        matrix = checked_matrix(item[0], sizes, f"the matrix of gates[{j}]")
        # By content: a generator may fill one array again and again.
        if (key := (matrix.tobytes(), matrix.dtype, sizes, modes[0] > modes[-1])) not in known:
            matrix, keeps_norm = matrix.copy(), is_unitary(matrix)
            exponent, matrix = 0 if keeps_norm else normalize(matrix), matrix.reshape(sizes * 2)
            matrix = matrix.transpose(1, 0, 3, 2) if modes[0] > modes[-1] else matrix
            known[key] = Gate(matrix, exponent, keeps_norm)
        found.append((known[key], sorted(modes)))
    return found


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
    """x after a sequence of gates, with a cut after each that acts on two modes.

    For unitary gates the tolerance always holds for the whole sequence. For others, it bounds the
    sum of the cuts, each relative to the train at that moment, which later gates may amplify.

    A unitary gate on neighbours costs the same at any d and in any order. Any other also costs a
    small QR factorisation per mode between it and the next gate.

    Parameters
    ----------
    x : TensorTrain or Expression
    gates : iterable of (matrix, modes)
        `modes` is one mode, or two in any order and at any distance. The matrix acts on them in
        that order, as ``numpy.kron(first, second)`` would.
    rtol, atol, max_rank, full_output
        As for `round`; `atol` is in the units of x. ``info.error`` adds the cuts in squares, as
        they mostly do, and ``info.converged`` takes their plain sum.

    Warns
    -----
    AccuracyWarning
        If `max_rank` or round-off puts a given tolerance out of reach.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> hadamard, cnot = np.array([[1, 1], [1, -1]]) / 2**0.5, np.eye(4)[[0, 1, 3, 2]]
    >>> zeros = krptt.TensorTrain.from_vectors([[1, 0]] * 4)
    >>> krptt.apply_gates(zeros, [(hadamard, 0), (cnot, (0, 2))]).ranks
    (1, 2, 2, 1, 1)
    """
    shape = local_shape(x, "apply_gates")
    (relative, absolute, caps), checked = (
        dense_goal(rtol, atol, max_rank, len(shape)),
        _checked(gates, shape),
    )
    dtype = np.result_type(x.dtype, *{gate.matrix.dtype for gate, _ in checked})
    train = as_train(x, dtype)
    cores, exponent = train._canonical(0)
    norm = math.sqrt(sum_squares(cores[0]))
    budget = min(max(relative, ldexp(absolute, -exponent) / (norm or 1)), 1.0)
    is_wide = any(len(core) > cap for core, cap in zip(cores, caps, strict=False))
    register = Register(cores, caps, budget, is_wide + sum(len(modes) == 2 for _, modes in checked))
    for gate, modes in checked:
        matrix, exponent = gate.matrix.astype(dtype, order="C"), exponent + gate.exponent
        if len(modes) == 1:
            register.one(matrix, modes[0], gate.is_unitary)
        elif modes[1] == modes[0] + 1:
            register.neighbours(matrix, modes[0], gate.is_unitary)
        else:
            register.distant(matrix, modes[0], modes[1], gate.is_unitary)
    if is_wide:  # at bonds that no gate has cut
        register.compress_all()
    y = train._like(read_only(register.cores), Scaled(1.0, exponent + register.exponent))

    noise = epsilon(dtype) * (4 + math.sqrt(len(shape) + len(checked))) if norm else 0.0
    error = max(math.hypot(*register.errors), noise)
    is_met = (rtol is None and not absolute) or max(register.bound, noise) <= budget * (1 + 1e-9)
    if not is_met:
        cause = (
            "max_rank is too small"
            if error > 100 * noise
            else f"that is below the round-off of {dtype}"
        )
        warn_of_miss(
            "apply_gates", cause, error, relative, absolute, abs(exact_norm(train, "x").value())
        )
    if not full_output:
        return y
    return y, RoundInfo(
        error, tuple(register.errors), abs(exact_norm(y, "x").value()), is_met, "gates"
    )
