"""`cross`: check the arguments, search, report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.report import RoundInfo
from .._base.stops import Stop
from .._base.types import Array, Caps, Integer, Seed
from .._base.warnings import warn_of_miss
from .._rounding.front.driver import round_quietly
from .._rounding.sweep.options import SVD, Sampled, name_of
from .._rounding.sweep.request import Request
from .._tensors.trains.train import TensorTrain
from .checks import SampleChecks, is_exhaustive, train_of
from .growing import GrowingSweeps
from .sampler import IndexSampler
from .search import DEFAULT_MAX_RANK, Search, explained

# The parts of rtol that the checks must confirm, and that the final rounding may cut.
SWEEP_PART, ROUNDING_PART = 0.7, 0.4
# The first local tolerance is this part of an even split: so few samples amplify what is cut.
FIRST_LOCAL = 0.03


def _report(rounding: RoundInfo, sampled: float, converged: bool) -> RoundInfo:
    """`sampled` is the error of the fit, and `rounding` tells what was cut from the fit."""
    per_bond = sampled / math.sqrt(len(rounding.bond_errors) or 1)
    bond_errors = tuple(math.hypot(error, per_bond) for error in rounding.bond_errors)
    error = math.hypot(rounding.error, sampled)
    return RoundInfo(error, bond_errors, rounding.norm, converged, name_of(Sampled()))


@overload
def cross(
    f: Callable[[Array], ArrayLike],
    shape: Sequence[Integer],
    *,
    rtol: float = ...,
    max_rank: Caps | None = ...,
    pivots: ArrayLike | None = ...,
    rng: Seed = ...,
    full_output: Literal[False] = ...,
) -> TensorTrain: ...
@overload
def cross(
    f: Callable[[Array], ArrayLike],
    shape: Sequence[Integer],
    *,
    rtol: float = ...,
    max_rank: Caps | None = ...,
    pivots: ArrayLike | None = ...,
    rng: Seed = ...,
    full_output: Literal[True],
) -> tuple[TensorTrain, RoundInfo]: ...
def cross(
    f: Callable[[Array], ArrayLike],
    shape: Sequence[Integer],
    *,
    rtol: float = 1e-6,
    max_rank: Caps | None = None,
    pivots: ArrayLike | None = None,
    rng: Seed = None,
    full_output: bool = False,
) -> TensorTrain | tuple[TensorTrain, RoundInfo]:
    """Build a train from a function of its indices, finding the ranks on the way.

    Sweeps alternate in direction. They keep their indices as the ranks grow, and together sample
    O(d n r²) entries. The search ends when two sweeps in a row agree in exact norm, and the train
    fits both its earlier samples and random ones, drawn uniformly and from ``abs(x) ** 2``. Like
    every method that samples, it cannot find a feature that no sample touches: name such places
    in `pivots`. It stops early, with a warning, where noise or a kink in f makes more rank useless.

    Parameters
    ----------
    f : callable
        Takes an ``(m, d)`` integer array and returns m real or complex values. The result is
        complex if any of them is.
    shape : sequence of int
    rtol : float
        The relative error in the Frobenius norm, as the checks estimate it.
    max_rank : int or sequence of int, optional
        As for `round`. Without it, ranks stop at 1000.
    pivots : array_like, optional
        An ``(m, d)`` array of indices that are known to matter, such as one on each peak.
    rng : int, numpy.random.Generator or None
    full_output : bool
        Also return a `RoundInfo`. Its error is estimated from samples, and spread evenly over the
        bonds. It has converged unless there is a warning.

    Warns
    -----
    AccuracyWarning
        If the checks do not confirm `rtol`, or f was zero at every sample. The logger
        ``"krptt.cross"`` shows each sweep.

    Notes
    -----
    f is asked for no entry twice. The cache for that holds up to 2²³ entries, in 256 MiB, or in
    320 MiB if they are complex, and briefly half as much again while it grows. Beyond that limit,
    an entry may be asked for again. The sweeps also keep their grids, which have O(d n r²) entries
    as the cores do.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x = krptt.cross(lambda i: np.sin(0.1 * i.sum(axis=1)), [20] * 6, rtol=1e-10, rng=0)
    >>> x.ranks
    (1, 2, 2, 2, 2, 2, 1)
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {type(f).__name__}")
    sizes, rtol = validate.shape(shape), validate.tolerance(rtol, "rtol")
    generator, sampler = validate.generator(rng), IndexSampler(f, sizes)
    caps = validate.rank_caps(DEFAULT_MAX_RANK if max_rank is None else max_rank, len(sizes))
    given = np.empty((0, len(sizes)), np.intp) if pivots is None else pivots
    known = validate.multi_indices(given, sizes, "pivots")
    sweeps = GrowingSweeps(sampler, caps, generator)
    part = FIRST_LOCAL / math.sqrt(len(sizes))
    found = Search(
        sweeps, SampleChecks(sweeps, known, generator), rtol, 0.0, SWEEP_PART, part
    ).run()
    request = Request(ROUNDING_PART * min(rtol, 1.0), 0.0, caps, fixed=False, measure=False)
    rounded = round_quietly(train_of(found.fit), request, SVD(), None)
    error, cause = found.error, None
    if not sampler.top and not is_exhaustive(sizes):
        error, cause = 1.0, Stop.ALL_ZERO.text()
    elif found.error > rtol and not found.converged:
        stop = found.stop(sampler.dtype, caps)
        cause = explained(stop, sampler.dtype, max_rank is None)
        cause += "; pivots may help" * (stop is Stop.NOISY)
    if cause:
        warn_of_miss("cross", cause, error, rtol)
    x = rounded.y.astype(sampler.dtype)
    return (x, _report(rounded.info, error, cause is None)) if full_output else x
