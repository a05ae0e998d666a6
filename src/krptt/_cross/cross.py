"""`cross`: check the arguments, search, report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.stops import Stop
from .._base.types import Array, Caps, Integer, Seed
from .._base.warnings import warn_of_miss
from .._rounding.front.driver import round_quietly
from .._rounding.sweep.options import SVD
from .._rounding.sweep.request import Request
from .._sampling.interpolation import Sweeps
from .._tensors.trains.train import TensorTrain
from .checks import Candidate, SampleChecks, is_exhaustive
from .sampler import IndexSampler
from .search import DEFAULT_MAX_RANK, Search, explained

# The parts of rtol that the checks must confirm, and that the final rounding may cut.
SWEEP_PART, ROUNDING_PART = 0.7, 0.4
# The first local tolerance is this part of an even split: so few samples amplify what is cut.
FIRST_LOCAL = 0.03


def cross(
    f: Callable[[Array], ArrayLike],
    shape: Sequence[Integer],
    *,
    rtol: float = 1e-6,
    max_rank: Caps | None = None,
    pivots: ArrayLike | None = None,
    rng: Seed = None,
) -> TensorTrain:
    """Build a train from a function of its indices, finding the ranks on the way.

    Sweeps alternate in direction and sample O(d n r²) entries each. The search ends when two in
    a row agree in exact norm, and the train fits its earlier samples and fresh ones, drawn both
    uniformly and from ``abs(x) ** 2``. Like every method that samples, it cannot find a feature
    that no sample touches: name such places in `pivots`. It stops early, with a warning, where
    noise or a kink in f makes more rank useless.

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

    Warns
    -----
    AccuracyWarning
        If the checks do not confirm `rtol`, or f was zero at every sample. The logger
        ``"krptt.cross"`` shows each sweep.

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
    sweeps = Sweeps(sampler, None, caps, generator)
    part = FIRST_LOCAL / math.sqrt(len(sizes))
    found = Search(
        sweeps, SampleChecks(sampler, known, generator), rtol, 0.0, SWEEP_PART, part
    ).run()
    request = Request(ROUNDING_PART * min(rtol, 1.0), 0.0, caps, fixed=False, measure=False)
    x = round_quietly(Candidate.of(found.fit).train, request, SVD(), None).y.astype(sampler.dtype)
    if not sampler.top and not is_exhaustive(sizes):
        warn_of_miss("cross", Stop.ALL_ZERO.text(), 1.0, rtol)
    elif found.error > rtol and not found.converged:
        stop = found.stop(sampler.dtype, caps)
        cause = explained(stop, sampler.dtype, max_rank is None)
        warn_of_miss("cross", cause + "; pivots may help" * (stop is Stop.NOISY), found.error, rtol)
    return x
