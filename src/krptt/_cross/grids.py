"""Compare a train with a function on the grids between nested index sets.

An entry of the train costs r flops there, where a scattered one costs d r².
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.hardware import BATCH
from .._base.types import Array
from .._contraction.cores.bounds import LOG_2, log_of
from .._contraction.cores.canonical import times_left, times_right
from .._kernels.native import multiply_by_power, normalize, sum_squares, through_slices
from .._sampling.interpolation import Fit
from .._sampling.sides import Block, Side, full_indices
from .sampler import IndexSampler

# Multiply-adds that one comparison of a train with samples may take. High ranks get fewer samples.
CHECK_WORK = 2e9


class Grids(NamedTuple):
    """What a sweep has sampled between its own sides and nested sides from the other end."""

    near: list[Side]
    far: list[Side]
    values: list[Array]  # for each mode in the order of the sweep, as (near, mode, far)


class Gap(NamedTuple):
    """What a train lacks at one bond."""

    error: float  # relative, as the samples at that bond estimate it
    row: int  # of the extended near side, at the worst sample


def _pushed(frame: Block, core: Array, rows: Array) -> Array:
    """The product of a frame and a core, at some rows of the extended side."""
    parents, slices = np.divmod(rows, core.shape[1])
    return through_slices(frame.values[parents], core, slices)


def _columns_to_check(values: Array, affordable: int) -> Array:
    """All far indices of a grid, or else an even spread and the one with the largest entry."""
    if affordable >= (count := values.shape[2]):
        return np.arange(count)
    spread = np.linspace(0, count - 1, affordable, dtype=np.intp)
    return np.append(spread, np.abs(values).argmax() % count)


class FitOnGrids:
    def __init__(self, fit: Fit) -> None:
        turned = [np.ascontiguousarray(core.T) for core in fit.cores[::-1]]
        self.fit, self.cores = fit, {fit.is_mirrored: fit.cores, not fit.is_mirrored: turned}
        self.work = int(CHECK_WORK / len(turned))  # for each mode

    def frames(self, sides: list[Side]) -> list[Block]:
        """The products of the cores from one end, at each of the nested sides."""
        cores = self.cores[sides[0].from_right]
        frames = [Block(np.ones((1, 1), cores[0].dtype), 0)]
        for core, side in zip(cores[:-1], sides[1:], strict=True):
            frames.append(Block.of(_pushed(frames[-1], core, side.rows), frames[-1].exponent))
        return frames

    def misfits(self, values: Array, fitted: Array, head: Block, tail: Block) -> Array:
        """`fitted` is in the units of the two frames, and is overwritten."""
        multiply_by_power(fitted, self.fit.exponent + head.exponent + tail.exponent)
        with np.errstate(over="ignore"):
            return np.asarray(np.abs(values - fitted))

    def worst_entries(self, grids: Grids) -> Iterator[tuple[Array, Array]]:
        """For each mode, the index at which the fit is furthest off, and the entry there."""
        heads, tails = self.frames(grids.near), self.frames(grids.far)
        for k, core in enumerate(self.cores[grids.near[0].from_right]):
            near, far, values = grids.near[k], grids.far[-1 - k], grids.values[k]
            columns = _columns_to_check(values, self.work // core.size)
            head, tail, values = heads[k], tails[-1 - k], values[:, :, columns]
            fitted = times_left(head.values, times_right(core, tail.values[columns].T))
            worst = self.misfits(values, fitted, head, tail).argmax()
            row, middle, column = np.unravel_index(worst, values.shape)
            index = [*near.indices[row], middle, *far.indices[columns[column], ::-1]]
            yield np.array(index[:: -1 if near.from_right else 1]), values[row, middle, column]

    def gaps(
        self, grids: Grids, sampler: IndexSampler, is_wary: bool, rng: np.random.Generator
    ) -> Iterator[Gap]:
        """For each bond, from random entries at which both of its modes are free.

        A sweep frees one mode at a time. So it cannot see a direction that needs rare indices on
        both sides of a bond, and a draw from the whole tensor hardly ever meets one. The samples
        are as many as the bond has rows and columns, or if `is_wary`, up to twice its grid.
        """
        heads, tails, way = (
            self.frames(grids.near),
            self.frames(grids.far),
            grids.near[0].from_right,
        )
        for k in range(len(heads) - 1):
            near, far = sampler.extended(grids.near[k]), sampler.extended(grids.far[-2 - k])
            height, width = len(near.indices), len(far.indices)
            before, behind = self.cores[way][k], self.cores[not way][-2 - k]
            affordable = self.work // (before[:, 0].size + behind[:, 0].size)
            wanted = max(height + width, 2 * grids.values[k].size if is_wary else 0)
            count = min(wanted, 1 + affordable, BATCH // before.shape[2], height * width)
            rows, columns = np.divmod(rng.choice(height * width, count, replace=False), width)
            fitted = np.einsum(
                "ir,ir->i", _pushed(heads[k], before, rows), _pushed(tails[-2 - k], behind, columns)
            )
            values = sampler.entries(full_indices(near, rows, far, columns))
            misfits = self.misfits(values, fitted, heads[k], tails[-2 - k])
            misfits *= near.weights.values[rows, 0] * far.weights.values[columns, 0]
            unit = normalize(misfits) + near.weights.exponent + far.weights.exponent
            log_error = log_of(sum_squares(misfits) * height * width / count) / 2 + unit * LOG_2
            error = math.exp(min(log_error - self.fit.log_norm, 0.0)) if misfits.any() else 0.0
            yield Gap(error, int(rows[misfits.argmax()]))
