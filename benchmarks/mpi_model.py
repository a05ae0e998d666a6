"""A model of one fixed-rank sweep on a distributed train: d modes of size n, rank r to l."""

import math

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
    # Every process draws the whole sketch, at about 20 ns a number; one factors the Gram matrix.
    repeated = 2e-8 * d * n * l + (d - 1) * (4 * l**3 / (0.1 * rate) + 2e-4)
    calls, volume = fixed_rank_traffic(d, r, l)
    steps = math.ceil(math.log2(processes))
    return divided + repeated + steps * (calls * latency + volume / bandwidth)
