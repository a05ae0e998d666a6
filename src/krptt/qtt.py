"""Quantized grids: 2**bits points as `bits` modes of size 2, the highest bit first.

All is built from closed forms, at a cost in proportion to `bits`.
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from ._base import validate
from ._base.stops import Stop
from ._base.types import Array, Axes, Caps, DType, Integer, Scalar
from ._base.validate import require_local
from ._base.warnings import warn_of_miss
from ._contraction.scaling import ONE, Scaled
from ._kernels.native import read_only
from ._linalg import with_gaps
from ._rounding.front.round import checked_request
from ._rounding.front.staging import round_in_stages
from ._rounding.sweep.request import Request
from ._tensors.nodes.expression import Expression, as_expression
from ._tensors.nodes.scalars import as_weight
from ._tensors.operators.tt_operator import TTOperator
from ._tensors.trains.analysis import transposed
from ._tensors.trains.combinations import from_log
from ._tensors.trains.train import TensorTrain
from .sweeps import CanonicalTrain

__all__ = ["exp", "fft", "grid", "ifft", "laplacian", "shift"]


def _steps(bits: Integer, start: float, stop: float) -> tuple[float, list[float]]:
    """The first point, and what each bit adds to it."""
    first, last = as_weight(start, "start").value(), as_weight(stop, "stop").value()
    if isinstance(first + last, complex):
        raise TypeError(f"start and stop must be real, got {start} and {stop}")
    half = last.real / 2 - first.real / 2
    return first.real, [math.ldexp(half, -k) for k in range(validate.integer(bits, "bits"))]


def _closed(cores: list[Array], left: list[float], right: list[float]) -> list[Array]:
    """With these weights on the states at the two ends."""
    cores[0] = np.tensordot(left, cores[0], 1)[None]
    cores[-1] = np.tensordot(cores[-1], right, 1)[..., None]
    return cores


def grid(bits: Integer, start: float = 0, stop: float = 1) -> TensorTrain:
    """The 2**bits equidistant points from `start` on, with `stop` left out. Its rank is 2.

    Examples
    --------
    >>> from krptt import qtt
    >>> qtt.grid(2, 1, 3).to_dense().ravel()
    array([1. , 1.5, 2. , 2.5])
    """
    first, steps = _steps(bits, start, stop)
    cores = [np.array([[[1, 0], [1, step]], [[0, 1], [0, 1]]]) for step in steps]
    return TensorTrain(_closed(cores, [1, first], [0, 1]))


def exp(bits: Integer, rate: Scalar, start: float = 0, stop: float = 1) -> TensorTrain:
    """exp(rate · x) on that grid, of rank 1 and of any size. A complex rate gives waves.

    Examples
    --------
    >>> import numpy as np
    >>> from krptt import qtt
    >>> qtt.exp(2, 2j * np.pi).imag.to_dense().ravel().round(12) + 0
    array([ 0.,  1.,  0., -1.])
    """
    (first, steps), number = _steps(bits, start, stop), as_weight(rate, "rate").value()
    logs = np.outer(steps, [0, number])
    logs[0] += number * first
    if not np.isfinite(logs).all():
        raise ValueError(f"rate times the grid must be finite, got {rate} from {start} to {stop}")
    tops = logs.real.max(axis=1, keepdims=True)
    with np.errstate(under="ignore"):
        result = from_log(TensorTrain.from_vectors(np.exp(logs - tops)), math.fsum(tops[:, 0]))
    assert isinstance(result, TensorTrain)
    return result


def _adder(digit: int) -> Array:
    """out = in + digit + the carry from the right, and the carry to the left."""
    core = np.zeros((2, 2, 2, 2))
    for bit, carry in np.ndindex(2, 2):
        core[(bit + digit + carry) // 2, (bit + digit + carry) % 2, bit, carry] = 1
    return core


def shift(bits: Integer, by: Integer = 1, *, periodic: bool = False) -> TTOperator:
    """The operator that moves each entry `by` places on, as `numpy.roll`. Its rank is 2.

    Unless it is `periodic`, zeros move in.

    Examples
    --------
    >>> from krptt import qtt
    >>> (qtt.shift(2, -1) @ qtt.grid(2, 1, 5)).to_dense().ravel()
    array([2., 3., 4., 0.])
    """
    count = validate.integer(bits, "bits")
    # A negative shift is a positive one that must carry over the end.
    wraps, rest = divmod(validate.integer(by, "by", None), 2**count)
    cores = [_adder(rest >> k & 1) for k in reversed(range(count))]
    return TTOperator(
        _closed(cores, [float(periodic or wraps == -carry) for carry in (0, 1)], [1, 0])
    )


def laplacian(
    bits: Integer, *, boundary: Literal["dirichlet", "neumann", "periodic"] = "dirichlet"
) -> TTOperator:
    """The second difference u[i − 1] − 2 u[i] + u[i + 1]. Divide it by the squared spacing.

    Beyond the ends u is zero, or its last value for ``"neumann"``, or wraps round.

    Examples
    --------
    >>> from krptt import qtt
    >>> qtt.laplacian(2, boundary="neumann").to_dense()[:2]
    array([[-1.,  1.,  0.,  0.],
           [ 1., -2.,  1.,  0.]])
    """
    count = validate.integer(bits, "bits")
    if boundary not in ("dirichlet", "neumann", "periodic"):
        raise ValueError(f"boundary must be 'dirichlet', 'neumann' or 'periodic', got {boundary!r}")
    # The states: no carry, one upwards, one downwards, all bits 0 so far, and all 1.
    core = np.zeros((5, 2, 2, 5))
    core[:2, :, :, :2] = _adder(0)
    core[:3:2, :, :, :3:2] = _adder(0).swapaxes(1, 2)
    core[3, 0, 0, 3] = core[4, 1, 1, 4] = 1
    rank, wraps = 5 if boundary == "neumann" else 3, float(boundary == "periodic")
    ends = [1, wraps, wraps, 1, 1][:rank], [-2.0, 1, 1, 1, 1][:rank]
    return TTOperator(_closed([core[:rank, :, :, :rank]] * count, *ends))


def _fourier(bits: int, sign: int, dtype: DType) -> TTOperator:
    """With the output's bits in reverse, after Chen and Lindsey.

    A bond holds the fraction that the output's bits so far make, by its Chebyshev interpolation.
    """
    count = 1  # of nodes; the error falls as the first term that they leave out
    while (math.pi / 2) ** count / math.factorial(count) > np.finfo(dtype).eps / 8:
        count += 1
    nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    fractions = (nodes[:, None] + [0, 1]) / 2
    phases = np.exp(sign * 2j * math.pi * fractions[..., None] * [0, 1])
    others = [np.delete(nodes, j) for j in range(count)]
    lagrange = ((fractions[..., None, None] - others) / (nodes[:, None] - others)).prod(axis=-1)
    cores = [*[phases[..., None] * lagrange[:, :, None]] * (bits - 1), phases[..., None]]
    return TTOperator(core.astype(dtype) for core in [cores[0][:1], *cores[1:]])


def _whole(x: Expression, sign: int, request: Request) -> tuple[TensorTrain, float, Stop | None]:
    """Along all modes, where the output's reversed bits cost nothing."""
    operator = _fourier(x.ndim, sign, np.promote_types(x.dtype, np.complex64))
    scale = x._weight if isinstance(x, TensorTrain) else ONE  # it may not fit in the cores
    x = x._like(x._stored, ONE) if isinstance(x, TensorTrain) else x
    y, info, stop, *_ = round_in_stages(operator @ x, request.mirrored(), None, 0)
    return y._like(read_only(core.T for core in y.cores[::-1]), scale), info.error, stop


