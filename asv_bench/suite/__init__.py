"""The asv benchmarks. KRPTT_BENCH=small shrinks every input, to check that they run.

They also run on the old releases. So a module imports only what release 0.1.0 has, and a benchmark
of anything newer calls `since`.
"""

import os
import sys
from pathlib import Path

import krptt

SMALL = os.environ.get("KRPTT_BENCH") == "small"
# The inputs come from `benchmarks/` and `examples/` of this checkout, whichever commit is timed.
sys.path.append(str(Path(__file__).parents[2]))


def is_at_least(release):
    return [*map(int, krptt.__version__.split(".")[:3])] >= [*map(int, release.split("."))]


def since(release):
    """In `setup`: asv skips the benchmark on older versions."""
    if not is_at_least(release):
        raise NotImplementedError(f"this needs krptt {release}")
