"""Norms of trains and expressions."""

from __future__ import annotations

import math
import warnings

from ..._base.types import Seed
from ..._contraction.scaling import Scaled
from ..._tensors.forming.sparse_entries import comparable_entries
from ..._tensors.nodes.expression import Expression, as_expression
from ..._tensors.nodes.operator import Operator, sized_inputs
from ..front.measure import estimated_norm, exact_norm
from ..front.staging import with_rounded_factors


def as_number(number: Scaled, what: str) -> complex:
    value = number.value()
    if math.isinf(value.real) or math.isinf(value.imag):
        message = (
            f"{what} is about 2**{number.exponent} and overflows; log_norm and log_vdot do not"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return value


def _measured(x: Expression | Operator) -> Expression:
    if isinstance(x, Operator):
        [x] = comparable_entries([x], sized_inputs(x, "x"), x.dtype)
    return with_rounded_factors(as_expression(x, "x"), "x")


def norm(x: Expression | Operator) -> float:
    """The Frobenius norm of a train, an expression or an operator.

    Wherever terms cancel it comes from orthogonalisation, so ``norm(x - y)`` is accurate to
    about eps·‖x‖. A norm above the floating-point range gives ``inf`` and a
    `RuntimeWarning`, one below it gives 0: use `log_norm` for those.

    Examples
    --------
    >>> import krptt
    >>> round(krptt.norm(krptt.TensorTrain.ones((3, 3))), 12)
    3.0
    """
    return as_number(exact_norm(_measured(x), "x"), "the norm").real


def log_norm(x: Expression | Operator) -> float:
    """The natural logarithm of the Frobenius norm, however large or small; ``-inf`` for zero.

    Examples
    --------
    >>> import math, krptt
    >>> round(krptt.log_norm(krptt.TensorTrain.ones([100] * 1000)) / math.log(10), 6)
    1000.0
    """
    return exact_norm(_measured(x), "x").log()


def estimate_norm(x: Expression | Operator, *, rng: Seed = None) -> float:
    """A random estimate of the Frobenius norm, in time linear in the size of the cores.

    Its square is unbiased. The typical error is a few percent for a generic train, and at most
    about 30% for a product state, at any number of modes.

    Parameters
    ----------
    x : TensorTrain, Expression or any operator
    rng : int, numpy.random.Generator or None
        The source of randomness, as for `numpy.random.default_rng`.

    Examples
    --------
    >>> import krptt
    >>> x = krptt.TensorTrain.random([4] * 10, 5, rng=0)
    >>> 0.7 < krptt.estimate_norm(x * x, rng=0) / krptt.norm(x * x) < 1.3
    True
    """
    x = _measured(x)
    generator = x._team.generator(rng)
    return as_number(estimated_norm(x, "x", generator), "the norm").real