def _along(
    x: Expression, sign: int, modes: list[int], rtol: float, caps: list[int]
) -> tuple[TensorTrain, float, Stop | None]:
    """Sort the modes, transform, and put the output's bits in their places. The errors add."""
    places, dtype = sorted(modes), np.promote_types(x.dtype, np.complex64)
    before, after = list(range(x.ndim)), list(range(x.ndim))
    for place, mode, reverse in zip(places, modes, places[::-1], strict=True):
        before[place], after[mode] = mode, reverse
    share, free = rtol / (2 if places == modes else 3), validate.rank_caps(None, x.ndim)
    start = CanonicalTrain(x.with_charges(None), rng=0)
    y, error = transposed(start.to_train(), before, 0.0 if places == modes else share, free)
    first, sizes = places[0], y.shape[places[0] : places[-1] + 1]
    cores = with_gaps(_fourier(len(modes), sign, dtype).cores, [k - first for k in places], sizes)
    psi = CanonicalTrain(y)
    cut = psi.apply(TTOperator(cores), first, rtol=share or None, rng=0)
    error += start.error + cut / (float(np.linalg.norm(psi.local)) or 1)
    y, lost = transposed(psi.to_train(), after, max(rtol - error, 0.0), caps)
    is_capped = any(map(int.__eq__, y.ranks[1:-1], caps[1:-1]))
    stop = Stop.MAX_RANK if is_capped else Stop.ROUND_OFF
    return y, error + lost, stop if error + lost > rtol else None


