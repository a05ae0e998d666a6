"""A sum of Kronecker products as a graph of factors, and that graph as cores."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base.memory import require_memory
from ..._base.precision import is_double, round_off
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..scaling import ONE, Scaled, ldexp_array, magnitudes
from .factors import Edge, ModeFactor

# The edges of each mode, and the number of states at each bond.
Graph = tuple[list[list[Edge]], list[int]]
# For each term, its factors other than the identity, in the order of their modes.
Table = list[dict[int, ModeFactor]]


def share_work(table: Table, ndim: int) -> Graph:
    """The terms as paths through a graph with one layer of states per bond.

    A path waits in a common state until its first factor. From there its state stands for the
    factors still to come, so terms with the same remainder merge.
    """
    spans = [(min(term, default=ndim - 1), max(term, default=ndim - 1)) for term in table]
    waits_until, done_from = max(first for first, _ in spans), min(last for _, last in spans) + 1
    states: list[dict[object, int]] = [{} for _ in range(ndim + 1)]
    edges: list[list[Edge]] = [[] for _ in range(ndim)]

    def state(bond: int, key: object) -> int:
        return states[bond].setdefault(key, len(states[bond]))

    for k in range(waits_until):
        edges[k].append(Edge(state(k, "waiting"), state(k + 1, "waiting"), None))
    for k in range(done_from, ndim):
        edges[k].append(Edge(state(k, "done"), state(k + 1, "done"), None))
    for term, (first, last) in zip(table, spans, strict=True):
        right = state(last + 1, "done")
        for k in range(last, first, -1):
            if (key := (term.get(k), right)) not in states[k]:
                edges[k].append(Edge(state(k, key), right, term.get(k)))
            right = states[k][key]
        edges[first].append(Edge(state(first, "waiting"), right, term.get(first)))
    return edges, [len(layer) for layer in states]


def _as_multiple(matrix: Array) -> tuple[Scaled, Array]:
    """A number, and a matrix whose largest entries are near 1 unless its least would underflow."""
    sizes = magnitudes(matrix)
    if not sizes.any():
        return Scaled(0.0, 0), matrix
    high, low = (math.frexp(size)[1] for size in (sizes.max(), sizes[sizes > 0].min()))
    if low - high < np.finfo(matrix.dtype).minexp + 2:
        return ONE, matrix
    matrix = ldexp_array(matrix, -high)
    top = matrix.flat[np.argmax(np.abs(matrix) >= np.abs(matrix).max() / 1.1)].item()
    return Scaled.of(top, high), matrix / top


def _split_scales(table: Table, dtype: DType) -> dict[ModeFactor, tuple[Scaled, ModeFactor]]:
    """Each factor as a number times a unit, which all factors that are its multiples share."""
    units: dict[object, list[ModeFactor]] = {}
    found = {}
    for factor in dict.fromkeys(factor for term in table for factor in term.values()):
        number, matrix = _as_multiple(factor.to_dense(dtype))
        with np.errstate(all="ignore"):
            alike = units.setdefault((matrix.shape, (matrix.round(4) + 0).tobytes()), [])
            # Entry by entry: a huge one that two factors share must not hide how they differ.
            noise = round_off(dtype) * magnitudes(matrix)
            unit = next((u for u in alike if (magnitudes(u.matrix - matrix) <= noise).all()), None)
        if unit is None:
            alike.append(unit := ModeFactor(matrix, dtype, factor.name))
        found[factor] = number, unit
    return found


def graph_cores(
    table: Table, inputs: Sequence[int], outputs: Sequence[int], dtype: DType
) -> list[tuple[Scaled, list[Array]]]:
    """Weighted trains with modes of size out·in that add up to the operator.

    A term's numbers all go into its first factor, so that terms with like endings share states.
    Only terms of wildly different sizes get separate trains.
    """
    split, reach = _split_scales(table, dtype), 200 if is_double(dtype) else 40
    groups: dict[int, Table] = {}
    for term in table:
        weight = ONE
        for factor in term.values():
            weight = weight.times(split[factor][0])
        level = int(weight.exponent / reach) * reach
        units = {k: split[factor][1] for k, factor in term.items()}
        if units:
            number, unit = (
                Scaled(weight.mantissa, weight.exponent - level).value(),
                units[min(units)],
            )
            with np.errstate(under="ignore"):
                units[min(units)] = ModeFactor(number * unit.matrix, dtype, unit.name)
        groups.setdefault(level, []).append(units)
    sizes = [math.prod(pair) for pair in zip(outputs, inputs, strict=True)]
    trains = []
    for level, group in groups.items():
        edges, ranks = share_work(group, len(sizes))
        needed = parameter_count(ranks, sizes) * dtype.itemsize
        require_memory(2 * needed, "forming the operator's cores", "round() sums of fewer terms")
        cores = [np.zeros((ranks[k], size, ranks[k + 1]), dtype) for k, size in enumerate(sizes)]
        for core, mode, size in zip(cores, edges, inputs, strict=True):
            for left, right, piece in mode:
                core[left, :, right] += (piece.matrix if piece else np.eye(size)).ravel()
        trains.append((Scaled(1.0, level), cores))
    return trains
