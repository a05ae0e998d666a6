"""`cross`: check the arguments, search, report."""

from __future__ import annotations

import itertools
import logging
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._base import validate
from .._base.types import Array, Integer, Ranks, Seed
from .._base.warnings import AccuracyWarning
from .._contraction.scaling import epsilon
from .._rounding.api import round_quietly
from .._rounding.goal import Goal
from .._rounding.methods import SVD
from .._rounding.norms import log_norm
from .._tensors.train import TensorTrain
from .interpolation import Sampler, interpolate

logger = logging.getLogger("krptt.cross")

# Without a limit, a function of full rank would run until memory ends.
DEFAULT_MAX_RANK = 1000
# Fresh entries per check.
CHECK_SAMPLES = 10000
# Indices from the worst entries of a check, added to every index set of the next sweep.
HINTS = 4
# Parts of rtol: what the sweeps must reach, and what the final rounding may cut.
SWEEP_PART, ROUNDING_PART = 0.7, 0.4
# The first local tolerance is this part of an even split: interpolation amplifies what is cut.
FIRST_LOCAL = 0.03
# Sweeps in a row that neither raise a rank nor halve the error, before giving up; sweeps in all.
PATIENCE, MAX_SWEEPS = 4, 60


def check(sampler: Sampler, x: TensorTrain, rng: np.random.Generator) -> tuple[float, Array]:
    """The relative error on fresh random entries, and the indices of the worst ones."""
    if math.prod(x.shape) <= CHECK_SAMPLES:
        indices = np.array(list(itertools.product(*map(range, x.shape))))
    else:
        indices = rng.integers(x.shape, size=(CHECK_SAMPLES, x.ndim))
    values = sampler(indices)
    misfit = np.abs(values - x.entries(indices))
    # Samples underestimate the norm of a peaked tensor; the train's own norm does not.
    log_share = (math.log(len(indices)) - sum(map(math.log, x.shape))) / 2
    reference = max(scipy.linalg.norm(values), math.exp(min(log_norm(x) + log_share, 700)))
    error = float(scipy.linalg.norm(misfit) / reference) if reference else 0.0
    return error, indices[np.argsort(misfit)[-HINTS:]]


def mirror(cores: Sequence[Array]) -> TensorTrain:
    return TensorTrain([core.transpose(2, 1, 0) for core in reversed(cores)])


def cross(
    f: Callable[[Array], ArrayLike],
    shape: Sequence[Integer],
    *,
    rtol: float = 1e-6,
    max_rank: Ranks | None = None,
    rng: Seed = None,
) -> TensorTrain:
    """Build a train from a function of its indices, finding the ranks on the way.

    Sweeps alternate in direction and sample O(d n r²) entries each. After each, the train is
    compared with f on 10,000 fresh random entries. Like every method that samples, it cannot
    find a feature that neither its fibres nor its checks touch.

    Parameters
    ----------
    f : callable
        Takes an ``(m, d)`` integer array and returns m real or complex values.
    shape : sequence of int
    rtol : float
        The relative error in the Frobenius norm, as the checks estimate it.
    max_rank : int or sequence of int, optional
        As for `round`. Without it, ranks stop at 1000.
    rng : int, numpy.random.Generator or None

    Warns
    -----
    AccuracyWarning
        If the last check does not meet `rtol`. The logger ``"krptt.cross"`` shows each sweep.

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
    ndim, generator, sampler = len(sizes), validate.generator(rng), Sampler(f)
    caps = validate.rank_caps(DEFAULT_MAX_RANK if max_rank is None else max_rank, ndim)
    best = search(sampler, sizes, rtol, caps, generator)
    goal = Goal(ROUNDING_PART * min(rtol, 1.0), 0.0, caps, fixed=False, measure=False)
    x = round_quietly(best, goal, SVD(), None)[0].astype(sampler.dtype or best.dtype)
    error = check(sampler, x, generator)[0]
    if error > rtol:
        capped = any(map(int.__eq__, best.ranks[1:-1], caps[1:-1]))
        cause = "max_rank is too small" if capped else "f is too noisy or irregular for that"
        message = f"cross did not converge: the error on fresh samples is {error:.2g}, not "
        warnings.warn(f"{message}rtol={rtol:.2g}; {cause}", AccuracyWarning, stacklevel=2)
    return x


def search(
    sampler: Sampler, shape: tuple[int, ...], rtol: float, caps: list[int], rng: np.random.Generator
) -> TensorTrain:
    """Sweep until a check passes or progress ends, and return the best train."""
    ndim = len(shape)
    zero = TensorTrain.zeros(shape)
    hints = check(sampler, zero, rng)[1]
    floor = 8 * epsilon(sampler.dtype or zero.dtype)
    local = max(FIRST_LOCAL * min(rtol, 1.0) / math.sqrt(ndim), floor)
    suffixes = [np.empty((0, ndim - k), np.intp) for k in range(ndim)]
    best, best_error, ranks, idle = zero, math.inf, 0, 0
    for number in range(MAX_SWEEPS):
        sets = [np.unique(np.vstack([s, hints[:, k:]]), axis=0) for k, s in enumerate(suffixes)]
        sets.append(np.empty((1, 0), np.intp))
        cores, prefixes, saturated = interpolate(sampler, shape, sets, local, caps, rng)
        x = TensorTrain(cores)
        error, hints = check(sampler, x, rng)
        logger.info("sweep %d: error %.2e, ranks %s", number + 1, error, validate.brief(x.ranks))
        progress = error < best_error / 2 or (saturated and sum(x.ranks) > ranks)
        idle, ranks = 0 if progress else idle + 1, max(ranks, sum(x.ranks))
        if error <= best_error:
            best, best_error = mirror(cores) if sampler.mirrored else x, error
        # One sweep from random indices may have seen too little to be believed.
        if (error <= SWEEP_PART * rtol and number) or idle == PATIENCE:
            break
        if not saturated and number:
            local = max(local * max(0.5 * SWEEP_PART * rtol / error, 0.05), floor)
        # The next sweep runs the other way: mirror everything, and prefixes become suffixes.
        sampler.mirrored = not sampler.mirrored
        shape, caps, hints = shape[::-1], caps[::-1], hints[:, ::-1]
        suffixes = [np.empty((0, ndim), np.intp), *(p[:, ::-1] for p in prefixes[:0:-1])]
    sampler.mirrored = False
    return best
