"""A low-rank train plus noise."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from .._base import validate
from .._base.types import Seed
from .._rounding.norms.norm import log_norm
from .._tensors.trains.combinations import from_log
from .._tensors.trains.train import TensorTrain


def perturbed_low_rank(
    d: int = 10,
    n: int = 100,
    rank: int = 50,
    *,
    noise: float = 1e-5,
    noise_rank: int | None = None,
    dtype: DTypeLike = np.float64,
    rng: Seed = None,
) -> TensorTrain:
    """The paper's synthetic tensor ``y + noise * z``, formed, for random trains of norm 1.

    Parameters
    ----------
    d, n : int
        The number of modes and their size.
    rank : int
        The rank of y.
    noise : float
        The size of the perturbation.
    noise_rank : int, optional
        The rank of z; by default that of y.
    dtype : data-type
    rng : int, numpy.random.Generator or None

    Examples
    --------
    >>> from krptt import gallery
    >>> gallery.perturbed_low_rank(3, 10, 4, rng=0).ranks
    (1, 8, 8, 1)
    """
    shape = [validate.integer(n, "n")] * validate.integer(d, "d")
    rank = validate.integer(rank, "rank")
    noise_rank = rank if noise_rank is None else validate.integer(noise_rank, "noise_rank")
    if math.isinf(validate.tolerance(noise, "noise")):
        raise ValueError("noise must be finite, got inf")
    generator = validate.generator(rng)
    y, z = (TensorTrain.random(shape, r, dtype=dtype, rng=generator) for r in (rank, noise_rank))
    return (from_log(y, -log_norm(y)) + noise * from_log(z, -log_norm(z))).evaluate()
