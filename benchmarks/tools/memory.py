"""The peak memory of this process, on POSIX systems."""

import sys
import tracemalloc


def peak_bytes():
    import resource  # Windows has none, and needs only `traced`

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def traced(call):
    """Its result, and its peak allocation in bytes."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak
