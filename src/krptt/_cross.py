"""TT-cross: a train from a few entries of a tensor."""

from __future__ import annotations

import itertools
import logging
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from . import _validate as validate
from ._canonical import times_left
from ._kernels.orthogonal import tall_qr
from ._kernels.products import inner, matmul
from ._kernels.scale import column_squares, largest, normalize, sum_squares
from ._kernels.team import SOLO
from ._kernels.truncate import dominant_basis
from ._norms import log_norm
from ._rounding.api import round_quietly
from ._rounding.goal import Goal
from ._rounding.methods import SVD
from ._scaling import absorb, epsilon
from ._train import TensorTrain
from ._types import Array, DType, Integer, Ranks, Seed
from ._warnings import AccuracyWarning

logger = logging.getLogger("krptt.cross")

# Without a limit, a function of full rank would run until memory ends.
DEFAULT_MAX_RANK = 1000
# Fresh entries per check; and entries per call of f, which keeps its arrays in cache.
CHECK_SAMPLES, BATCH = 10000, 2**14
# Indices from the worst entries of a check, added to every index set of the next sweep.
HINTS = 4
# Parts of rtol: what the sweeps must reach, and what the final rounding may cut.
SWEEP_PART, ROUNDING_PART = 0.7, 0.4
# The first local tolerance is this part of an even split: interpolation amplifies what is cut.
FIRST_LOCAL = 0.03
# A rank that uses this part of the sampled columns may be held down by them. Its index set then
# doubles, but grows by no more than this.
SATURATED, MOST_EXTRA = 0.85, 400
# Sweeps in a row that neither raise a rank nor halve the error, before giving up; sweeps in all.
PATIENCE, MAX_SWEEPS = 4, 60


class Sampler:
    """Calls f and checks what it returns. `mirrored` reverses the modes."""

    def __init__(self, f: Callable[[Array], ArrayLike]) -> None:
        self.f, self.mirrored = f, False
        self.dtype: DType | None = None

    def __call__(self, indices: Array) -> Array:
        indices = np.array(indices[:, ::-1] if self.mirrored else indices)
        values, dtype = validate.numeric_array(self.f(indices.copy()), "the result of f")
        if values.shape != (len(indices),):
            raise ValueError(
                f"f must return shape ({len(indices)},) for indices of shape {indices.shape}, "
                f"got {values.shape}"
            )
        self.dtype = self.dtype or dtype
        if dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("f returned real values at first and complex ones later")
        values = values.astype(np.promote_types(self.dtype, np.float64))
        if largest(values) == math.inf:
            where = indices[np.flatnonzero(~np.isfinite(values))[0]]
            raise ValueError(
                f"f returned NaN or infinity at index {validate.brief(where.tolist())}"
            )
        return values

    def fibres(self, prefixes: Array, size: int, suffixes: Array) -> Array:
        """The entries (prefix, i, suffix), as an array of shape (prefixes, size, suffixes)."""
        shape = (len(prefixes), size, len(suffixes))
        count, parts = math.prod(shape), []
        for start in range(0, count, BATCH):
            a, i, b = np.unravel_index(np.arange(start, min(start + BATCH, count)), shape)
            parts.append(self(np.column_stack([prefixes[a], i, suffixes[b]])))
        return np.concatenate(parts).reshape(shape)


def choose_rows(candidates: Array, extra: int, rng: np.random.Generator) -> Array:
    """Rows that interpolate the columns well: LU pivots, and `extra` more drawn at random."""
    basis = tall_qr(candidates, SOLO)[0]
    order = np.arange(len(basis))
    for j, swap in enumerate(scipy.linalg.lu_factor(basis, check_finite=False)[1]):
        order[[j, swap]] = order[[swap, j]]
    pivots, others = np.split(order, [basis.shape[1]])
    if extra >= len(others):
        return order
    # Mostly rows that the pivots represent badly, and some anywhere, in case of a surprise.
    leverage = column_squares(matmul(basis, scipy.linalg.inv(basis[pivots])).T)[others] ** 2
    chance = leverage + 0.25 * leverage.mean() + 1e-300
    return np.append(pivots, rng.choice(others, extra, replace=False, p=chance / chance.sum()))


def interpolate(
    sampler: Sampler,
    shape: Sequence[int],
    suffixes: list[Array],
    local: float,
    caps: list[int],
    rng: np.random.Generator,
) -> tuple[list[Array], list[Array], bool]:
    """One sweep: the cores, the prefixes chosen at each bond, and whether ranks may be short.

    Unlike the classical cross, it takes more indices than ranks and fits by least squares.
    """
    prefixes, cores, saturated, exponent = [np.empty((1, 0), np.intp)], [], False, 0
    interface = np.ones((1, 1))  # the orthonormal left basis at the prefixes, over 2**exponent
    for k, size in enumerate(shape):
        values = sampler.fibres(prefixes[k], size, suffixes[k + 1])
        shift = normalize(values)
        q, r = tall_qr(interface.astype(values.dtype), SOLO)
        fitted = scipy.linalg.solve_triangular(r, inner(q, values.reshape(len(q), -1)))
        unfolding = np.ascontiguousarray(fitted).reshape(len(r) * size, -1)
        if k == len(shape) - 1:
            cores.append(unfolding.reshape(len(r), size, 1))
            absorb(cores, shift - exponent, -1)
            break
        norm = math.sqrt(sum_squares(unfolding))
        basis = dominant_basis(unfolding, norm, local * norm, caps[k + 1], SOLO)[0]
        rank = basis.shape[1]
        cores.append(np.ascontiguousarray(basis).reshape(len(r), size, rank))
        room = min(caps[k + 1], math.prod(shape[k + 1 : k + 32]), len(unfolding) + 1)
        short = rank < room and rank > SATURATED * unfolding.shape[1] - 2
        saturated |= short
        candidates = times_left(interface.astype(values.dtype), cores[-1]).reshape(-1, rank)
        extra = 4 + (min(rank, MOST_EXTRA) if short else rank // 4)
        rows = choose_rows(candidates, extra, rng)
        prefixes.append(np.column_stack([prefixes[k][rows // size], rows % size]))
        interface = candidates[rows]
        exponent += normalize(interface)
    return cores, prefixes, saturated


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
