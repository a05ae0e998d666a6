"""A user's function of the entries of trains, and the evidence on how well a train fits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.precision import epsilon
from .._base.types import Array, DType
from .._contraction.cores.bounds import LOG_2, log_of
from .._contraction.scaling import ldexp
from .._contraction.terms.source import Source
from .._kernels.native import largest, multiply_by_power, normalize, sum_squares
from .._sampling.draws import random_sides
from .._sampling.frames import FrameSampler
from .._sampling.interpolation import HINTS, Fit
from .._sampling.sides import Block, Side, corners, full_indices
from .checks import with_witnesses

# After failures, the last check takes up to this many times as many samples.
MOST_THOROUGH = 4
# Fresh indices on each side of a bond, for a check that may be the last; any other takes a quarter.
THOROUGH = 384
# A fit of this rank counts as a failure does: f is rough, and its sweeps cost more than any check.
ROUGH_RANK = 48


class FunctionSampler(FrameSampler):
    """Calls f on the inputs' entries, in double precision, and checks what it returns."""

    def __init__(self, f: Callable[..., ArrayLike], sources: Sequence[Source]) -> None:
        super().__init__(sources)
        self.f, self.eps = f, min(epsilon(source.dtype) for source in sources)
        self.is_complex = False

    @property
    def dtype(self) -> DType:
        return np.dtype(("fF" if self.eps > 1e-10 else "dD")[self.is_complex])

    def combined(self, blocks: Sequence[Block], near: Side, far: Side) -> Block:
        inputs = []
        for j, (values, exponent) in enumerate(self.input_grids(blocks)):
            if ldexp(largest(values), exponent) == math.inf:
                raise OverflowError(f"xs[{j}] has entries near 2**{exponent}, which f cannot take")
            inputs.append(values.reshape(-1))
            multiply_by_power(inputs[-1], exponent)
        shape = len(near.indices), len(far.indices)
        with np.errstate(all="ignore"):
            values, dtype = validate.numeric_array(self.f(*inputs), "the result of f")
        if values.shape != inputs[0].shape:
            raise ValueError(f"f must keep the shape {inputs[0].shape}, got {values.shape}")
        self.eps, self.is_complex = (
            max(self.eps, epsilon(dtype)),
            self.is_complex or dtype.kind == "c",
        )
        values = np.array(values, complex if self.is_complex else float)
        if largest(values) == math.inf:
            row, column = np.unravel_index([np.flatnonzero(~np.isfinite(values))[0]], shape)
            index = validate.brief(full_indices(near, row, far, column)[0].tolist())
            there = self.input_grids(self.factor_grids(near.take(row), far.take(column)))
            shown = ", ".join(repr(block.in_units(0).item()) for block in there)
            raise ValueError(f"f returned NaN or infinity at index {index}, for the values {shown}")
        return Block(values.reshape(shape), 0)


def _heights(values: Array) -> list[Array]:
    """What is largest where an input is extreme. Poles and kinks are mostly at zero."""
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return [*parts, *(-part for part in parts), (size := np.abs(values)), -size]


def extremes(sampler: FrameSampler, far: list[Side]) -> Array:
    """Indices of the inputs' extremes, by a beam search against the sides `far` and then back."""
    ndim = len(sampler.shape)

    def choose(extended: Side) -> Side:
        grids = sampler.input_grids(sampler.factor_grids(extended, far[ndim - extended.depth]))
        heights = [height.max(axis=1) for grid in grids for height in _heights(grid.values)]
        count = HINTS if extended.depth < ndim else 1
        return extended.take(np.unique([np.argsort(height)[-count:] for height in heights]))

    for _ in range(2):
        far = sampler.grown(not far[0].from_right, choose, ndim)
    end = sampler.end(not far[0].from_right)
    for j, block in enumerate(sampler.input_grids(sampler.factor_grids(far[-1], end))):
        if (top := largest(block.values)) and ldexp(top, block.exponent) < 2.0**-1000:
            raise OverflowError(
                f"xs[{j}] has entries near 2**{block.exponent}, which f cannot take"
            )
    rows = np.arange(len(far[-1].indices))
    return full_indices(far[-1], rows, end, 0 * rows)


