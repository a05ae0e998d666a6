"""`expect`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._api import Expression
from .._base import validate
from .._base.products import Expander, Factor, Term, as_pairs, is_pair
from .._base.types import Array
from .._solve.shared.trains import checked_expression, widened
from ..sweeps import CanonicalTrain
from .correlations import of_each, of_pairs, of_products
from .matrices import checked_matrix


def _per_mode(value: Any, shape: tuple[int, ...], name: str) -> list[Array]:
    is_list = (
        isinstance(value, list | tuple | np.ndarray)
        and np.ndim(value[:1])
        and (any(item is None for item in value) or np.ndim(value[:1]) == 3)
    )
    if not is_list:
        known = {n: checked_matrix(value, (n,), name) for n in set(shape)}
        return [known[n] for n in shape]
    if len(matrices := validate.sequence(value, name, "matrices")) != len(shape):
        raise ValueError(
            f"{name} must be one matrix, or one per mode ({len(shape)}), got {len(matrices)}"
        )
    return [
        np.eye(n, dtype="f") if m is None else checked_matrix(m, (n,), f"{name}[{k}]")
        for k, (m, n) in enumerate(zip(matrices, shape, strict=True))
    ]


def _term(value: Any, name: str) -> Term | None:
    """None unless it is a dict, or a list of pairs (mode, factor)."""
    if isinstance(value, Mapping):
        return value
    is_pairs = isinstance(value, list | tuple) and value and is_pair(value[0])
    # The rows of a 2 × 2 matrix look like pairs too, but their second items are numbers.
    return as_pairs(value, name) if is_pairs and not validate.is_scalar(value[0][1]) else None


def _terms(a: Any) -> list[Term] | None:
    """None for matrices."""
    if not isinstance(a, list | tuple):
        return None
    terms = [_term(item, f"a[{t}]") for t, item in enumerate(a)]
    if a and all(term is None for term in terms):
        return None
    for t in (t for t, term in enumerate(terms) if term is None):
        raise TypeError(
            f"a[{t}] must be a dict or pairs, as the other terms are, got {type(a[t]).__name__}"
        )
    return [term for term in terms if term is not None]


def _products(
    terms: Sequence[Term], expander: Expander, shape: tuple[int, ...]
) -> list[tuple[int, list[Factor]]]:
    """Each with the number of its term."""

    def checked(factor: Factor, name: str) -> Factor:
        size, label = shape[factor.mode], f"{name}[{factor.mode}]"
        matrix = expander.once(
            lambda: checked_matrix(factor.matrix, (size,), label), factor.matrix, "checked", size
        )
        return factor._replace(matrix=matrix)

    return [
        (t, [checked(factor, f"a[{t}]") for factor in product])
        for t, term in enumerate(terms)
        for product in expander.products(term, f"a[{t}]")
    ]


def expect(
    x: Expression, a: Any, b: Any = None, *, bra: Expression | None = None, parity: Any = None
) -> Any:
    """Expectation values ⟨x, O x⟩ / ⟨x, x⟩ of many small operators O, in one sweep.

    Parameters
    ----------
    x : TensorTrain or Expression
        Not zero, and of any norm.
    a : matrix, one matrix per mode, a term, or a list of terms
        Matrices give a value for each mode i, with O = aᵢ on that mode alone. None is the identity,
        for a mode that is left out. A term is a dict such as ``{0: X, 3: Z}`` or ``{(0, 1): h}``,
        or a list of pairs (mode, factor), as for `KroneckerOperator`. It gives one value.
    b : matrix, or one matrix per mode, optional
        It gives the d × d array for O = aᵢ bⱼ, in d² small steps.
    bra : TensorTrain or Expression, optional
        With it the values are ⟨bra, O x⟩, and are not divided by anything.
    parity : vector of ±1, or one per mode, optional
        For fermions, as for `KroneckerOperator`.

    Returns
    -------
    ndarray, or a number for one term
        Complex if any argument is, even where the matrices are Hermitian.

    Examples
    --------
    >>> import numpy as np, krptt
    >>> x, Z = krptt.TensorTrain.from_vectors([[2, 0], [0, 1], [1, 0]]), np.diag([1, -1])
    >>> krptt.expect(x, Z).round(12)
    array([ 1., -1.,  1.])
    >>> krptt.expect(x, Z, Z)[1].round(12)
    array([-1.,  1., -1.])
    >>> krptt.expect(x, [{0: Z, 2: Z}, {(0, 1): np.kron(Z, Z)}]).round(12)
    array([ 1., -1.])
    """
    shape = checked_expression(x, "x", "expect").shape
    trains = [x] if bra is None else [x, checked_expression(bra, "bra", "expect")]
    validate.check_shapes(trains[-1].shape, shape, "take expect with bra and x of")
    expander, single = Expander(shape, parity), _term(a, "a")
    terms = _terms(a) if single is None else [single]
    if terms is None:
        rows = [_per_mode(a, shape, "a"), *([] if b is None else [_per_mode(b, shape, "b")])]
        dtypes = {matrix.dtype for row in rows for matrix in row}
    elif b is None:
        products = _products(terms, expander, shape)
        dtypes = {factor.matrix.dtype for _, product in products for factor in product}
    else:
        raise TypeError("b goes with matrices in a; to a term, add its factor instead")
    dtype = np.result_type(*(train.dtype for train in trains), *dtypes)
    psi, *other = (CanonicalTrain(widened(train, dtype)) for train in trains)
    if bra is None and psi.normalize() == -math.inf:
        raise ValueError("x is zero, so it has no expectation values")
    start = functools.partial(psi.strings, *other)
    if terms is None and b is None:
        return of_each(start, rows[0], expander, dtype)
    if terms is None:
        return of_pairs(start, rows[0], rows[1], expander, dtype)
    of_products(start(), products, expander, values := np.zeros(len(terms), dtype))
    return values if single is None else values[0]
