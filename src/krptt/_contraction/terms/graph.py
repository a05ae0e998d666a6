"""A sum of Kronecker products as a graph of factors with few states, and that graph as cores.

At a bond, each term joins its left part to its right part. The parts are the vertices of a
bipartite graph, and each vertex of a minimum cover becomes one state of the bond (Ren, Li, Jiang
and Shuai, J. Chem. Phys. 153, 084118, 2020). Nothing is eliminated numerically, so no entry
changes, the cores stay sparse, and each state changes the charges by one amount.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.memory import require_memory
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..scaling import ONE, Scaled
from .cover import Cover, minimum_cover
from .factors import Edge, ModeFactor
from .multiples import shared_factors
from .table import KroneckerTerm, String

# The edges of each mode, and the number of states at each bond.
Graph = tuple[list[list[Edge]], list[int]]
# A factor, or None for the identity, and a power of two that multiplies it.
Label = tuple[ModeFactor | None, int]
# What is still to come after a state: the weight of each ending, by its number.
Weights = dict[int, complex]

IDENTITY: Label = None, 0
FINISHED = 0  # the number of the ending that has no factors


class Ending(NamedTuple):
    """The factors of a term from some bond on."""

    mode: int  # of the first
    label: Label
    string: String | None  # on the modes before the first
    rest: int  # the number of the ending after the first
    bare: int  # the number of this ending without its string, for when the string has run out


class Endings:
    """Equal endings get one number, so that terms which have them can merge."""

    def __init__(self, ndim: int) -> None:
        self.all = [Ending(ndim, IDENTITY, None, FINISHED, FINISHED)]
        self.numbers: dict[object, int] = {}

    def number(self, mode: int, label: Label, string: String | None, rest: int) -> int:
        if (found := self.numbers.get(key := (mode, label, string, rest))) is None:
            bare = self.number(mode, label, None, rest) if string else len(self.all)
            found = self.numbers[key] = len(self.all)
            self.all.append(Ending(mode, label, string, rest, bare))
        return found

    def through(self, k: int, weights: Weights) -> dict[Label, Weights]:
        """The endings after mode k, sorted by the factor that they had on mode k."""
        found, endings = dict[Label, Weights](), self.all
        for number, weight in weights.items():
            mode, label, string, rest, _ = endings[number]
            if mode > k:
                label, rest = (string.factors[k], 0) if string else IDENTITY, number
            if endings[rest].mode == k + 1:
                rest = endings[rest].bare
            row = found.setdefault(label, {})
            row[rest] = row.get(rest, 0) + weight
        return found


def _shared_links(terms: Sequence[KroneckerTerm]) -> Iterator[tuple[Scaled, list[Any]]]:
    """Each term that is not zero, with equal factors and equal strings as the same objects."""
    strings = dict.fromkeys(link.string for term in terms for link in term.links if link.string)
    factors = dict.fromkeys(link.factor for term in terms for link in term.links)
    factors |= dict.fromkeys(f for string in strings for f in string.factors if f)
    shared, known, same = shared_factors(factors), dict[object, String](), {}
    for string in strings:
        # A string has no weight, so it cannot take a factor that differs from its own by a sign.
        own = tuple(
            f and (shared[f][1] if shared[f][0].value() == 1 else f) for f in string.factors
        )
        same[string] = known.setdefault(tuple(f and f.matrix.tobytes() for f in own), String(own))
    for weight, links in terms:
        units = []
        for mode, factor, before in links:
            number, unit = shared[factor]
            weight = weight if number is ONE else weight.times(number)
            units.append((mode, unit, before and same[before]))
        if weight.mantissa:
            yield weight, units


def _starts(
    terms: Sequence[KroneckerTerm], endings: Endings, ndim: int, dtype: DType
) -> dict[String | None, dict[int, Weights]]:
    """The terms by the string before their first factor, and by the mode of that factor."""
    found, reach = dict[String | None, dict[int, Weights]](), np.finfo(dtype).maxexp // 2
    for weight, links in [*_shared_links(terms)] or [(Scaled(0.0, 0), [])]:
        # An identity may mark the end of a string, or have to carry a part of the weight.
        if abs(weight.exponent) <= reach and not any(string for _, _, string in links):
            links = [link for link in links if link[1]]
        links, power, extra = links or [(ndim - 1, None, None)], 0, 0
        if abs(weight.exponent) > reach:  # too much for one edge, so each factor takes a part
            power, extra = divmod(weight.exponent - 1, len(links))
            weight = Scaled(weight.mantissa, 1)
        number = FINISHED
        for j, (mode, unit, string) in reversed(list(enumerate(links))):
            number = endings.number(mode, (unit, power + (j < extra)), string, number)
        weights = found.setdefault(links[0][2], {}).setdefault(links[0][0], {})
        weights[number] = weights.get(number, 0) + weight.value()
    return found


def _covered(
    rows: list[tuple[int, Label, Weights]], is_last: bool, cover: Cover
) -> tuple[list[Edge], list[Weights]]:
    """The edges of one mode, and the states after it. A row is a state and its next factor."""
    by_row, by_column = (set(), {FINISHED}) if is_last else cover([r[2] for r in rows])
    places = {number: j for j, number in enumerate(sorted(by_column))}
    states: list[Weights] = [{number: 1.0} for number in places]
    edges: dict[tuple[int, int, ModeFactor | None], complex] = {}
    for j, (left, (factor, power), weights) in enumerate(rows):
        if j in by_row:  # its weights wait for a later mode
            edges[left, len(states), factor] = 2.0**power
            states.append(weights)
            continue
        for number, weight in weights.items():
            key = left, places[number], factor
            edges[key] = edges.get(key, 0) + weight * 2.0**power
    return [Edge(*key, weight) for key, weight in edges.items()], states


def graph_of(
    terms: Sequence[KroneckerTerm], ndim: int, dtype: DType, cover: Cover = minimum_cover
) -> Graph:
    """The weights of its edges stay in the range of `dtype`.

    A term waits in a common state until its first factor, so it costs nothing before that mode.
    """
    endings = Endings(ndim)
    starts = _starts(terms, endings, ndim, dtype)
    last_starts = {string: max(by_mode) for string, by_mode in starts.items()}
    waiting, states, graph, ranks = dict.fromkeys(starts, 0), list[Weights](), [], [1]
    for k in range(ndim):
        begun = ((left, starts[string].get(k, {})) for string, left in waiting.items())
        rows = [
            (left, label, after)
            for left, weights in itertools.chain(enumerate(states), begun)
            for label, after in endings.through(k, weights).items()
        ]
        edges, states = _covered(rows, k == ndim - 1, cover)
        later = [string for string in waiting if last_starts[string] > k]
        for j, string in enumerate(later, len(states)):
            edges.append(Edge(waiting[string], j, string.factors[k] if string else None))
        waiting = {string: j for j, string in enumerate(later, len(states))}
        graph.append(edges)
        ranks.append(len(states) + len(waiting))
    return graph, ranks


def by_factor(edges: list[Edge]) -> Iterator[tuple[ModeFactor | None, Array, Array, Array]]:
    """Each factor of a mode, with the left states, right states and weights of its edges."""
    groups: dict[ModeFactor | None, list[Edge]] = {}
    for edge in edges:
        groups.setdefault(edge.factor, []).append(edge)
    for factor, group in groups.items():
        left, right, _, weights = zip(*group, strict=True)
        yield factor, np.array(left), np.array(right), np.array(weights)


def graph_cores(
    graph: Graph, inputs: Sequence[int], outputs: Sequence[int], dtype: DType
) -> list[Array]:
    """With modes of size out · in."""
    (edges, ranks), sizes = graph, [math.prod(pair) for pair in zip(outputs, inputs, strict=True)]
    needed = parameter_count(ranks, sizes) * dtype.itemsize
    require_memory(2 * needed, "forming the operator's cores", "round() sums of fewer terms")
    cores = [np.zeros((ranks[k], size, ranks[k + 1]), dtype) for k, size in enumerate(sizes)]
    known: dict[object, Array] = {}
    for core, mode, size in zip(cores, edges, inputs, strict=True):
        for factor, left, right, weights in by_factor(mode):
            if (key := factor or size) not in known:
                known[key] = (factor.to_dense(dtype) if factor else np.eye(size)).ravel()
            with np.errstate(under="ignore"):
                core[left, :, right] += weights[:, None] * known[key]
    return cores
