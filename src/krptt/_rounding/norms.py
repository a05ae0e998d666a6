"""Norms of trains and expressions."""

from __future__ import annotations

import math
import warnings

import numpy as np

from .._base.types import Seed
from .._contraction import probe
from .._contraction.lossless import GramPass, RightGram, factored, squared_terms, uncancelled
from .._contraction.scaling import Scaled, ldexp
from .._contraction.sketches import ShiftedKhatriRao
from .._contraction.source import Source
from .._kernels import scale
from .._kernels.small import small_norm
from .._tensors.expression import Expression, as_expression, with_source
from .columns import LANES
from .compiled import is_small
from .cost import gram_norm_pays

# A norm from Gram matrices has an error of about eps times the squared cancellation.
HARMLESS_CANCELLATION = 16.0


def _sketch(source: Source, rng: np.random.Generator, width: int) -> ShiftedKhatriRao:
    return ShiftedKhatriRao(rng, source.shape, source.dtype, source.team, [width])


def relative_to_terms(source: Source, size: float) -> float:
    """`size` over the norm that the terms would have if they did not cancel, very roughly."""
    right = source.sketched(_sketch(source, np.random.default_rng(0), LANES))[0]
    terms = math.sqrt(scale.term_squares(source.weights, right))
    return min(ldexp(size, -source.exponent) / terms, 1.0) if terms else 0.0


def _cancellation(source: Source) -> float:
    """The mean over the bonds of the terms' squared size, over the squared norm; an estimate."""
    sketch = _sketch(source, np.random.default_rng(0), probe.width(source.shape))
    right, squared = source.sketched(sketch), squared_terms(source)
    square, carry, total = source.norm(right[0]) ** 2, source.weights.T * sketch.start, 0.0
    for k in range(source.ndim):
        after = scale.column_squares(right[k + 1].T) if k + 1 in right else np.ones(len(squared))
        sizes = uncancelled(source, squared, k, after)[:, None]
        source.rescale(k, source.rescale(k, sizes))
        total += float((scale.column_squares(carry.T) * sizes[:, 0]).sum())
        carry = source.team.total(sketch.core(k).close(source.push(k, carry.T)))
    return total / source.ndim / square if square else math.inf


def _norm_by_gram(source: Source) -> Scaled | None:
    """None unless that is cheaper than orthogonalising, and as accurate."""
    if not gram_norm_pays(source) or not _cancellation(source) <= HARMLESS_CANCELLATION:
        return None
    source.forget_scales()
    gram_pass = GramPass(source, for_norm=True)
    right: RightGram | None = gram_pass.start
    for k in reversed(range(source.ndim)):
        right = right and gram_pass.step(k, right)
    if right is None:
        return None
    source.fix_weights()
    return Scaled(right.norm(source), source.exponent)


def _exact_norm(source: Source) -> Scaled:
    if is_small(source):
        if (formed := source.formed()) and (found := small_norm(formed[0])):
            return Scaled(found[0], found[1] + formed[1])
    elif by_gram := _norm_by_gram(source):
        return by_gram
    source.forget_scales()
    return Scaled(source.norm(factored(source, distortion=0.0)[0]), source.exponent)


def exact_norm(x: Expression, name: str) -> Scaled:
    return with_source(as_expression(x, name), name, _exact_norm)


def as_number(number: Scaled, what: str) -> complex:
    value = number.value()
    if math.isinf(value.real) or math.isinf(value.imag):
        message = f"{what} is about 2**{number.exponent} and overflows; log_norm does not"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return value


def norm(x: Expression) -> float:
    """The Frobenius norm.

    Wherever terms cancel it comes from orthogonalisation, so ``norm(x - y)`` is accurate to
    about eps·‖x‖. A norm above the floating-point range gives ``inf`` and a
    `RuntimeWarning`, one below it gives 0: use `log_norm` for those.

    Examples
    --------
    >>> import krptt
    >>> round(krptt.norm(krptt.TensorTrain.ones((3, 3))), 12)
    3.0
    """
    return as_number(exact_norm(x, "x"), "the norm").real


def log_norm(x: Expression) -> float:
    """The natural logarithm of the Frobenius norm, however large or small; ``-inf`` for zero.

    Examples
    --------
    >>> import math, krptt
    >>> round(krptt.log_norm(krptt.TensorTrain.ones([100] * 1000)) / math.log(10), 6)
    1000.0
    """
    return exact_norm(x, "x").log()


def estimate_norm(x: Expression, *, rng: Seed = None) -> float:
    """A random estimate of the Frobenius norm, in time linear in the size of the cores.

    Its square is unbiased. The typical error is a few percent for a generic train, and at most
    about 30% for a product state, at any number of modes.

    Parameters
    ----------
    x : TensorTrain or Expression
    rng : int, numpy.random.Generator or None
        The source of randomness, as for `numpy.random.default_rng`.
    """
    generator = as_expression(x, "x")._team.generator(rng)
    return as_number(estimated_norm(x, "x", generator), "the norm").real


def estimated_norm(x: Expression, name: str, generator: np.random.Generator) -> Scaled:
    def measure(source: Source) -> Scaled:
        # Nothing else is computed here, so the probe can afford to be wider than a sweep's.
        width = max(64, 3 * probe.width(source.shape))
        if probe.lossless_is_cheaper(source, width // 2):
            return _exact_norm(source)
        right = source.sketched(_sketch(source, generator, width))
        return Scaled(source.norm(right[0]), source.exponent)

    return with_source(x, name, measure)
