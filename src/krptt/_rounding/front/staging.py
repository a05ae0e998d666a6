"""Nested products, rounded one factor at a time under a bound for the whole expression.

Each factor that is rounded brings a known error. On the way up, a sum adds errors, an operator
multiplies them by a bound on its norm, and an entrywise product by a bound on the largest entry
of the other factor. If the total is not a small part of the tolerance, the stages are done again
more accurately. Sizes here are logarithms, so that no scale matters.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, cast

from ..._base import validate
from ..._base.precision import epsilon
from ..._base.stops import Stop
from ..._base.types import DType, Seed
from ..._contraction.cores.bounds import LOG_2, log_largest_entry, log_of, log_product, log_sum
from ..._kernels.native import normalize
from ..._tensors.lowering.bounds import log_amplifications
from ..._tensors.lowering.sizes import Size, may_multiply_out, node_size, size_of
from ..._tensors.nodes.expression import Expression, Hadamard, Sum
from ..._tensors.nodes.operator import Product
from ..._tensors.nodes.tree import fold
from ..._tensors.trains.rewrites import promoted
from ..._tensors.trains.train import TensorTrain
from ..sweep.options import SVD, Choice, Gram, Options
from ..sweep.request import Request
from .driver import Rounded, logger, round_quietly
from .measure import exact_norm

# A product is left whole up to this rank.
WHOLE_RANK = 200
# A factor is rounded first if that could shrink it, and the rest would grow it, this many times.
SHRINKAGE = 3
# Beyond this rank, staging is the only way, even if its bound cannot confirm the tolerance.
HOPELESS_RANK = 8192
# The part of the tolerance that the stages may take. The last rounding gets the rest.
SHARE = 0.12
# The first try expects the stages' errors to add up to this many times one of them.
AMPLIFICATION = 24
# With no tolerance, the bound may be this many times the precision.
ROUND_OFF = 1e5
# Each pass learns how far the errors are amplified, so the second nearly always does.
MOST_PASSES = 4


class Staged(NamedTuple):
    x: Expression
    size: Size
    log_error: float


class Stages:
    """One pass up an expression, which rounds factors to `rtol` and at most the rank `cap`."""

    def __init__(
        self, rtol: float, cap: int, options: Options | None, rng: Seed, name: str
    ) -> None:
        self.rtol, self.cap, self.options, self.rng, self.name = rtol, cap, options, rng, name
        self.rounded: dict[int, tuple[Expression, Staged]] = {}
        self.largest: dict[int, tuple[Expression, float]] = {}
        self.error, self.is_capped = 0.0, False  # the relative errors, added in squares
        self.amplifications: dict[tuple[int, float], list[float]] = {}

    def visit(self, node: Expression, parts: list[Staged]) -> Staged:
        if not isinstance(node, Sum):
            for j in sorted(range(len(parts)), key=lambda j: -parts[j].size.rank):
                if _is_worth_rounding(node, [part.size for part in parts], j):
                    done = self.round(parts[j])
                    parts = [done if part.x is parts[j].x else part for part in parts]
        size, errors = node_size(node, [p.size for p in parts]), [p.log_error for p in parts]
        if all(error == -math.inf for error in errors):
            return Staged(node, size, -math.inf)
        if isinstance(node, Hadamard):
            amplifications = [
                log_sum([self.log_largest(other.x), other.log_error]) if error > -math.inf else 0
                for error, other in zip(errors, parts[::-1], strict=True)
            ]
        else:
            amplifications = self.log_amplifications(node, 2)
        error = log_sum(map(log_product, errors, amplifications))
        return Staged(node._rebuilt([part.x for part in parts]), size, error)

    def log_amplifications(self, node: Expression, order: float) -> list[float]:
        """A circuit applies the same few operators again and again."""
        if not isinstance(node, Product):
            return log_amplifications(node, order)
        if (key := (id(node.operator), order)) not in self.amplifications:
            self.amplifications[key] = log_amplifications(node, order)
        return self.amplifications[key]

    def round(self, part: Staged) -> Staged:
        if id(part.x) not in self.rounded:
            caps = validate.rank_caps(self.cap, part.x.ndim)
            request = Request(self.rtol, 0.0, caps, fixed=False, measure=False)
            y, info, stop, log_norm, bound = round_quietly(
                part.x, request, self.options, self.rng, self.name
            )
            self.error = math.hypot(self.error, info.error)
            self.is_capped |= stop is Stop.MAX_RANK
            # Even a zero counts as rounded.
            error = max(log_sum([part.log_error, log_of(bound) + log_norm]), -1e300)
            self.rounded[id(part.x)] = part.x, Staged(y, node_size(y, []), error)
        return self.rounded[id(part.x)][1]

    def log_largest(self, x: Expression) -> float:
        """A bound on the largest entry."""

        def visit(node: Expression, parts: list[float]) -> float:
            if id(node) not in self.largest:
                if isinstance(node, TensorTrain):
                    found = _log_largest_of_train(node)
                elif isinstance(node, Hadamard):
                    found = log_product(*parts)
                else:
                    found = log_sum(
                        map(log_product, parts, self.log_amplifications(node, math.inf))
                    )
                self.largest[id(node)] = node, found
            return self.largest[id(node)][1]

        return fold(x, visit, leaf=lambda node: id(node) in self.largest)


def _log_largest_of_train(x: TensorTrain) -> float:
    if x._team.size > 1:
        return exact_norm(x, "x").log()
    cores, exponent = x._canonical(0)
    exponent += normalize(cores[0])
    return log_largest_entry(cores) + exponent * LOG_2


def _is_worth_rounding(node: Expression, sizes: list[Size], j: int) -> bool:
    rank, whole = sizes[j].rank, node_size(node, sizes).rank
    return whole > WHOLE_RANK and whole >= SHRINKAGE * rank >= SHRINKAGE**2 * sizes[j].stored_rank


def _needs_stages(x: Expression) -> bool:
    def visit(node: Expression, parts: list[Size | None]) -> Size | None:
        if None in parts:
            return None
        sizes = cast(list[Size], parts)
        choices = () if isinstance(node, Sum) else range(len(sizes))
        return (
            None
            if any(_is_worth_rounding(node, sizes, j) for j in choices)
            else node_size(node, sizes)
        )

    return may_multiply_out(x) and fold(x, visit) is None


def with_rounded_factors(x: Expression, name: str, dtype: DType | None = None) -> Expression:
    """x, with its factors rounded to working precision if it is too large to multiply out.

    `dtype` is that of the whole computation, if x is only a part of it.
    """
    if not _needs_stages(x) or size_of(x).rank <= HOPELESS_RANK // 4:
        return x
    x = promoted(x, x.dtype if dtype is None else dtype)
    return fold(x, Stages(0.0, validate.BLAS_MAX, None, 0, name).visit).x


def round_in_stages(x: Expression, request: Request, options: Choice, rng: Seed) -> Rounded:
    if request.is_trivial or not _needs_stages(x):
        return round_quietly(x, request, options, rng)
    x, rng, eps = promoted(x, x.dtype), x._team.generator(rng), epsilon(x.dtype)
    passes: list[tuple[Expression, float]] = []  # each staged expression, and its stages' error
    last = replace(request.tightened(1 - SHARE), measure=True)
    rtol = SHARE * (request.rtol or (1e-4 if request.atol else 0.0)) / AMPLIFICATION
    # Room beyond a cap keeps the stages from deciding the error.
    cap = min(4 * max(request.caps) + 16, validate.BLAS_MAX)
    for _ in range(MOST_PASSES):
        stages = Stages(rtol, cap, options if isinstance(options, SVD | Gram) else None, rng, "x")
        staged = fold(x, stages.visit)
        result = round_quietly(staged.x, last, options, rng)
        passes = [*passes[-1:], (staged.x, stages.error)]
        added = math.exp(min(staged.log_error - max(result.log_norm, -1e200), 700.0))
        tolerance = max(
            request.rtol,
            math.exp(min(log_of(request.atol) - result.log_norm, 0.0)) if request.atol else 0.0,
        )
        allowed = SHARE * tolerance if tolerance else ROUND_OFF * eps
        if request.fixed or not result.info.converged:
            allowed = max(allowed, 3 * result.info.error)
        logger.debug("stages at rtol %.1e add at most %.1e; %.1e is allowed", rtol, added, allowed)
        if added * (1 + request.rtol) <= allowed:
            return _with_stages(result, min(stages.error, added), None)
        if stages.is_capped:
            cap = min(4 * cap, validate.BLAS_MAX)
        elif rtol < eps:
            break
        rtol *= min(allowed / added, 1.0) / 4
    if size_of(x).rank <= HOPELESS_RANK:
        return round_quietly(x, request, options, rng)
    error = stages.error
    if len(passes) == 2 and passes[0][1] > 2 * error:
        # The distance of two passes is mostly the error of the rougher, and shows the true gain.
        moved = exact_norm(passes[0][0] - staged.x, "x").log() - max(result.log_norm, -1e200)
        error *= math.exp(min(moved, 700.0)) / passes[0][1]
    return _with_stages(result, min(error, added), None if request.fixed else Stop.NESTING)


def _with_stages(result: Rounded, error: float, stop: Stop | None) -> Rounded:
    converged = result.info.converged and not stop
    info = replace(result.info, error=math.hypot(result.info.error, error), converged=converged)
    return result._replace(info=info, stop=result.stop or stop)