def _transformed(
    x: Expression, sign: int, modes: Axes, rtol: float | None, max_rank: Caps | None
) -> TensorTrain:
    name = "fft" if sign < 0 else "ifft"
    require_local(as_expression(x, "x"), name)
    if not (chosen := validate.axes(modes, x.ndim, "modes")):
        raise ValueError("modes is empty: at least one is needed")
    if any(x.shape[k] != 2 for k in chosen):
        sizes = validate.brief([x.shape[k] for k in chosen])
        raise ValueError(f"x must have modes of size 2, got {sizes}: reshape it")
    request = checked_request(x.ndim, rtol, 0.0, max_rank, False)
    if chosen == list(range(x.ndim)):
        y, error, stop = _whole(x, sign, request)
    else:
        y, error, stop = _along(x, sign, chosen, rtol or 0.0, validate.rank_caps(max_rank, x.ndim))
    if rtol is not None and stop:
        warn_of_miss(name, stop.text(dtype=y.dtype), error, request.rtol, depth=2)
    return y._scaled(Scaled(1.0, 0 if sign < 0 else -len(chosen)))


def fft(
    x: Expression, *, modes: Axes = None, rtol: float | None = None, max_rank: Caps | None = None
) -> TensorTrain:
    """`numpy.fft.fft` along the index that `modes` make up, the highest bit first.

    By default that is the flattened train. Other modes may have any size. `rtol` and `max_rank`
    are as for `round`.

    Examples
    --------
    >>> import numpy as np
    >>> from krptt import qtt
    >>> spectrum = qtt.fft(qtt.exp(40, 2j * np.pi * 5), rtol=1e-10)
    >>> round(float(abs(spectrum[(0,) * 37 + (1, 0, 1)])) / 2**40, 9)
    1.0
    """
    return _transformed(x, -1, modes, rtol, max_rank)


def ifft(
    x: Expression, *, modes: Axes = None, rtol: float | None = None, max_rank: Caps | None = None
) -> TensorTrain:
    """`numpy.fft.ifft`: the inverse of `fft`, with the same arguments.

    Examples
    --------
    >>> from krptt import qtt
    >>> qtt.ifft(qtt.fft(qtt.grid(2, 1, 5))).to_dense().ravel().real.round(9)
    array([1., 2., 3., 4.])
    """
    return _transformed(x, 1, modes, rtol, max_rank)