class GridChecks:
    """The evidence for a function of trains: whole grids, whose entries cost next to nothing."""

    def __init__(
        self, sampler: FunctionSampler, start: list[Side], rng: np.random.Generator
    ) -> None:
        self.sampler, self.rng = sampler, rng
        self.standing = np.concatenate([corners(sampler.shape), extremes(sampler, start)])
        self.witnesses, self.failures = self.standing[:0], 0

    def hints(self) -> Array:
        return np.concatenate([self.standing, self.witnesses])

    def precision(self) -> float:
        return self.sampler.eps

    def misfit(self, both: FunctionSampler, left: Side, right: Side) -> tuple[float, Array]:
        """The logarithm of the error as a grid estimates it, and the worst entry."""
        *blocks, fitted = both.factor_grids(left, right)
        exact = Block.of(*both.combined(blocks, left, right))
        fitted = Block.of(*fitted)
        unit = max((block.exponent for block in (exact, fitted) if block.values.any()), default=0)
        misfits = exact.in_units(unit) - fitted.in_units(unit)
        misfits *= left.weights.values
        misfits *= right.weights.values.T
        unit += left.weights.exponent + right.weights.exponent + normalize(misfits)
        row, column = np.unravel_index([np.abs(misfits).argmax()], misfits.shape)
        return log_of(sum_squares(misfits)) / 2 + unit * LOG_2, full_indices(
            left, row, right, column
        )

    def misfits(
        self, both: FunctionSampler, bonds: set[int], count: int, by_leverage: bool
    ) -> list[tuple[float, Array]]:
        """On fresh grids at these bonds."""
        ndim = len(both.shape)
        lefts = random_sides(both, False, count, max(bonds), self.rng, by_leverage)
        rights = random_sides(both, True, count, ndim - min(bonds), self.rng, by_leverage)
        return [self.misfit(both, lefts[bond], rights[ndim - bond]) for bond in sorted(bonds)]

    def judge(self, fit: Fit, target: float, may_be_last: bool) -> tuple[float, bool]:
        both, ndim = self.sampler.beside(fit.upright(), fit.exponent), len(fit.cores)
        # A fit that had samples enough and still failed shows that f hides its errors well.
        doubts = self.failures + (max(map(len, fit.cores)) >= ROUGH_RANK)
        count = THOROUGH * min(2**doubts, MOST_THOROUGH) if may_be_last else THOROUGH // 4
        # Where the sides hold most entries of the tensor. They are fewer than the entries that
        # they give, so the last check takes several bonds.
        logs = np.log(self.sampler.shape).cumsum()
        places = (0.5, 0.3, 0.7) if may_be_last else [0.5]
        bonds = {1 + int(np.abs(logs / (logs[-1] or 1) - at).argmin()) for at in places}
        is_wary = may_be_last and doubts > 0
        found = self.misfits(both, bonds, count, is_wary)
        if is_wary and ndim > 3:
            # A rare run of indices shows only where a bond cuts it into two that are less rare.
            found += self.misfits(both, set(range(2, ndim - 1, 3)), THOROUGH, True)
        if may_be_last:
            bond, points = min(bonds), self.hints()
            left, right = (
                both.through(points, way, d) for way, d in ((False, bond), (True, ndim - bond))
            )
            found.append(self.misfit(both, left[-1], right[-1]))
        found.sort(key=lambda pair: pair[0])
        log_error = found[-1][0]
        error = 0.0 if log_error == -math.inf else math.exp(min(log_error - fit.log_norm, 0.0))
        if error > target:
            self.failures += not fit.is_short
            worst = [index for _, index in found[-HINTS:]]
            self.witnesses = with_witnesses(self.witnesses, *worst)
        return error, False

    def confirm(self, fit: Fit, target: float) -> tuple[float, bool]:
        return 0.0, False  # samples are cheap, so `judge` has taken them all

    def judge_again(self, fit: Fit) -> float:
        return 0.0  # no samples are kept
