"""A model of one fixed-rank sweep on a distributed train: d modes of size n, rank r to l."""

import math

from krptt._contraction.sketches.families import OWN_ROWS

# At a bond, a sample's R goes up a tree and is broadcast, and so is its inverse with it; a Gram
# matrix is reduced, and its factor and inverse are broadcast: 5 calls with 7 matrices of l × l.
QR_CALLS, QR_MATRICES = 5, 7
# Checks of the arguments, the seed, and the norm of the result.
FIXED_CALLS = 9


def fixed_rank_traffic(d, r, l):  # noqa: E741
    """The collective calls of one process, and the bytes that they carry, in float64."""
    calls = d + (d - 1) * (1 + QR_CALLS) + FIXED_CALLS
    return calls, 8 * (d - 1) * (2 * r * l + QR_MATRICES * l * l)


def seconds(d, n, r, l, processes, rate, latency=2e-6, bandwidth=1e10):  # noqa: E741
    """Divided flops, repeated work, and log2(P) messages per collective."""
    per_slice = 4 * r * r * l + 4 * r * l * l + 4 * l**3
    divided = (d - 2) * math.ceil(n / processes) * per_slice / rate
    # A random number takes about 20 ns, and only those of a long mode are shared out. One process
    # factors the Gram matrix.
    repeated = 2e-8 * d * l * (n if n < OWN_ROWS else n / processes) + (d - 1) * (
        4 * l**3 / (0.1 * rate) + 2e-4
    )
    calls, volume = fixed_rank_traffic(d, r, l)
    steps = math.ceil(math.log2(processes))
    return divided + repeated + steps * (calls * latency + volume / bandwidth)


def exchange_traffic(n, columns, processes):
    """The same for a factor on an n × columns block: one all-to-all there, and one back."""
    leaving = 8 * n * columns * (processes - 1) // processes**2
    return (2, 2 * leaving) if processes > 1 else (0, 0)
