"""Many products of small matrices through one pass of `CanonicalTrain.strings`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.products import Expander, Factor
from .._base.types import Array, DType

# What a product has so far, and whether parities follow it: (the prefix before, its last factor's
# mode and identity, that flag). One with no factor has None for the first three.
Prefix = tuple[int | None, int | None, int | None, bool]
Start = Callable[[], Any]  # of a pass
# Among the open strings, the one that has no factor yet comes last.
BEGUN, WAITING = slice(-1), slice(-1, None)


def of_products(
    strings: Any, products: list[tuple[int, list[Factor]]], expander: Expander, out: Array
) -> None:
    """Add each product's value to its place in `out`. Those that begin alike share that work."""
    ndim, prefixes = len(expander.shape), dict[Prefix, int]()
    needed, is_string = dict[int, int](), dict[int, bool]()  # up to which mode; what fills it
    # For each mode and matrix: the prefixes that it extends, or ends, and what they become.
    extended, ended = ([dict[int, Any]() for _ in range(ndim)] for _ in range(2))
    for place, product in products:
        key: Prefix = None, None, None, bool(product) and product[0].ends_string
        for j, (mode, matrix, _) in enumerate(product or [Factor(0, None)]):
            prefix = prefixes.setdefault(key, len(prefixes))
            needed[prefix], is_string[prefix] = max(needed.get(prefix, 0), mode), key[3]
            if j + 1 >= len(product):
                ended[mode].setdefault(id(matrix), (matrix, []))[1].append((prefix, place))
                break
            key = prefix, mode, id(matrix), product[j + 1].ends_string
            if key not in prefixes:
                extended[mode].setdefault(id(matrix), (matrix, []))[1].append(
                    (prefix, len(prefixes))
                )
    numbers = {prefix: 0 for key, prefix in prefixes.items() if key[0] is None}
    for k in range(max(needed.values(), default=-1) + 1):
        for matrix, pairs in ended[k].values():
            values = strings.values(matrix, [numbers[prefix] for prefix, _ in pairs])
            np.add.at(out, [place for _, place in pairs], values)
        moves = list(extended[k].values())
        for flag, filler in (False, None), (True, expander.parity_matrix(k)):
            moves.append(
                (filler, [(p, p) for p in numbers if needed[p] > k and is_string[p] == flag])
            )
        if targets := [target for _, pairs in moves for _, target in pairs]:
            strings.extend((matrix, [numbers[p] for p, _ in pairs]) for matrix, pairs in moves)
            numbers = {prefix: number for number, prefix in enumerate(targets)}


def _odd(matrices: list[Array], expander: Expander) -> list[bool]:
    return [expander.is_odd(k, matrix, f"a or b on mode {k}") for k, matrix in enumerate(matrices)]


def of_each(start: Start, matrices: list[Array], expander: Expander, dtype: DType) -> Array:
    """⟨aᵢ⟩. An odd one has the parities before it."""
    out, odd = np.zeros(len(matrices), dtype), _odd(matrices, expander)
    for flag in set(odd):
        strings = start()
        for k, matrix in enumerate(matrices):
            if odd[k] == flag:
                out[k : k + 1] = strings.values(matrix, WAITING)
            strings.extend([(expander.parity_matrix(k) if flag else None, WAITING)])
    return out


def _rising(start: Start, a: list[Array], b: list[Array], expander: Expander, out: Array) -> Array:
    """⟨aᵢ bⱼ⟩ for i < j. All that have begun move on together."""
    odd_a, odd_b = _odd(a, expander), _odd(b, expander)
    for begins, ends in itertools.product(set(odd_a), set(odd_b)):
        strings, begun = start(), np.flatnonzero(np.equal(odd_a, begins))
        for k, parity in enumerate(map(expander.parity_matrix, range(len(a)))):
            if odd_b[k] == ends:
                values = strings.values(b[k], BEGUN)
                out[begun[: len(values)], k] = values
            moves = [(parity if ends else None, BEGUN)]
            if odd_a[k] == begins:
                moves.append((expander.signed(k, a[k], ends, 1), WAITING))
            strings.extend([*moves, (parity if begins != ends else None, WAITING)])
    return out


def of_pairs(
    start: Start, a: list[Array], b: list[Array], expander: Expander, dtype: DType
) -> Array:
    """⟨aᵢ bⱼ⟩ for all i and j. Two odd factors anticommute."""
    upper = lower = _rising(start, a, b, expander, np.zeros((len(a),) * 2, dtype))
    if not all(x is y or np.array_equal(x, y) for x, y in zip(a, b, strict=True)):
        lower = _rising(start, b, a, expander, np.zeros_like(upper))
    out = upper + np.where(np.outer(_odd(a, expander), _odd(b, expander)), -lower.T, lower.T)
    np.fill_diagonal(out, of_each(start, list(map(np.matmul, a, b)), expander, dtype))
    return out
