"""Interleaved timing, so that a noisy machine slows every contender alike."""

import argparse
import statistics
import time
from typing import NamedTuple

from threadpoolctl import threadpool_limits

# One turn of so many seconds averages the machine's noise by itself.
LONG = 15


class Timing(NamedTuple):
    seconds: float
    result: object  # of the last call


def race(contenders, repeats, before=None, least=0.0, summary=statistics.median):
    """Time each ``{name: function}`` in turn, `repeats` times over.

    `before(name)` runs untimed ahead of each turn. Quick functions are looped until `least`
    seconds have passed, and those that take over `LONG` run only once.
    """
    samples, results = {name: [] for name in contenders}, {}
    for _ in range(repeats):
        for name, function in contenders.items():
            if samples[name] and samples[name][0] > LONG:
                continue
            results.pop(name, None)
            if before:
                before(name)
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < least:
                results[name] = function()
                calls += 1
            samples[name].append((time.perf_counter() - start) / calls)
    return {name: Timing(summary(samples[name]), results[name]) for name in contenders}


def run_parts(description, *functions):
    """On one thread, call those that the command line names, with its number of repeats."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.parts:
        parts[name](arguments.repeats)
