"""Arithmetic on logarithms, and a bound on the largest entry of a train."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..._base.types import Array
from ..._kernels.native import column_squares, normalize
from .canonical import times_left

LOG_2 = math.log(2)


def log_of(value: float) -> float:
    return math.log(value) if value else -math.inf


def log_sum(logs: Iterable[float]) -> float:
    return float(np.logaddexp.reduce([-math.inf, *logs]))


def log_product(*logs: float) -> float:
    """Zero times anything is zero."""
    return -math.inf if -math.inf in logs else sum(logs)


def log_largest_entry(cores: Sequence[Array], beam: int = 64) -> float:
    """A bound for a train whose cores are orthonormal from the right, and whose norm is near 1.

    It follows the `beam` most promising prefixes. One that it drops is bounded by the norm of all
    that follows it, and by a recursion on the magnitudes of the cores.
    """
    behind = [np.ones(1)]
    for core in cores[:0:-1]:
        behind.append(np.minimum((np.abs(core) * behind[-1]).sum(axis=2).max(axis=1), 1.0))
    rows, dropped, exponent = np.ones((1, 1), cores[0].dtype), -math.inf, 0
    for core, limits in zip(cores, behind[::-1], strict=True):
        rows = times_left(rows, core).reshape(-1, core.shape[2])
        exponent += normalize(rows)
        if len(rows) > beam:
            bounds = np.minimum(
                (np.abs(rows) * limits).sum(axis=1), np.sqrt(column_squares(rows.T))
            )
            order = np.argpartition(-bounds, beam)
            dropped = max(dropped, log_of(bounds[order[beam]]) + exponent * LOG_2)
            rows = rows[order[:beam]]
    return max(dropped, log_of(float(np.abs(rows).max())) + exponent * LOG_2)
