"""Interleaved timing, so that a noisy machine slows every contender alike."""

import statistics
import time
from typing import NamedTuple


class Timing(NamedTuple):
    seconds: float
    result: object  # of the last call


def race(contenders, repeats, before=None, least=0.0, summary=statistics.median):
    """Time each ``{name: function}`` in turn, `repeats` times over.

    `before(name)` runs untimed ahead of each turn. Quick functions are looped until `least`
    seconds have passed.
    """
    samples, results = {name: [] for name in contenders}, {}
    for _ in range(repeats):
        for name, function in contenders.items():
            results.pop(name, None)
            if before:
                before(name)
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < least:
                results[name] = function()
                calls += 1
            samples[name].append((time.perf_counter() - start) / calls)
    return {name: Timing(summary(samples[name]), results[name]) for name in contenders}


def print_table(header, rows):
    """A Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
